"""Threads inside a block give the bits of one thread, on every linear solver."""

import dataclasses
import gc
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.core import sizes
from hbpc_dask.jit.threads import team
from hbpc_dask.linalg.chebyshev import segments
from hbpc_dask.linalg.chebyshev import solver as chebyshev
from hbpc_dask.linalg.direct import elimination, subtrees
from hbpc_dask.linalg.direct import solver as direct
from hbpc_dask.tracing.code.pieces import PIECES, cut_runs

N = 75
LINE = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)) * N
GRID = sparse.csr_array(sparse.kronsum(LINE, LINE) + 9 * sparse.eye_array(N * N, k=1))
START = 2 + np.sin(np.arange(N * N) / 500)


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    monkeypatch.setattr("hbpc_dask.stepping.job.cores", lambda: 64)
    monkeypatch.setattr(sizes, "LEAST_FOR_A_THREAD", 100)
    monkeypatch.setattr(team, "MOST_QUEUED", np.inf)
    monkeypatch.setattr(team, "PATIENCE", 1 << 16)


def same_bits(problem, **options):
    one, *others = (hb.solve(problem, threads=count, **options) for count in (1, 2, 5))
    for count, other in zip((2, 5), others, strict=True):
        assert other.stats.threads == count
        np.testing.assert_array_equal(other.y, one.y)
    return one


@pytest.mark.parametrize("solver", ["factors", "Chebyshev", "Krylov"])
@pytest.mark.parametrize("steps", [{"rtol": 1e-8}, {"n_steps": 6}], ids=str)
def test_each_linear_solver(solver, steps, monkeypatch):
    monkeypatch.setattr(chebyshev, "FAVOUR", 1e9 if solver == "Chebyshev" else 0)
    if solver == "Krylov":
        monkeypatch.setattr(direct, "MEMORY_SHARE", 0)
        monkeypatch.setattr(segments, "MOST_PADDING", 0)
        monkeypatch.setattr("hbpc_dask.linalg.pattern._TRACED", {})
    problem = hb.Problem(implicit=lambda t, y: GRID @ y, y0=START, t_span=(0, 0.02))
    solution = same_bits(problem, **steps)
    np.testing.assert_allclose(solution.y[:, -1], expm_multiply(0.02 * GRID, START), atol=1e-5)
    assert solution.stats.linear_solver == (
        "Krylov iteration" if solver == "Krylov" else "sparse LU or Chebyshev iteration"
    )


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_nonlinear_stencil_with_sums_and_output(backend):
    def rates(t, y):
        u = y.reshape(N, N)
        spread = sum(np.roll(u**2, k, axis) for k in (1, -1) for axis in (0, 1)) - 4 * u**2
        return 20 * spread.ravel()

    problem = hb.Problem(
        implicit=rates, explicit=lambda t, y: y.mean() - np.cumsum(y) / y.size, y0=START, t_span=(0, 0.01)
    )
    solution = same_bits(problem, rtol=1e-5, t_eval=[0.003, 0.01], backend=backend)
    assert solution.stats.backend == backend


@pytest.mark.parametrize("matrix", [GRID, sparse.csr_array(GRID + GRID.T)], ids=["lopsided", "symmetric"])
def test_wide_separators_are_shared(matrix, monkeypatch):
    monkeypatch.setattr(chebyshev, "FAVOUR", 0)
    monkeypatch.setattr("hbpc_dask.linalg.pattern._TRACED", {})
    monkeypatch.setattr(subtrees, "WIDE", 16)
    monkeypatch.setattr(subtrees, "MOST_PANELS", 3)
    problem = hb.Problem(implicit=lambda t, y: matrix @ y, y0=START, t_span=(0, 0.02))
    solution = same_bits(problem, n_steps=8)
    np.testing.assert_allclose(solution.y[:, -1], expm_multiply(0.02 * matrix, START), atol=1e-5)
    assert solution.stats.newton_iterations.max() <= 2 * 3 * 8  # Only exact factors need so few.


def test_no_thread_outlives_a_run(eventually, monkeypatch):
    helpers, work = set(), team._help
    monkeypatch.setattr(team, "_help", lambda *given: helpers.add(threading.current_thread()) or work(*given))
    hb.solve(dataclasses.replace(catalog.brusselator(40), t_span=(0, 0.01)), threads=3)
    gc.collect()
    assert helpers and threading.current_thread() not in helpers
    eventually(lambda: not any(thread.is_alive() for thread in helpers))


def test_threads_without_a_core_are_sent_to_rest(monkeypatch):
    monkeypatch.setattr(team, "MOST_QUEUED", 0.3)
    monkeypatch.setattr(team, "seconds_queued", lambda thread: 1.5 * now)
    (threads := team.Team()).enlarge(4)
    awake = []
    for now in (0.0, 0.1, 0.2, 0.3, 60.0):
        threads._look(now)
        awake.append(threads._awake)
    assert awake == [4, 2, 1, 1, 4]


def test_a_task_needs_only_its_own_panels_and_those_of_earlier_phases():
    found = elimination.eliminate(GRID, np.inf, np.inf)
    tasks, phases = subtrees.tasks_of(found.starts, found.rows)
    sources, targets = np.repeat(tasks, np.diff(found.starts)), tasks[found.rows // elimination.PANEL]
    phase = np.searchsorted(phases, np.arange(phases[-1]), "right")
    assert phases[1] > 8 and ((sources == targets) | (phase[sources] < phase[targets])).all()


@settings(max_examples=40)
@given(st.lists(st.integers(1, 60), min_size=1, max_size=200))
def test_no_piece_writes_into_another(lengths):
    length = sum(lengths)
    firsts, bounds = cut_runs(np.cumsum(lengths) - lengths, length, 4)
    reach = firsts + -(-np.diff(firsts, append=length) // 4) * 4
    assert (len(bounds), bounds[0], bounds[-1]) == (PIECES + 1, 0, len(firsts))
    assert all(reach[:k].max() <= firsts[k] for k in bounds if 0 < k < len(firsts))
