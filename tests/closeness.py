"""Comparing sensitivities with what they should be."""

import numpy as np

RTOL = 1e-8
"""That of the runs."""
MARGIN = 30


def assert_close(found, exact, rtol=RTOL):
    """To a share of the largest, or of 1 if all are zero."""
    exact = np.broadcast_to(exact, np.shape(found))
    np.testing.assert_allclose(found, exact, rtol=0, atol=MARGIN * rtol * (np.abs(exact).max() or 1.0))


def slope(formula, values, name):
    """That of an analytic `formula` by one of its keywords' `values`, from a complex step."""
    return np.imag(formula(**values | {name: values[name] + 1e-30j})) / 1e-30


def assert_slopes(sensitivities, formula, values):
    for name, found in sensitivities.items():
        assert_close(found, slope(formula, values, name))
