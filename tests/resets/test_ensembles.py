"""Ensembles with events, resets and times of their own."""

import re

import numpy as np
import pytest
from hybrid import bounce, dosed, fall, height, impacts
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import hbpc_dask as hb
from hbpc_dask.stepping.ensemble.batches import Results

NAN = np.nan
RNG = np.random.default_rng(0)
RATES, DOSE_TIMES = RNG.uniform(0.5, 2, 41), np.sort(RNG.uniform(0, 3, (41, 4)))
DOSE_TIMES[::3, 0], DOSE_TIMES[::4, -1], DOSE_TIMES[::5, -1] = 0, 3, np.inf
ROWS, GRID = list(zip(RATES, DOSE_TIMES, strict=True)), np.linspace(0, 3, 7)
DOSING = hb.Problem(
    implicit=lambda t, y, rate, times: -rate * y,
    y0=[0.5],
    t_span=(0, 3),
    resets=[hb.Reset(to=lambda t, y, rate, times: y + 1, at=lambda rate, times: times)],
)
WAYS = {
    "slots": {"rtol": 1e-9},
    "fixed": {"n_steps": 24, "method": hb.HBPC(8, 9)},
    "one by one": {"rtol": 1e-9, "backend": "numpy"},
}
EACH_WAY = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@pytest.fixture
def only_slots(monkeypatch):
    """No member of a compiled ensemble may get a `solve` of its own."""
    solve = hb.solve

    def uncompiled(*arguments, **options):
        assert options["backend"] == "numpy"
        return solve(*arguments, **options)

    monkeypatch.setattr("hbpc_dask.api.ensemble.solver.solve", uncompiled)


def doses_of(t, rate, times):
    return dosed(rate * t, rate * times[np.isfinite(times)], 0.5)


def check_dosing(ensemble):
    assert_allclose(ensemble.y[:, 0], [doses_of(GRID, *row) for row in ROWS], rtol=1e-7)
    assert_array_equal(ensemble.t_resets, [np.where(np.isinf(DOSE_TIMES), NAN, DOSE_TIMES)])


@EACH_WAY
def test_each_member_has_its_own_doses(way, only_slots):
    check_dosing(ensemble := hb.solve_many(DOSING, args=ROWS, t_eval=GRID, **way))
    assert ensemble.t_events is None


def test_rows_of_different_lengths_and_workers_give_the_same(client, only_slots):
    ragged = [(rate, times[np.isfinite(times)]) for rate, times in ROWS]
    check_dosing(hb.solve_many(DOSING, args=ragged, t_eval=GRID, rtol=1e-9))
    check_dosing(hb.solve_many(DOSING, args=ROWS, t_eval=GRID, rtol=1e-9, client=client))


@EACH_WAY
def test_each_member_has_its_own_span_and_output_times(way, only_slots):
    spans = [(0, 3), (0, 1), (2, 0), (1, 1), (0.5, 2.5)]
    t_eval = [[0, 1, 3], [1], [1.5, 1, 0], [1], [0.5, 0.7]]
    resets = [hb.Reset(to=lambda t, y: 2 * y, at=1)]
    problem = hb.Problem(implicit=lambda t, y: -y * (t < 2), y0=[1], t_span=(7, 8), resets=resets)
    ensemble = hb.solve_many(problem, t_span=spans, t_eval=t_eval, **way)
    assert_array_equal(ensemble.t, [[0, 1, 3], [1, NAN, NAN], [1.5, 1, 0], [1, NAN, NAN], [0.5, 0.7, NAN]])
    starts = np.array(spans)[:, :1]
    doubled = (ensemble.t - 1) * (starts - 1) <= 0
    assert_allclose(ensemble.y[:, 0], np.exp(starts - np.minimum(ensemble.t, 2)) * (1 + doubled), rtol=1e-7)
    ends = hb.solve_many(problem, t_span=spans, **way)
    assert_array_equal(ends.t, np.array(spans)[:, 1:])
    assert_allclose(ends.y[:, 0], 2 * np.exp(starts - np.minimum(ends.t, 2)), rtol=1e-7)


def threshold(t, y, *args):
    return y[0] - 1.6


threshold.direction = 1


@EACH_WAY
def test_a_terminal_event_ends_its_member_as_a_success(way, only_slots):
    def low(t, y, rate):
        return y[0, 0] - 0.25

    low.terminal, rates = True, np.array([0.1, 1, 3])
    problem = hb.Problem(implicit=lambda t, y, rate: -rate * y, y0=[[1, 2]], t_span=(0, 2))
    ensemble = hb.solve_many(problem, args=rates[:, None], t_eval=[1, 2], events=[low, lambda t, y, rate: t + 1], **way)
    assert ensemble.success.all()
    assert_allclose(ensemble.t_events[0], [[NAN], [np.log(4)], [np.log(4) / 3]], rtol=1e-7)
    assert_allclose(ensemble.y_events[0], [[[[NAN, NAN]]], [[[0.25, 0.5]]], [[[0.25, 0.5]]]], rtol=1e-7)
    assert (ensemble.t_events[1].shape, ensemble.y_events[1].shape) == ((3, 0), (3, 0, 1, 2))
    assert_allclose(ensemble.y[:, 0, 0], [np.exp([-0.1, -0.2]), [np.exp(-1), NAN], [NAN, NAN]], rtol=1e-7)


def test_a_dose_carries_an_event_across_zero_and_no_member_depends_on_another(only_slots):
    options = {"t_eval": GRID, "rtol": 1e-9, "events": threshold}
    together = hb.solve_many(DOSING, args=ROWS, **options)
    for k, (rate, times) in enumerate(ROWS):
        times = times[np.isfinite(times)]
        after = doses_of(times, rate, times)
        assert_array_equal(
            together.t_events[0][k][np.isfinite(together.t_events[0][k])], times[(after > 1.6) & (after < 2.6)]
        )
    some = hb.solve_many(DOSING, args=ROWS[::-3], **options)
    assert_array_equal(some.y, together.y[::-3])


@pytest.mark.parametrize("times_of", [lambda lag, gap: lag + gap * np.arange(7), lambda lag, gap: np.exp(lag) * gap])
def test_a_dose_is_found_by_its_time_to_the_last_bit(times_of, only_slots):
    give = hb.Reset(to=lambda t, y, lag, gap: y + np.sum(times_of(lag, gap) == t), at=times_of)
    problem = hb.Problem(implicit=lambda t, y, lag, gap: 0 * y, y0=[0], t_span=(0, 100), resets=[give])
    ensemble = hb.solve_many(problem, args=np.random.default_rng(0).uniform([0, 5], [2, 13], (200, 2)))
    assert_array_equal(ensemble.y, np.size(times_of(1, 1)))


@pytest.mark.parametrize("level", [lambda share: share * 10.1, np.exp])
def test_a_member_that_starts_on_its_threshold_is_reset_there(level):
    refill = hb.Reset(to=lambda t, y, share: y + 1, when=lambda t, y, share: y[0] - level(share * 1.1), direction=-1)
    problem = hb.Problem(implicit=lambda t, y, share: -y, y0=[0], t_span=(0, 0.01), resets=[refill])
    shares = np.random.default_rng(0).uniform(0.1, 0.9, (200, 1))
    assert_array_equal(hb.solve_many(problem, args=shares, y0=level(shares * 1.1)).t_resets[0], 0)


def test_members_whose_resets_need_python_say_why():
    amounts = {1.0: 2.0}
    resets = [hb.Reset(to=lambda t, y: y + amounts[t], at=1)]
    ensemble = hb.solve_many(hb.Problem(implicit=lambda t, y: 0 * y, y0=0, t_span=(0, 2), resets=resets), y0=[0, 1])
    assert_array_equal(ensemble.y.ravel(), [2, 3])
    assert re.match(r"members run one by one; .* since reset 0 .*test_ensembles\.py", ensemble.stats.backend_reason)


def test_one_members_ball_piles_up_and_the_others_bounce_on():
    def rebound(t, y, restitution):
        return [y[0], -restitution * y[1]]

    resets = [hb.Reset(to=rebound, when=lambda t, y, restitution: y[0])]
    problem = hb.Problem(implicit=lambda t, y, restitution: fall(t, y), y0=[1, 0], t_span=(0, 3), resets=resets)
    with pytest.warns(RuntimeWarning, match=r"2 of 4 members failed.*reset 0 \(rebound\) piles up"):
        ensemble = hb.solve_many(problem, args=[(0.8,), (0.5,), (0.9,), (NAN,)], t_eval=GRID, rtol=1e-9)
    assert "reset 0 (rebound) returned NaN" in ensemble.messages[3]
    assert_allclose(ensemble.y[[0, 2], 0], [height(GRID, 0.8), height(GRID, 0.9)], atol=1e-9)
    assert_allclose(ensemble.t_resets[0][:3, :4], [impacts(each, 4) for each in (0.8, 0.5, 0.9)], rtol=1e-9)
    assert_array_equal(np.isnan(ensemble.y[1, 0]), GRID > 1.36)


def test_members_with_more_resets_than_the_log_holds_stay_in_their_slots(only_slots):
    problem = hb.Problem(implicit=fall, y0=[1, 0], t_span=(0, 9000), resets=[bounce(1.0)])
    ensemble = hb.solve_many(problem, y0=[[1, 0]] * 5)
    assert_allclose(ensemble.t_resets[0], [impacts(1.0, 9966)] * 5, rtol=1e-8)


def test_the_members_of_a_dae_are_consistent_after_their_resets(only_slots):
    refill = hb.Reset(to=lambda t, y, rate: [2 * y[0], y[1]], when=lambda t, y, rate: y[1] - 0.25)
    problem = hb.Problem(
        implicit=lambda t, y, rate: [-rate * y[0], y[0] ** 2 - y[1]],
        mass=[1, 0],
        y0=[1, 0.9],
        t_span=(0, 2),
        resets=refill,
    )
    ensemble = hb.solve_many(problem, args=[(1.0,), (0.5,)], rtol=1e-9)
    assert_allclose(ensemble.t_resets[0], np.log(2) * np.array([[1, 2], [2, NAN]]), rtol=1e-8)
    assert_allclose(ensemble.y[:, 1, 0], [16 * np.exp(-4), 4 * np.exp(-2)], rtol=1e-7)


def test_a_member_whose_times_are_wrong_fails_alone():
    with pytest.warns(RuntimeWarning, match="1 of 42 members failed.*at of reset 0 has NaN"):
        ensemble = hb.solve_many(DOSING, args=[*ROWS[:7], (1.0, np.full(4, NAN)), *ROWS[7:]])
    assert np.flatnonzero(~ensemble.success).tolist() == [7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_span": [(0, 1)] * 2}, "t_span or t_eval are 2, and those of y0 or args 3"),
        ({"t_span": [(0, 1, 2)] * 3}, "a start and an end for each member"),
        ({"t_span": [(0, 1), (0, 1), (0, NAN)]}, "t_span must be finite"),
        ({"t_span": [(0, 3), (0, 1), (0, 3)], "t_eval": [2]}, "t_eval of member 1 is not within its t_span"),
        ({"t_eval": [[1, 2], [1, 2], [2, 1]]}, "t_eval of member 2 must be sorted"),
        ({"t_eval": [[NAN, 2]] * 3}, "member 0 may have NaN only at its end"),
        ({"events": lambda t, y: 1}, "event 0 must take t, y and the 2 values"),
        ({"events": lambda t, y, *args: [1, 2]}, "must return one real number"),
    ],
)
def test_bad_times_and_events_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.solve_many(DOSING, args=ROWS[:3], **options)


def test_a_reset_that_is_wrong_for_every_member_is_an_error():
    for reset, message in (
        (hb.Reset(to=lambda t, y, rate: [1, 2], at=1), "reset 0 returned shape"),
        (hb.Reset(to=lambda t, y, rate: y, at=lambda: 1), "positional argument"),
    ):
        problem = hb.Problem(implicit=lambda t, y, rate: -y, y0=1, t_span=(0, 2), resets=reset)
        with pytest.raises((ValueError, TypeError), match=message):
            hb.solve_many(problem, args=RATES[:, None])


def test_all_of_it_is_saved_resumed_drawn_and_converted(tmp_path, monkeypatch):
    options = {"args": ROWS, "t_eval": [GRID[k % 2 :] for k in range(41)], "events": threshold}
    whole, add = hb.solve_many(DOSING, **options), Results.add

    def interrupting(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Results, "add", interrupting)
        hb.solve_many(DOSING, checkpoint=tmp_path / "run", **options)
    with pytest.raises(ValueError, match="another list of events"):
        hb.solve_many(DOSING, checkpoint=tmp_path / "run", **options | {"events": None})
    hb.solve_many(DOSING, checkpoint=tmp_path / "run", **options).save(tmp_path / "run.npz")
    loaded = hb.Ensemble.load(tmp_path / "run.npz")
    assert 0 < loaded.stats.resumed < 41
    for name in ("t", "y", "t_events", "y_events", "t_resets"):
        assert_equal(getattr(loaded, name), getattr(whole, name))
    data = loaded.to_xarray()
    assert_equal(
        [data.t.values, data.t_event_0.values, data.t_reset_0.values], [whole.t, *whole.t_events, *whole.t_resets]
    )
    assert_array_equal([line.get_xdata() for line in loaded.plot().axes[0].lines], whole.t)
    assert "each member" in loaded._repr_html_()
