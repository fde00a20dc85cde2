"""Members of over 32 unknowns: in slots with a looped LU, or by a `solve` each on several threads."""

import ctypes
import threading
import time

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask.api.ensemble import places, solver
from hbpc_dask.core.problem import altered
from hbpc_dask.functions.compiled.linking import unrolled_code
from hbpc_dask.jit import native
from hbpc_dask.tracing.parameters import member_args
from hbpc_dask.tracing.trace import trace

GROUPS, RANDOM = 9, np.random.default_rng(0)
CONTACTS = RANDOM.uniform(0, 2 / GROUPS, (GROUPS, GROUPS))
ROWS = np.array([0.6, 0.3, 0.15]) * 2 ** RANDOM.uniform(-0.5, 0.5, (20, 3))
STARTS = np.repeat([1, 0, 1e-3, 0], GROUPS) * RANDOM.uniform(0.5, 1, (20, 4 * GROUPS))
CELLS = np.linspace(1, 2, 40)


def seir(t, y, transmission, onset, recovery):
    S, E, I, R = y.reshape(4, GROUPS)
    new = transmission * S * (CONTACTS @ (I / (S + E + I + R)))
    return np.concatenate([-new, new - onset * E, onset * E - recovery * I, recovery * I])


EPIDEMIC = hb.Problem(implicit=seir, y0=STARTS[0], t_span=(0, 100), args=tuple(ROWS[0]))


@pytest.fixture
def solves(monkeypatch):
    """The thread of each member that gets a `solve` of its own."""
    threads = []
    monkeypatch.setattr(solver, "solve", lambda *a, **k: threads.append(threading.get_ident()) or hb.solve(*a, **k))
    monkeypatch.setattr(places, "cores", lambda: 2)
    return threads


def by_scipy(k, end=100, **options):
    return solve_ivp(seir, (0, end), STARTS[k], "DOP853", args=ROWS[k], rtol=1e-12, atol=1e-15, **options)


@pytest.mark.parametrize("steps", [{"rtol": 1e-9}, {"n_steps": 500}], ids=str)
def test_epidemics_in_slots_agree_with_scipy_at_their_own_times_and_roots(steps, solves):
    def half_are_spared(t, y, *_):
        return y[0] - 0.45

    ends = np.linspace(80, 100, 20)
    times, spans = np.outer(ends, [0.3, 1]), np.outer(ends, [0, 1])
    ensemble = hb.solve_many(
        EPIDEMIC, args=ROWS, y0=STARTS, t_span=spans, t_eval=times, events=half_are_spared, **steps
    )
    assert ensemble.stats.backend_reason == "members run side by side" and not solves
    for k in (0, 7, 19):
        peer = by_scipy(k, ends[k], t_eval=times[k], events=half_are_spared)
        np.testing.assert_allclose(ensemble.y[k], peer.y, rtol=1e-7, atol=1e-10)
        np.testing.assert_allclose(ensemble.t_events[0][k], peer.t_events[0], rtol=1e-7)


def test_a_member_in_a_slot_depends_on_no_neighbour_thread_or_worker(client, solves):
    def solved(rows, **where):
        return hb.solve_many(EPIDEMIC, args=ROWS[rows], y0=STARTS[rows], rtol=1e-3, progress=False, **where)

    alone, order = solved(slice(None), threads=1), RANDOM.permutation(20)[:13]
    shared = solved(order, threads=2)
    assert shared.stats.threads == 2 and not solves
    np.testing.assert_array_equal(shared.y, alone.y[order])
    np.testing.assert_array_equal(solved([5]).y, alone.y[[5]])
    np.testing.assert_array_equal(solved(order, client=client).y, alone.y[order])


def test_the_looped_routines_have_numpys_jacobian_and_updates():
    args, n, width = member_args(ROWS[0].tolist()), 4 * GROUPS, native.vector_width()
    args.most_unrolled = n
    traced, y = trace(altered(EPIDEMIC, args=args)), RANDOM.uniform(0.1, 1, n)
    library, _ = unrolled_code(traced.program)
    J = np.array([seir(0, y + 1e-30j * column, *args).imag * 1e30 for column in np.eye(n)]).T
    alpha, beta, g = 3.0, 4.0, RANDOM.normal(size=2 * n)

    def packs(numbers):
        return np.repeat(np.asarray(numbers, float)[:, None], width, axis=1)

    def run(name, source, target):
        arrays = source, packs([0, alpha, beta]), packs(traced.numbers), target
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(library.address(name))(*(x.ctypes.data for x in arrays))

    point, jacobians, factors, update = packs(np.tile(y, 5)), *np.zeros((2, 4 * n * n, width)), packs(g)
    run("jacobians", point, jacobians)
    np.testing.assert_allclose(jacobians[: 2 * n * n, -1], np.append(J, 0 * J), atol=1e-14)
    run("factor", point, factors)
    run("solve", update, factors)
    matrix = np.block([[np.eye(n), beta * J - alpha * np.eye(n)], [-J, np.eye(n)]])
    np.testing.assert_allclose(update[:, -1], np.linalg.solve(matrix, g), rtol=1e-9)


def test_stiff_members_take_their_resets_in_slots(solves):
    doses = hb.Reset(at=[1.0], to=lambda t, y, k: y + k)
    problem = hb.Problem(implicit=lambda t, y, k: -k * CELLS * y**2, y0=CELLS, t_span=(0, 2), args=(1.0,), resets=doses)
    rates = np.geomspace(0.1, 1e6, 9)[:, None]
    ensemble = hb.solve_many(problem, args=rates, rtol=1e-8, atol=1e-16)
    dosed = 1 / (1 / CELLS + rates * CELLS) + rates
    np.testing.assert_allclose(ensemble.y[..., 0], 1 / (1 / dosed + rates * CELLS), rtol=1e-7)
    assert not solves


def test_members_leave_a_branch_that_has_lost_its_stability():
    """The growing mode goes through the mean, which is an auxiliary unknown. Long steps would damp it."""

    def pitchfork(t, y, k):
        return k * ((t - 1) * y.mean() + y.mean() - y - y**3) + 1e-9

    problem = hb.Problem(implicit=pitchfork, y0=np.zeros(40), t_span=(0, 2), args=(1.0,))
    ensemble = hb.solve_many(problem, args=[(1e3,), (1e4,), (1e5,)], rtol=1e-3, atol=1e-4)
    assert ensemble.stats.backend_reason == "members run side by side"
    np.testing.assert_allclose(ensemble.y, 1, rtol=5e-3)


def test_a_member_that_fails_in_its_slot_gets_a_solve(solves):
    problem = hb.Problem(implicit=lambda t, y, k: k * y**2, y0=CELLS, t_span=(0, 1), args=(1.0,))
    with pytest.warns(RuntimeWarning, match="1 of 3 members failed"):
        ensemble = hb.solve_many(problem, args=[(-1.0,), (1.0,), (0.1,)], rtol=1e-8)
    assert ensemble.success.tolist() == [True, False, True] and len(solves) == 1
    np.testing.assert_allclose(ensemble.y[::2, :, 0], 1 / (1 / CELLS - [[-1], [0.1]]), rtol=1e-7)


def test_members_with_full_factors_get_a_solve_each(solves):
    mixing = np.linalg.qr(RANDOM.normal(size=(40, 40)))[0]
    matrix = mixing @ np.diag(-CELLS) @ mixing.T
    problem = hb.Problem(implicit=lambda t, y, k: k * (matrix @ y), y0=CELLS, t_span=(0, 1), args=(1.0,))
    ensemble = hb.solve_many(problem, args=[(1.0,), (2.0,)], rtol=1e-9)
    assert ensemble.stats.backend_reason == "members run one by one" and len(solves) == 2
    np.testing.assert_allclose(ensemble.y[1, :, 0], mixing @ (np.exp(-2 * CELLS) * (CELLS @ mixing)), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"sensitivities": ["k"]}], ids=str)
def test_solves_share_the_threads_and_take_turns_to_call_the_function(options, solves):
    cells, callers = np.linspace(1, 2, 300), []

    def decay(t, y, k):
        return -k * cells * y

    def watched(t, y, k):
        """It cannot be traced, and would notice a second caller."""
        callers.append(threading.get_ident())
        time.sleep(1e-4)
        return 1.0 if callers[-1] == threading.get_ident() else 1 / 0

    problem, rates = hb.Problem(implicit=decay, y0=cells, t_span=(0, 1), args=(1.0,)), np.linspace(1, 2, 8)[:, None]
    options = options or {"events": watched}
    alone, shared = (hb.solve_many(problem, args=rates, rtol=1e-8, threads=n, **options) for n in (1, 2))
    assert shared.success.all() and len(set(solves[8:])) == 2
    np.testing.assert_array_equal(shared.y, alone.y)
    np.testing.assert_allclose(shared.y[..., 0], cells * np.exp(-rates * cells), rtol=1e-7)
