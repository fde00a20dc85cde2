"""When the step size shrinks to nothing, the message tells a layer that t cannot resolve from a singularity."""

import numpy as np
import plain
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb

THIN, SINGULAR = "changes within less than the spacing of floats at t", "may blow up"


def switched_diode(t, y, capacity=1e-15):
    return ((3.0 if t < 900 else 0.5) - np.exp(y)) / capacity


def relaxation(t, y):
    """Van der Pol's equation. Its jump at t = 0.807 begins like a blow-up."""
    return [y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / 1e-17]


LAYERS = {
    "after a switch": (switched_diode, [np.log(3)], (0, 1000)),
    "at a late start": (lambda t, y: 1e10 * (8 - y**3), [1], (2e9, 2e9 + 60)),
    "backwards": (lambda t, y: 1e10 * (y**3 - 8), [1], (2e9, 2e9 - 60)),
    "ignition": (lambda t, y: (1 - y) * np.exp(60 * y), [0], (0, 1)),
    "relaxation": (relaxation, [2, -2 / 3], (0, 1)),
    "oscillation": (lambda t, y: 1e10j * y, [1 + 0j], (2e9, 2e9 + 60)),
}
SINGULARITIES = {
    "square": (lambda t, y: y * y, [1], (0, 2)),
    "square, late": (lambda t, y: y * y, [1], (2e9, 2e9 + 60)),
    "exponential": (lambda t, y: np.exp(y), [0], (0, 2)),
    "pole in t": (lambda t, y: np.ones_like(y) / (1 - t), [0], (0, 2)),
    "pole between floats": (lambda t, y: np.ones_like(y) * np.tan(t), [0], (0, 2)),
    "pole in y": (lambda t, y: -1 / y, [1], (0, 2)),
    "end of the domain": (lambda t, y: -1 - np.sqrt(y), [1], (0, 2)),
    "overflow": (lambda t, y: y, [1], (0, 800)),
}


def message(solve, function, y0, t_span, copies=1):
    problem = hb.Problem(implicit=function, y0=np.outer(y0, np.ones(copies)), t_span=t_span)
    with pytest.raises(hb.IntegrationError, match="shrank to nothing") as raised:
        solve(problem)
    return str(raised.value)


def verdicts(text):
    return [words for words in (THIN, SINGULAR) if words in text]


@pytest.mark.parametrize("copies", [1, 36])
@pytest.mark.parametrize("name", LAYERS)
def test_a_thin_layer_is_not_called_a_blow_up(name, copies):
    assert verdicts(message(hb.solve, *LAYERS[name], copies)) == [THIN]


@pytest.mark.parametrize("copies", [1, 36])
@pytest.mark.parametrize("name", SINGULARITIES)
def test_a_singularity_is_not_called_a_thin_layer(name, copies):
    assert verdicts(message(hb.solve, *SINGULARITIES[name], copies)) == [SINGULAR]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("solve", [lambda p: hb.solve(p, backend="numpy"), plain.solve], ids=["callbacks", "NumPy"])
def test_the_numpy_backend_tells_them_apart(solve):
    assert verdicts(message(solve, *LAYERS["at a late start"])) == [THIN]
    assert verdicts(message(solve, *SINGULARITIES["pole in t"])) == [SINGULAR]


def test_the_advice_to_shift_the_origin_works():
    function, y0, _ = LAYERS["at a late start"]
    assert hb.solve(hb.Problem(implicit=function, y0=y0, t_span=(0, 60))).y[0, -1] == pytest.approx(2)


def test_each_member_of_an_ensemble_has_its_own_verdict():
    def rates(t, y, capacity, growth):
        return switched_diode(t, y, capacity) + growth * np.exp(y)

    problem = hb.Problem(implicit=rates, args=(1.0, 0.0), y0=[np.log(3)], t_span=(0, 1000))
    with pytest.warns(RuntimeWarning, match="9 of 12"):
        ensemble = hb.solve_many(problem, args=[(1e-15, 0.0), (1.0, 0.0), (1.0, 2.0), (1e-18, 0.0)] * 3)
    assert ensemble.stats.backend_reason == "members run side by side"
    assert list(map(verdicts, ensemble.messages)) == [[THIN], [], [SINGULAR], [THIN]] * 3


def test_scipys_driver_gets_the_verdict():
    function, y0, t_span = LAYERS["at a late start"]
    assert verdicts(solve_ivp(function, t_span, y0, method=hb.HBPCSolver).message) == [THIN]
