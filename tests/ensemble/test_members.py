"""Members against exact solutions and SciPy, whichever way they are solved."""

import math

import numpy as np
import pandas
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hbpc_dask as hb

RATES = np.geomspace(0.1, 1e4, 37)
DECAY = hb.Problem(implicit=lambda t, y, k: -k * (y - np.cos(t)), y0=[2], t_span=(0, 2), args=(1.0,))


def relaxed(k, t, y0=2):
    k, t = np.asarray(k)[:, None], np.asarray(t)
    return (k * k * np.cos(t) + k * np.sin(t)) / (k * k + 1) + (y0 - k * k / (k * k + 1)) * np.exp(-k * t)


def robertson(t, y, a, b, c):
    return [b * y[1] * y[2] - a * y[0], a * y[0] - b * y[1] * y[2] - c * y[1] ** 2, c * y[1] ** 2]


ROBERTSON = hb.Problem(implicit=robertson, y0=[1, 0, 0], t_span=(0, 1e5))
SPREAD = np.array([0.04, 1e4, 3e7]) * 2 ** np.random.default_rng(0).uniform(-1, 1, (300, 3))


@pytest.mark.parametrize("steps", [{"rtol": 1e-9}, {"n_steps": 400}, {"rtol": 1e-9, "backend": "numpy"}], ids=str)
def test_each_member_has_its_own_solution_at_every_output_time(steps):
    times, rates = [0, 0.3, 1.2345, 2], RATES[:: 6 if "backend" in steps else 1][: 20 if "n_steps" in steps else None]
    ensemble = hb.solve_many(DECAY, args=rates[:, None], t_eval=times, **steps)
    assert (ensemble.y.shape, ensemble.t.tolist()) == ((len(rates), 1, 4), times)
    np.testing.assert_allclose(ensemble.y[:, 0], relaxed(rates, times), atol=2e-8)
    assert ensemble.success.all() and set(ensemble.messages) == {""}
    assert ensemble.stats.backend == steps.get("backend", "compiled")
    np.testing.assert_array_equal(ensemble.parameters["k"], rates)


def test_starts_and_arguments_go_together_and_the_end_is_the_default_output():
    starts = np.linspace(-1, 1, len(RATES))[:, None]
    ensemble = hb.solve_many(DECAY, y0=starts, args=[(k,) for k in RATES], rtol=1e-9)
    np.testing.assert_allclose(ensemble.y[:, 0], relaxed(RATES, [2], starts), atol=1e-8)
    np.testing.assert_allclose(hb.solve_many(DECAY, y0=starts).y[:, 0], relaxed([1], [2], starts), atol=1e-6)


def test_stiff_members_agree_with_scipy():
    ensemble = hb.solve_many(ROBERTSON, args=SPREAD, t_eval=[1, 1e5], rtol=1e-8, atol=1e-14)
    for k in (0, 150, 299):
        peer = solve_ivp(robertson, (0, 1e5), [1, 0, 0], "LSODA", [1, 1e5], args=SPREAD[k], rtol=1e-11, atol=1e-16)
        np.testing.assert_allclose(ensemble.y[k], peer.y, rtol=1e-7)


def test_an_answer_depends_on_no_neighbour_thread_or_worker(client):
    def solved(rows, **where):
        return hb.solve_many(ROBERTSON, args=SPREAD[rows], t_eval=[0.5, 1e5], progress=False, **where)

    alone, order = solved(slice(None), threads=1), np.random.default_rng(1).permutation(300)[:201]
    np.testing.assert_array_equal(solved(order, threads=2).y, alone.y[order])
    np.testing.assert_array_equal(solved([7]).y, alone.y[[7]])
    np.testing.assert_array_equal((on_workers := solved(order, client=client)).y, alone.y[order])
    assert (len(on_workers.stats.workers), alone.stats.workers) == (2, ("local",))


def test_a_parameter_may_choose_a_branch_and_move_a_jump():
    def rate(t, y, sign, onset):
        if sign > 0:
            return [1.0 if onset < t < onset + 1e-3 else 0.0]
        return -y

    onsets = np.linspace(0.1, 0.9, 12)
    rows = np.column_stack([np.resize([1, 1, -1], 12), onsets])
    ensemble = hb.solve_many(hb.Problem(explicit=rate, y0=[1], t_span=(0, 1)), args=rows, rtol=1e-10)
    np.testing.assert_allclose(ensemble.y[:, 0, 0], np.where(rows[:, 0] > 0, 1.001, np.exp(-1)), rtol=1e-9)
    assert ensemble.stats.backend == "compiled"


def test_parameters_may_change_the_program_itself():
    def rate(t, y, count, function):
        return [sum(function(k * t) for k in range(1, count + 1))]

    rows = [(count, function) for count in (1, 3, 2) for function in (np.cos, np.sin)]
    ensemble = hb.solve_many(hb.Problem(explicit=rate, y0=[0], t_span=(0, 1)), args=rows, rtol=1e-10)
    integral = {np.cos: lambda k: np.sin(k) / k, np.sin: lambda k: (1 - np.cos(k)) / k}
    np.testing.assert_allclose(ensemble.y[:, 0, 0], [sum(map(integral[f], range(1, n + 1))) for n, f in rows], 1e-9)
    assert ensemble.parameters["function"].tolist() == ["cos", "sin"] * 3


def test_a_function_that_cannot_be_traced_is_solved_member_by_member():
    problem = hb.Problem(implicit=lambda t, y, k: [-k * float.fromhex(float(y[0]).hex())], y0=[1], t_span=(0, 1))
    ensemble = hb.solve_many(problem, args=[(1,), (2.5,)], rtol=1e-9)
    np.testing.assert_allclose(ensemble.y[:, 0, 0], np.exp([-1, -2.5]), rtol=1e-8)
    assert ensemble.stats.backend == "numpy" and "cannot be compiled" in ensemble.stats.backend_reason


def test_complex_states_and_arrays_as_parameters():
    matrices = [np.array([[0, w], [w, -1.0]]) for w in (0.5, 1, 2, 3, 4)]
    problem = hb.Problem(implicit=lambda t, y, h: -1j * (h @ y), y0=[1 + 0j, 0], t_span=(0, -2))
    ensemble = hb.solve_many(problem, args=[(h,) for h in matrices], rtol=1e-10)
    np.testing.assert_allclose(ensemble.y[..., 0], [expm(2j * h)[:, 0] for h in matrices], atol=1e-9)


def test_large_members():
    mode = np.sin(2 * np.pi * np.arange(200) / 200)
    problem = hb.Problem(implicit=lambda t, u, d: d * (np.roll(u, 1) - 2 * u + np.roll(u, -1)), y0=mode, t_span=(0, 1))
    ensemble = hb.solve_many(problem, args=(d := np.array([[10.0], [500], [2000]])), rtol=1e-8)
    np.testing.assert_allclose(ensemble.y[..., 0], np.exp(-4 * d * np.sin(np.pi / 200) ** 2) * mode, atol=1e-8)


def test_a_member_that_blows_up_has_its_message_and_harms_no_other():
    problem, starts = hb.Problem(implicit=lambda t, y: y * y, y0=[1], t_span=(0, 1)), np.array([0.5, 2, -1, 4, 0.1])
    with pytest.warns(RuntimeWarning, match="2 of 5 members failed") as caught:
        ensemble = hb.solve_many(problem, y0=starts, t_eval=(times := np.array([0.2, 0.4, 1])), rtol=1e-9)
    exact = np.where(np.outer(starts, times) < 1, 1 / (1 / starts[:, None] - times), np.nan)
    np.testing.assert_allclose(ensemble.y[:, 0], exact, rtol=1e-7)
    assert ensemble.success.tolist() == [not message for message in ensemble.messages] == [1, 0, 1, 0, 1]
    assert "t=0.25" in ensemble.messages[3] or "t=0.2499" in ensemble.messages[3]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_a_member_whose_function_raises_fails_alone(backend):
    def rate(t, y, k):
        if k < 0:
            raise ValueError("a negative rate")
        return -math.sqrt(k) * y

    rows = [(-1.0,), (4.0,), (math.nan,), (1.0,)]
    with pytest.warns(RuntimeWarning, match="2 of 4"):
        ensemble = hb.solve_many(hb.Problem(implicit=rate, y0=[1], t_span=(0, 1)), args=rows, backend=backend)
    np.testing.assert_allclose(ensemble.y[:, 0, 0], [np.nan, np.exp(-2), np.nan, np.exp(-1)], rtol=1e-5)
    assert "a negative rate" in ensemble.messages[0]


def test_a_far_harder_member_comes_last_and_is_right(monkeypatch):
    monkeypatch.setattr("hbpc_dask.stepping.ensemble.slots.MOST_MEMBER_TRIES", 100)
    problem = hb.Problem(explicit=lambda t, y, w: [w * y[1], -w * y[0]], y0=[0, 1], t_span=(0, 1))
    rates = np.array([1, 2000, 2, 3, 4, 5])
    ensemble = hb.solve_many(problem, args=rates[:, None], rtol=1e-10)
    np.testing.assert_allclose(ensemble.y[:, 0, 0], np.sin(rates), atol=1e-6)
    assert ensemble.stats.n_steps[1] > 100 > ensemble.stats.n_steps[0]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "needs y0, args or both"),
        ({"y0": np.ones((3, 1)), "args": np.ones((4, 1))}, "3 rows and args 4"),
        ({"y0": np.ones((3, 2))}, r"members × \(1,\)"),
        ({"y0": [[1], [np.nan]]}, "row 1"),
        ({"args": [(1,), (1, 2)]}, "row 1 of args has 2 values"),
        ({"args": [(1, 2)]}, "have 2 values"),
        ({"args": [1, 2]}, r"values\[:, None\]"),
        ({"args": []}, "no member"),
        ({"args": [(1,)], "rtoll": 1}, "Did you mean 'rtol'"),
        ({"y0": np.broadcast_to(1.0, (10**9, 1)), "t_eval": np.linspace(0, 1, 1000)}, "fit in this machine's memory"),
    ],
)
def test_bad_rows_are_refused_before_any_work(given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hb.solve_many(DECAY, **given)


@pytest.mark.parametrize("shape", [(3,), (2, 3), (40,)])
@pytest.mark.parametrize("name", ["implicit", "explicit", "jac"])
def test_a_function_with_the_wrong_arguments_is_an_error(name, shape):
    problem = hb.Problem(**{"implicit": lambda t, y: -y, name: lambda y: y}, y0=np.ones(shape), t_span=(0, 1))
    with pytest.raises(TypeError, match=f"{name} must take t, y") as raised:
        hb.solve_many(problem, y0=np.ones((2, *shape)))
    assert raised.type is TypeError


def test_a_function_that_fits_no_member_is_an_error():
    with pytest.raises(ValueError, match="returned shape"):
        hb.solve_many(hb.Problem(implicit=lambda t, y, k: [k, k], y0=[1], t_span=(0, 1)), args=[(1,), (2,)])


def test_a_long_run_shows_its_progress(capfd, monkeypatch):
    monkeypatch.setattr("hbpc_dask.api.progress.QUIET_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    hb.solve_many(DECAY, args=RATES[:, None], progress=True)
    assert "of 37 members" in capfd.readouterr().err


def test_a_data_frames_columns_go_by_name():
    problem = hb.Problem(implicit=lambda t, y, a, b: b - a * y, y0=[1], t_span=(0, 1))
    ensemble = hb.solve_many(problem, args=pandas.DataFrame({"b": [0, 0], "a": [1, 2]}))
    np.testing.assert_allclose(ensemble.y.ravel(), np.exp([-1, -2]), rtol=1e-5)
    with pytest.raises(ValueError, match="columns"):
        hb.solve_many(problem, args=pandas.DataFrame({"b": [0], "c": [1]}))


@pytest.mark.parametrize("names", [["b"], ["a", "c"], ["B", "A"]], ids="".join)
def test_a_column_never_goes_to_an_argument_of_another_name(names):
    problem = hb.Problem(implicit=lambda t, y, a=2, b=0, c=0: b + c - a * y, y0=[1], t_span=(0, 1))
    with pytest.raises(ValueError, match="columns of args"):
        hb.solve_many(problem, args=pandas.DataFrame(np.ones((2, len(names))), columns=names))


def test_a_data_frame_keeps_its_types_and_names_its_starts():
    problem = hb.Problem(implicit=lambda t, y, a, n: -a * y * len(range(n)), y0=[0, 0], names=["u", "v"], t_span=(0, 1))
    y0, args = pandas.DataFrame({"v": [5, 6], "u": [1, 2]}), pandas.DataFrame({"a": [0.5, 1.5], "n": [1, 2]})
    expected = [[1, 5], [2, 6]] * np.exp([[-0.5], [-3]])
    np.testing.assert_allclose(hb.solve_many(problem, y0=y0, args=args).y[..., 0], expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["y0", "args"])
def test_masked_entries_are_refused(name):
    problem = hb.Problem(implicit=lambda t, y, a=1: -a * y, y0=[1], t_span=(0, 1))
    with pytest.raises(ValueError, match=f"{name} has masked"):
        hb.solve_many(problem, **{name: np.ma.array([[1.0], [2.0]], mask=[[0], [1]])})


def test_an_argument_keeps_its_type_beside_others():
    problem = hb.Problem(implicit=lambda t, y, n: -y if type(n) is int else -n * y, y0=[1], t_span=(0, 1))
    np.testing.assert_allclose(hb.solve_many(problem, args=[(3,), (2.5,)]).y.ravel(), np.exp([-1, -2.5]), rtol=1e-5)
