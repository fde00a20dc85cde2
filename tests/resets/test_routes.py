"""Doses and impacts on every route and at every grain, against their exact solutions."""

import numpy as np
import pytest
from hybrid import bounce, decay, dose, dosed, fall, first, height, impacts, rest
from numpy.testing import assert_allclose, assert_array_equal

import hbpc_dask as hb

TIMES = [0, 0.7, 1, 2.25, 3]
STEPS = pytest.mark.parametrize("steps", [{}, {"n_steps": 12, "method": hb.HBPC(8, 9)}], ids=["adaptive", "fixed"])


@STEPS
def test_doses_at_the_start_the_end_and_output_times(any_route, steps):
    problem = any_route.problem(decay, [2], (0, 3), hb.Reset(to=dose, at=TIMES[::-1]))
    solution = any_route.solve(problem, dense_output=True, keep_levels=True, **steps)
    t, y = solution.t, solution.y[0, 0]
    before = np.append(np.diff(t) == 0, False)
    assert_array_equal(t[before], TIMES)
    assert_array_equal(solution.t_resets, [TIMES])
    assert_allclose(y + before, dosed(t, TIMES, 2), rtol=1e-8)
    assert_array_equal(solution.y_levels[-1], solution.y)
    assert_allclose(solution.levels, y[-1])
    grid = np.linspace(0, 3, 13)
    assert_allclose(solution.sol(grid)[0, 0], dosed(grid, TIMES, 2), rtol=1e-8)
    assert_allclose(any_route.solve(problem, t_eval=grid, **steps).y[0, 0], dosed(grid, TIMES, 2), rtol=1e-8)


@STEPS
def test_a_ball_bounces(any_route, steps):
    def apex(t, y):
        return first(y[1])

    apex.direction = -1
    problem, exact = any_route.problem(fall, [1, 0], (0, 2.5), bounce(0.8)), impacts(0.8, 5)
    solution = any_route.solve(problem, dense_output=True, events=apex, **steps)
    assert_allclose(solution.t_resets, [exact[:4]], rtol=1e-9)
    assert_allclose(solution.t_events, [[0, *(exact[1:] + exact[:-1]) / 2]], rtol=1e-9)
    assert_array_equal(solution.t[1:][np.diff(solution.t) == 0], solution.t_resets[0])
    assert_allclose(solution.y[0, 0], height(solution.t, 0.8), atol=1e-9)
    grid = np.linspace(0, 2.5, 101)
    assert_allclose(solution.sol(grid)[0, 0], height(grid, 0.8), atol=1e-9)
    assert (solution.sol(solution.t_resets[0])[1] > 0).all()
    assert_allclose(any_route.solve(problem, t_eval=grid, **steps).y[0, 0], height(grid, 0.8), atol=1e-9)
    if steps:
        assert_allclose(np.setdiff1d(solution.t, solution.t_resets[0]), np.linspace(0, 2.5, 13))


def test_a_ball_that_bounces_ever_faster_ends_in_an_error_with_its_steps(any_route):
    problem = any_route.problem(fall, [1, 0], (0, 5), hb.Reset(to=dose, at=[]), bounce(0.2))
    with pytest.raises(hb.IntegrationError, match=r"reset 1 \(rebound\) piles up at t=0\.67728") as caught:
        any_route.solve(problem)
    solution = caught.value.solution
    assert solution.t[-1] == pytest.approx(rest(0.2), rel=1e-6)
    assert_allclose(solution.t_resets[1], impacts(0.2, len(solution.t_resets[1])), rtol=1e-9)


@pytest.mark.parametrize("coupling", ["star", "ho", "lo", "original"])
def test_fixed_steps_give_the_same_numbers_at_every_grain_and_in_a_graph(client, coupling):
    problem = hb.Problem(implicit=decay, y0=2, t_span=(0, 3), resets=[hb.Reset(to=dose, at=TIMES)])
    method = hb.HBPC(4, 3, coupling)
    alone = hb.solve(problem, method, n_steps=12)
    assert_allclose(alone.y[0, -1], dosed(3, TIMES, 2), rtol=1e-2)
    graph = hb.build_graph(problem, method, n_steps=12)
    others = [hb.solve(problem, method, n_steps=12, client=client, grain=grain) for grain in ("lane", "block")]
    others += [graph.result.compute(scheduler="sync")]
    others += [client.compute(hb.build_graph(problem, method, n_steps=12, client=client).result).result()]
    for other in others:
        assert_array_equal(other.t, alone.t)
        assert_array_equal(other.t_resets, [TIMES])
        assert_allclose(other.y, alone.y, rtol=1e-13)
        assert_allclose(other.levels, alone.levels, rtol=1e-13)
    assert graph.n_steps == 13 and graph.inputs(3, 0) == [(2, 3)]
    depth = {}
    for block in np.ndindex(13, 4):
        depth[block] = 1 + max((depth[before] for before in graph.inputs(*block)), default=0)
    assert graph.critical_path == max(depth.values())


def test_a_graph_refuses_a_reset_at_roots_by_name():
    problem = hb.Problem(implicit=fall, y0=[1, 0], t_span=(0, 1), resets=[hb.Reset(to=dose, at=1), bounce(0.5)])
    with pytest.raises(ValueError, match=r"reset 1 \(rebound\) occurs at the roots"):
        hb.build_graph(problem, n_steps=10)


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (hb.HBPC(8, "auto"), {"rtol": 1e-9}),
        (hb.HBPC(8, 23), {"n_steps": 30}),
        (hb.HBPC(8, 7, "ho"), {"rtol": 1e-9}),
        (hb.HBPC(8, 7, "original"), {"dt": 0.11}),
        (hb.HBPC(8, 7, newton=hb.Newton.paper()), {"n_steps": 30}),
        (hb.LimitRK(8), {"n_steps": 30}),
    ],
)
@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_every_kind_of_method_takes_resets(method, steps, backend):
    refill = hb.Reset(to=lambda t, y: 2 * y, when=lambda t, y: y[0] - 0.5)
    problem = hb.Problem(implicit=decay, y0=1, t_span=(0, 3), resets=[refill, hb.Reset(to=dose, at=3)])
    solution = hb.solve(problem, method, backend=backend, **steps)
    assert_allclose(solution.t_resets[0], np.log(2) * np.arange(1, 5), rtol=1e-7)
    assert_allclose(solution.y[0, -1], 16 * np.exp(-3) + 1, rtol=1e-7)


def test_a_small_system_resets_without_python():
    calls = []

    def rebound(t, y):
        calls.append(t)
        return [y[0], -y[1]]

    resets = [hb.Reset(to=rebound, when=lambda t, y: y[0])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hbpc_dask.output.recorder.search", None)
        solution = hb.solve(hb.Problem(implicit=fall, y0=[1, 0], t_span=(0, 18_000), resets=resets), t_eval=[])
    assert_allclose(solution.t_resets[0], impacts(1.0, 19_933), rtol=1e-8)
    assert len(calls) < 2000
