"""The cost model, against the longest path through the block graph."""

import itertools

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.api.prepare import prepare
from hbpc_dask.cluster.balance import better_layout
from hbpc_dask.cluster.current import Cluster
from hbpc_dask.core.machine import Split
from hbpc_dask.output.request import Progress, Request
from hbpc_dask.planning import costs
from hbpc_dask.planning.costs import Costs, lane_seconds, thread_speed, tries_left
from hbpc_dask.planning.grain import automatic_plan, divisions
from hbpc_dask.stepping.layout import first_layout

STEPS = 400


def job_of(**method):
    problem = catalog.van_der_pol()
    return prepare(problem, hb.HBPC(**method), checked_steps(problem, STEPS, None, {}), Request(), "numpy")


def steady(seconds, busy=0.0):
    levels = np.array(seconds, dtype=float)
    return Costs(STEPS * levels.sum(), levels, levels, STEPS, 0, busy)


def played_out(job, seconds, workers):
    """Every block starts when its two inputs are there and its worker is free. A move fills the pipeline again."""
    done, first = np.zeros((STEPS + 1, job.k_max + 1)), first_layout(job, workers)
    layout = better_layout(job.coupling, first, np.array(seconds, dtype=float)) or first
    for n in range(1, STEPS + 1):
        for levels in layout:
            for k in levels:
                free = done[n, k - 1] if k > levels.start else done[n - 1, levels[-1]]
                done[n, k] = max(free, done[n, k - 1] if k else 0, done[n - 1, job.source(k)]) + seconds[k]
    return done[-1, -1] + (layout != first) * sum(seconds)


@pytest.mark.parametrize("coupling", ["star", "ho", "lo", "original"])
@pytest.mark.parametrize("workers", [1, 2, 5, 6, 12])
@pytest.mark.parametrize("seconds", [[10] * 12, [40, 20] + [10] * 10, [10, 30, 30] + [10] * 9], ids=str)
def test_the_time_in_lanes_is_that_of_the_graph(coupling, workers, seconds):
    job = job_of(k_max=11, coupling=coupling)
    expected = played_out(job, seconds, workers)
    assert lane_seconds(job, steady(seconds), workers, embedded=False) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("workers", [1, 2, 4])
@pytest.mark.parametrize("busy", [0.25, 1.0])
def test_busy_lanes_take_as_long_as_the_graph_of_slower_blocks(monkeypatch, workers, busy):
    monkeypatch.setattr(costs, "DRAG", 0.6)
    slowing = 1 if workers == 1 else 1 + 0.6 * busy  # A single lane has nobody to slow it.
    expected = played_out(job_of(), [10 * slowing] * 8, workers)
    assert lane_seconds(job_of(), steady([10] * 8, busy), workers, embedded=False) == pytest.approx(expected, rel=0.005)


def test_threads_follow_amdahls_law_less_their_meetings():
    problem = catalog.brusselator(200)
    job = prepare(problem, hb.HBPC(), checked_steps(problem, STEPS, None, {}), Request(), "numpy")
    paths = {count: 0.2 + 0.8 / count for count in (1, 4, 16)}
    assert thread_speed(job, Split(1.0, 0, paths), 8) == pytest.approx(1 / 0.3, rel=0.15)
    assert thread_speed(job, Split(1.0, 10**7, paths), 8) < 1 == thread_speed(job_of(), None, 8)


def test_cores_are_divided_so_that_each_further_worker_shortens_the_lanes():
    assert divisions(36, 4) == [(1, 36), (2, 18), (4, 9)]


def test_every_lane_pays_for_its_own_factorisation():
    job, plain = job_of(), steady([1] * 8)
    timed = plain._replace(first=plain.first + 100 * np.eye(8)[1])
    extra = lane_seconds(job, timed, 4, embedded=False) - lane_seconds(job, plain, 4, embedded=False)
    assert extra == pytest.approx(400)


@pytest.mark.parametrize(("busy", "least", "most"), [(1.0, 1.5, 2), (0.01, 3.8, 4)])
def test_embedded_workers_share_the_cores_unless_blocks_only_wait(monkeypatch, busy, least, most):
    monkeypatch.setattr(costs, "cores", lambda: 2)
    timed = steady([10] * 8, busy)
    assert least < timed.serial / lane_seconds(job_of(), timed, 4, embedded=True) < most


@pytest.mark.parametrize(
    ("block", "embedded", "grain"),
    [(1e-5, False, "fused"), (8e-4, False, "lane"), (4e-4, True, "fused"), (0.1, True, "lane")],
)
def test_lanes_are_chosen_only_where_they_pay(monkeypatch, block, embedded, grain):
    monkeypatch.setattr(costs, "cores", lambda: 2)
    assert automatic_plan(job_of(), Cluster(2, embedded), lambda job: steady([block] * 8, 1.0)).grain == grain


@pytest.mark.parametrize(
    ("time_at", "end"), [(lambda n: 0.1 * n, 500), (lambda n: 1.2**n - 1, 1e11)], ids=["even", "log"]
)
def test_the_steps_that_are_left_follow_from_those_seen(time_at, end):
    problem = hb.Problem(implicit=lambda t, y: -y, y0=1, t_span=(0, end))
    steps = checked_steps(problem, None, None, dict.fromkeys(("rtol", "atol", "first_step", "max_step")))
    job = prepare(problem, hb.HBPC(), steps, Request(), "numpy")
    left = tries_left(job, *(Progress(time_at(n), problem.y0, n) for n in (15, 31)))
    true = next(n for n in itertools.count() if time_at(31 + n) >= end)
    assert true - 1 <= left <= (true + 1 if end == 500 else 50 * true)  # At an even pace it would be billions.
