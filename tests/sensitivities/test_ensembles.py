"""The sensitivities of an ensemble's members."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import hbpc_dask as hb

RATES, TIMES = np.array([0.25, 1.0, 2.0]), np.array([0.0, 0.5, 1.0])
STARTS = np.array([1.0, 1.2, 1.5])
CLOSE = {"rtol": 3e-7, "atol": 1e-9}


def decay(t, y, rate, unused):
    return -rate * y


def half(t, y, rate, unused):
    return y[0] - 0.5


def solved(rates=RATES, **options):
    problem = hb.Problem(implicit=decay, y0=[1.0], t_span=(0, 1), args=(1.0, 1.0))
    options = {"t_eval": TIMES, "events": half, "sensitivities": ["rate", "y0"], "rtol": 1e-8} | options
    return hb.solve_many(problem, args=[(rate, 1.0) for rate in rates], y0=STARTS, **options)


def check(ensemble):
    fall = np.exp(-np.outer(RATES, TIMES))
    assert_allclose(ensemble.sensitivities["rate"], (-np.outer(STARTS, TIMES) * fall)[:, None], **CLOSE)
    assert_allclose(ensemble.sensitivities["y0"], fall[:, None, :, None], **CLOSE)
    root = np.log(2 * STARTS) / RATES
    root[root > 1] = np.nan
    (of_t,), (of_y,) = ensemble.t_event_sensitivities, ensemble.y_event_sensitivities
    assert_allclose(of_t["rate"], (-root / RATES)[:, None], **CLOSE)
    assert_allclose(of_t["y0"], (0 * root + 1 / (RATES * STARTS))[:, None, None], **CLOSE)
    assert_allclose(of_y["y0"], 0 * root[:, None, None, None], atol=1e-7)
    assert_allclose(ensemble.y_events[0], 0.5 + 0 * root[:, None, None])


@pytest.mark.parametrize(("backend", "way"), [("auto", "exact"), ("numpy", "differences")])
def test_members_have_theirs_and_files_keep_them(tmp_path, backend, way):
    first = solved(backend=backend, checkpoint=tmp_path / "run")
    first.save(tmp_path / "ensemble.npz")
    resumed = solved(backend=backend, checkpoint=tmp_path / "run")
    assert resumed.stats.resumed == 3
    for ensemble in (first, hb.Ensemble.load(tmp_path / "ensemble.npz"), resumed):
        check(ensemble)
        assert ensemble.stats.sensitivities == way
    with pytest.raises(ValueError, match="another list of sensitivities"):
        solved(backend=backend, checkpoint=tmp_path / "run", sensitivities=["rate"])


def test_workers_send_them_back(client):
    check(ensemble := solved(client=client, progress=False))
    assert "local" not in ensemble.stats.workers


def test_a_member_that_fails_has_nan():
    with pytest.warns(RuntimeWarning, match="1 of 3 members failed"):
        found = solved([np.nan, 1.0, 2.0]).sensitivities["rate"]
    assert np.isnan(found[0]).all()
    assert_allclose(found[2, 0], -1.5 * TIMES * np.exp(-2 * TIMES), **CLOSE)


def test_own_times_and_a_terminal_event_leave_nan_where_the_states_have_it():
    def ends(t, y, rate, unused):
        return y[0] - 0.5

    ends.terminal = True
    ensemble = solved(t_eval=[[0.5], [0.1, 0.2], [0.5, 1.0]], events=ends)
    assert_equal(np.isnan(ensemble.y[:, 0]), [[False, True], [False, False], [False, True]])
    assert_allclose(ensemble.sensitivities["rate"], -ensemble.t[:, None] * ensemble.y, **CLOSE)


def test_shared_arrays_and_a_shaped_complex_state():
    rates, starts = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([1.0, 2j])[:, None, None] * np.ones((2, 2))
    problem = hb.Problem(implicit=lambda t, y, k: 1j * k * y, y0=starts[0], t_span=(0, 1), args=(rates,))
    ensemble = hb.solve_many(problem, y0=starts, sensitivities=[0], rtol=1e-8)
    exact = (1j * starts * np.exp(1j * rates))[..., None, None, None] * np.eye(4).reshape(2, 2, 1, 2, 2)
    assert_allclose(ensemble.sensitivities[0], exact, **CLOSE)


def test_a_start_of_its_own_does_not_move_with_the_parameter_of_a_maker():
    starts = np.array([[2.0, 0.0], [1.0, 1.0]])
    options = {"y0": starts, "t_span": (0, 0.5), "rtol": 1e-10}
    found = hb.solve_many(hb.catalog.van_der_pol(0.5), sensitivities=["eps"], **options).sensitivities["eps"]
    above, below = (hb.solve_many(hb.catalog.van_der_pol(0.5 + step), **options).y for step in (1e-4, -1e-4))
    assert_allclose(found, (above - below) / 2e-4, rtol=1e-5)


def test_the_warning_of_zeros_comes_once():
    with pytest.warns(RuntimeWarning, match="'unused' are zero") as caught:
        solved(sensitivities=["rate", "unused"])
    assert [warning.filename for warning in caught] == [__file__]


def test_bad_requests_are_refused_before_any_work():
    with pytest.raises(ValueError, match=r"'speed', which is no parameter.*rate"):
        solved(sensitivities=["speed"])
    problem = hb.Problem(implicit=lambda t, y: -y, y0=np.ones(300), t_span=(0, 1))
    with pytest.raises(ValueError, match=r"10,000,000 members, with sensitivities to 300 numbers, would take"):
        hb.solve_many(problem, y0=np.broadcast_to(1.0, (10**7, 300)), sensitivities=["y0"])
