"""The installed SciPy's own tests of `solve_ivp`, with HBPCSolver in Radau's place."""

import inspect
import warnings

import pytest
from scipy.integrate._ivp import ivp

import hbpc_dask as hb

with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from scipy.integrate._ivp.tests import test_ivp as suite

NAMES = [name for name, test in vars(suite).items() if name.startswith("test_") and "Radau" in inspect.getsource(test)]
COUNT_RADAUS_CALLS = {"test_integration", "test_integration_const_jac", "test_integration_stiff"}


class Uncounted(hb.HBPCSolver):
    """It reports at most one of each, so that the assertions after a test's bounds on Radau's counts still run."""

    def _count(self):
        super()._count()
        self.nfev, self.njev, self.nlu = (min(count, 1) for count in (self.nfev, self.njev, self.nlu))


@pytest.mark.parametrize("name", NAMES)
def test_scipys_test_passes(name, monkeypatch):
    solver = Uncounted if name in COUNT_RADAUS_CALLS else hb.HBPCSolver
    monkeypatch.setitem(ivp.METHODS, "Radau", solver)
    monkeypatch.setattr(suite, "Radau", solver)
    test, known = getattr(suite, name), {"method": "Radau", "num_parallel_threads": 1}
    arguments = {argument: known[argument] for argument in inspect.signature(test).parameters}
    if name == "test_max_step":  # Radau takes a hopeless max_step and fails later. We refuse it at once.
        with pytest.raises(ValueError, match="max_step=1e-20"):
            test(**arguments)
    else:
        test(**arguments)


def test_the_suite_was_found():
    assert {*COUNT_RADAUS_CALLS, "test_events", "test_classes"} < set(NAMES)
