"""Ensembles of small stiff systems, beside numbalsoda in a compiled loop and diffrax under vmap.

Each of a problem's parameters is spread over a factor of four. An ensemble's error is the root mean square, over a
sample of members, of the largest error at the end relative to atol/rtol + |y|. The reference is SciPy's LSODA.
"""

import functools
import itertools
import subprocess
import sys
import time
from typing import NamedTuple

import memory
import numpy as np
import psutil
import sympy
from clusters import CLUSTERS
from scipy.integrate import solve_ivp
from timing import best_times, main, seconds_at, show

import hbpc_dask as hb

MEMBERS, SAMPLE, ERRORS = 10_000, 12, (1e-6, 1e-9)
TOLERANCES = 10.0 ** -np.arange(3, 13.1, 0.5)
PLAIN_HIRES = hb.catalog.hires().implicit


class Model(NamedTuple):
    function: object
    y0: list
    end: float
    parameters: tuple
    floor: float

    @property
    def problem(self):
        return hb.Problem(implicit=self.function, y0=self.y0, t_span=(0, self.end), args=self.parameters)

    def rows(self, count=MEMBERS):
        return np.array(self.parameters) * 2 ** np.random.default_rng(0).uniform(-1, 1, (count, len(self.parameters)))


def robertson(t, y, a, b, c):
    first, third = b * y[1] * y[2] - a * y[0], c * y[1] ** 2
    return [first, -first - third, third]


def hires(t, y, source, binding):
    plain, extra = PLAIN_HIRES(t, y), (binding - 280) * y[5] * y[7]
    return [plain[0] + source - 0.0007, *plain[1:5], plain[5] - extra, plain[6] + extra, plain[7] - extra]


def van_der_pol(t, y, eps):
    return [y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / eps]


def oregonator(t, y, s, q, w):
    return [s * (y[1] + y[0] * (1 - q * y[0] - y[1])), (y[2] - (1 + y[0]) * y[1]) / s, w * (y[0] - y[2])]


def enzyme(t, y, on, off, turnover):
    bound, made = on * y[0] * y[1] - off * y[2], turnover * y[2]
    return [-bound, made - bound, bound - made, made]


def d4(t, y, a, b, c):
    """DETEST's D4."""
    first, second = a * y[0] + b * y[0] * y[2], c * y[1] * y[2]
    return [-first, -second, -first - second]


MODELS = {
    "robertson": Model(robertson, [1, 0, 0], 1e5, (0.04, 1e4, 3e7), 1e-6),
    "hires": Model(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, (0.0007, 280.0), 1e-4),
    "van_der_pol": Model(van_der_pol, [2, 0], 2, (1e-4,), 1),
    "oregonator": Model(oregonator, [1, 2, 3], 100, (77.27, 8.375e-6, 0.161), 1e-2),
    "enzyme": Model(enzyme, [1, 0.01, 0, 0], 30, (1e4, 1e3, 2.0), 1e-4),
    "d4": Model(d4, [1, 1, 0], 50, (0.013, 1000.0, 2500.0), 1e-4),
}


def ours(model):
    problem = model.problem
    return lambda rows, rtol, **where: hb.solve_many(
        problem, args=rows, rtol=rtol, atol=rtol * model.floor, progress=False, **{"threads": 1} | where
    ).y[..., 0]


def compiled_lsoda(model):
    import numba
    import numbalsoda

    y, p = sympy.symbols(f"y:{len(model.y0)}"), sympy.symbols(f"p:{len(model.parameters)}")
    shared, rates = sympy.cse(model.function(0.0, np.array(y), *p))
    lines = [f"{name} = {source}[{i}]" for source, names in (("y", y), ("p", p)) for i, name in enumerate(names)]
    lines += [f"{name} = {value}" for name, value in shared] + [f"out[{i}] = {rate}" for i, rate in enumerate(rates)]
    exec("def rates(t, y, out, p):\n    " + "\n    ".join(lines), names := {})
    function, lsoda = numba.cfunc(numbalsoda.lsoda_sig)(names["rates"]), numbalsoda.lsoda

    @numba.njit
    def loop(address, y0, span, rows, rtol, atol):
        ends = np.empty((len(rows), len(y0)))
        for k in range(len(rows)):
            states, success = lsoda(address, y0, span, data=rows[k], rtol=rtol, atol=atol, mxstep=10**6)
            ends[k] = states[-1] + (0.0 if success else np.nan)
        return ends

    start = np.array(model.y0, float), np.array([0.0, model.end])
    return lambda rows, rtol: loop(function.address, *start, rows, rtol, rtol * model.floor)


def under_vmap(model):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, row: jax.numpy.stack(model.function(t, y, *row)))

    def one(row, rtol):
        control = diffrax.PIDController(rtol, rtol * model.floor, pcoeff=0.4, icoeff=0.3)
        problem = term, diffrax.Kvaerno5(), 0.0, model.end, None, jax.numpy.array(model.y0, float), row
        return diffrax.diffeqsolve(*problem, stepsize_controller=control, max_steps=10**5, throw=False).ys[-1]

    many = jax.jit(jax.vmap(one, (0, None)))
    return lambda rows, rtol: np.asarray(many(rows, rtol))


@functools.cache
def reference(name):
    model = MODELS[name]
    options = {"method": "LSODA", "rtol": 3e-14, "atol": 3e-14 * model.floor}
    return np.array([solve_ivp(model.function, (0, model.end), model.y0, args=row, **options).y[:, -1]
                     for row in model.rows(SAMPLE)])  # fmt: skip


def member_seconds(name, solver, count=MEMBERS, errors=ERRORS):
    """At each error: the sample finds the two tolerances around it, and the whole ensemble is timed at those."""
    model, exact, found = MODELS[name], reference(name), []
    for rtol in TOLERANCES.tolist():
        error = np.abs(solver(model.rows(SAMPLE), rtol) - exact) / (model.floor + np.abs(exact))
        found.append((rtol, np.nan_to_num(np.sqrt(np.mean(error.max(axis=1) ** 2)), nan=np.inf)))
        if found[-1][1] < min(errors):
            break
    rows, seconds = model.rows(count), []
    solver(rows, 1e-3)  # jax compiles for each number of members.
    for target in errors:
        first = next((k for k, (_, error) in enumerate(found) if error < target), len(found) - 1)
        runs = {error: functools.partial(solver, rows, rtol) for rtol, error in found[max(first - 1, 0) : first + 1]}
        seconds.append(seconds_at(list(best_times(runs, 1).items()), target) / count)
    return np.array(seconds)


def beside(peer, **options):
    ratios = []
    for name, model in MODELS.items():
        own, other = (member_seconds(name, make(model), **options) for make in (ours, peer))
        ratios.append(other / own)
        print(f"{name:12}", *(f"{1e6 * s:7.1f} µs {r:6.2f}×" for s, r in zip(own, ratios[-1], strict=True)), flush=True)
    for error, ratio in zip(ERRORS, np.exp(np.log(ratios).mean(axis=0)), strict=False):
        show(f"its time over ours at {error:g}", ratio, "geometric mean")


def numbalsoda():
    beside(compiled_lsoda)


def diffrax():
    """With fewer members, as it takes long. Run it under ``taskset -c 0``."""
    beside(under_vmap, count=200, errors=ERRORS[:1])


def slots():
    """A `solve` has its levels in the slots. What it costs beyond its integration is taken off."""
    for name, model in MODELS.items():
        rows, options = model.rows(200), {"rtol": 1e-9, "atol": 1e-9 * model.floor}
        state = functools.partial(hb.Problem, implicit=model.function, y0=model.y0)

        def singly(end, rows=rows, state=state, options=options):
            return [hb.solve(state(args=row, t_span=(0, end)), t_eval=[end], **options) for row in rows.tolist()]

        ways = {end: functools.partial(singly, end) for end in (model.end, 1e-30)}
        seconds = best_times(ways | {"members": functools.partial(ours(model), model.rows(2000), 1e-9)})
        show(name, 10 * (seconds[model.end] - seconds[1e-30]) / seconds["members"], "members against levels")


GROUPS, CELLS = 16, 50
AGES = np.arange(GROUPS)
CONTACTS = 0.3 + 3 * np.exp(-abs(AGES[:, None] - AGES) / 2) + np.random.default_rng(1).uniform(0, 0.5, (GROUPS, GROUPS))
CONTACTS /= np.abs(np.linalg.eigvals(CONTACTS)).max()
POPULATION = np.linspace(1.4, 0.6, GROUPS) / GROUPS


def seir(t, y, transmission, onset, recovery):
    susceptible, exposed, infectious, _ = y.reshape(4, GROUPS)
    new = transmission * susceptible * (CONTACTS @ (infectious / POPULATION))
    return np.concatenate([-new, new - onset * exposed, onset * exposed - recovery * infectious, recovery * infectious])


def seir_start(random):
    infectious = POPULATION * 1e-4 * 2 ** random.uniform(-1, 1, GROUPS)
    return np.concatenate([POPULATION - infectious, np.zeros(GROUPS), infectious, np.zeros(GROUPS)])


def brusselator(t, y, a, b, diffusion):
    u, v = y.reshape(2, CELLS)
    u_xx, v_xx = (np.diff(np.concatenate([[x], w, [x]]), 2) * (CELLS + 1) ** 2 for w, x in ((u, 1), (v, 3)))
    return np.concatenate([a + u * u * v - (b + 1) * u + diffusion * u_xx, b * u - u * u * v + diffusion * v_xx])


def brusselator_start(random):
    wave = np.sin(2 * np.pi * np.arange(1, CELLS + 1) / (CELLS + 1))
    return np.concatenate([1 + random.uniform(0.5, 1) * wave, np.full(CELLS, 3.0)])


LARGER = {
    "seir": Model(seir, seir_start, 200, (0.5, 0.25, 0.15), 1e-4),
    "brusselator": Model(brusselator, brusselator_start, 10, (1, 3, 0.02), 1),
}
"""Their `y0` draws a member's start."""


LONGEST_MEMBER_SECONDS = 0.1
"""A solver gets no finer tolerance once a member has taken it so long."""


def _larger(model, count, outputs):
    """Ways to solve so many members at a tolerance: ours, and a loop round each of SciPy's solvers."""
    random, span = np.random.default_rng(0), (0, model.end)
    rows, starts = model.rows(count), np.array([model.y0(random) for _ in range(count)])
    problem, times = model._replace(y0=starts[0]).problem, np.linspace(*span, outputs + 1)[1:]

    def many(first, rtol, threads=1):
        options = {"rtol": rtol, "atol": rtol * model.floor, "t_eval": times, "threads": threads, "progress": False}
        return hb.solve_many(problem, args=rows[:first], y0=starts[:first], **options).y

    def loop(method, first, rtol):
        options = {"method": method, "rtol": rtol, "atol": rtol * model.floor, "t_eval": times}
        members = zip(starts[:first], rows[:first].tolist(), strict=True)
        return np.array([solve_ivp(model.function, span, y0, args=row, **options).y for y0, row in members])

    return {"ours": many} | {x: functools.partial(loop, x) for x in ("LSODA", "RK45", "DOP853", "BDF", "Radau")}


@np.errstate(all="ignore")  # An explicit method overflows in the steps that it rejects.
def larger(count=300, errors=(1e-4, 1e-6, 1e-9)):
    """Members of 64 and 100 unknowns, with their ends and with 20 outputs. SciPy's loops are timed on the sample."""
    for (name, model), outputs in itertools.product(LARGER.items(), (1, 20)):
        ways = _larger(model, count, outputs)
        exact, found = ways["DOP853"](SAMPLE, 3e-14), {solver: [] for solver in ways}
        for rtol, (solver, way) in itertools.product(TOLERANCES[::2].tolist(), ways.items()):
            reached, took = found[solver][-1] if found[solver] else (np.inf, 0.0)
            if reached > min(errors) and took < LONGEST_MEMBER_SECONDS:
                error = np.abs(way(SAMPLE, rtol) - exact) / (model.floor + np.abs(exact))
                first = count if solver == "ours" else SAMPLE
                seconds = best_times({solver: functools.partial(way, first, rtol)}, 2)[solver] / first
                found[solver].append((np.sqrt(np.mean(error.max(axis=(1, 2)) ** 2)), seconds))
        for error in errors:
            seconds = {solver: seconds_at(runs, error) for solver, runs in found.items()}
            own = seconds.pop("ours")
            best = min(seconds, key=lambda solver: np.nan_to_num(seconds[solver], nan=np.inf))
            note = f"{1e3 * own:.2f} ms a member, and {1e3 * seconds[best]:.2f} with {best}"
            show(f"{name}, {outputs} outputs, at {error:g}", seconds[best] / own, note)
        seconds = best_times({n: functools.partial(ways["ours"], count, 1e-8, n) for n in (1, 2)}, 2)
        show(f"{name}, {outputs} outputs, two threads", seconds[1] / seconds[2], "against one")


def two_cores():
    run = functools.partial(ours(model := MODELS["hires"]), rtol=1e-9)
    run(model.rows(100))
    rows = model.rows(int(12 * MEMBERS / best_times({1: lambda: run(model.rows())}, 1)[1]))
    seconds = best_times({count: functools.partial(run, rows, threads=count) for count in (1, 2)}, 1)
    with CLUSTERS["stock"](2) as client:
        run(rows[:100], client=client)
        seconds |= best_times({"workers": functools.partial(run, rows, client=client, threads=None)}, 1)
    show("two threads", seconds[1] / seconds[2], f"{len(rows):,} members in {seconds[1]:.3g} s on one core")
    show("two stock workers", seconds[1] / seconds["workers"], "the same")


def _grown(count):
    """The seconds, and the MB by which the peak exceeds the rows and the result."""
    rows, problem = MODELS["d4"].rows(count), MODELS["d4"].problem
    hb.solve_many(problem, args=rows[:1000])
    before, started = psutil.Process().memory_info().rss, time.perf_counter()
    ensemble = hb.solve_many(problem, args=rows, progress=False)
    seconds, peak = time.perf_counter() - started, 2**20 * memory.peak(psutil.Process())
    arrays = ensemble.y, ensemble.success, ensemble.stats.n_steps, ensemble.stats.n_rejected
    print(seconds, (peak - before - sum(a.nbytes for a in arrays) - sys.getsizeof(ensemble.messages)) / 1e6)


def million():
    commands = ([sys.executable, "-c", f"import ensembles; ensembles._grown({count})"] for count in (10**5, 10**6))
    (few, little), (many, more) = (map(float, subprocess.check_output(c, cwd=sys.path[0]).split()) for c in commands)
    show("a million members against 100,000", many / few, f"{many:.3g} s; {little:.0f} and {more:.0f} MB beyond output")


if __name__ == "__main__":
    main([numbalsoda, diffrax, slots, larger, two_cores, million], __doc__)
