"""What is done about a whole block: its derivatives are verified, and its end is damped."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.functions.terms import Terms
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import F_DOT, I_DOT, Y
from hbpc_dask.method.stages.protocol import RUNAWAY, Interval
from hbpc_dask.method.tableau import curvature_weights
from hbpc_dask.method.weights import corrector_coefficients
from hbpc_dask.reference.matrices import Matrices


def sweep_verified(sweep: Callable[[], Array], terms: Terms, step: Interval, y: Array, verified: str | None) -> Array:
    """Sweep from the state `y`, and do so again if the derivatives were wrong at its start or its end.

    The end is not looked at if `verified` is None, or names the ways of differentiating that are in use.
    """
    if not terms.is_verified:
        terms.verify(step.first, y)
    try:
        points = sweep()
    except StageFailure:
        if terms.verify(step.first, y):
            raise
        points = sweep()
    is_right = verified is None or verified == terms.derivative_methods or terms.verify(step.last, points[-1, Y])
    return points if is_right else sweep()


def damp_end(points: Array, step: Interval, method: HBPC, matrices: Matrices, negligible: Array) -> None:
    """In stiff modes, replace a last Ḟ that has run away by the curvature of the stages."""
    h, last = step.h, points[-1]
    alpha, beta = corrector_coefficients(method.theta, h)
    if not beta or not (h * h * np.abs(last[I_DOT]) > RUNAWAY * (np.abs(last[Y]) + negligible)).any():
        return
    excess = last[F_DOT] - np.einsum("jm,jmn->n", curvature_weights(method.order) / (h * h, h), points[:, Y:F_DOT])
    g = np.array([matrices.terms.times_mass(excess), np.zeros_like(excess)])
    update = matrices.nearest(step.last, last[Y]).inverse(alpha, beta)(g)
    last[[I_DOT, F_DOT]] -= excess - update[0] + alpha * update[1]
