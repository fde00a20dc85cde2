"""Ensembles of small stiff systems, beside numbalsoda in a compiled loop and diffrax under vmap.

Each of a problem's parameters is spread over a factor of four. An ensemble's error is the root mean square, over a
sample of members, of the largest error at the end relative to atol/rtol + |y|. The reference is SciPy's LSODA.
"""

import functools
import sys
from typing import NamedTuple

import memory
import numpy as np
import psutil
import sympy
from clusters import CLUSTERS
from equal_error import Solver, at_equal_errors
from fresh import in_new_process
from references import kept, marks_of
from scipy.integrate import solve_ivp
from tables import heading, power, row
from timing import chosen, duration, geometric_mean, in_rounds, main, once, spread, times, warm_times

import hbpc_dask as hb

MEMBERS, SAMPLE, ERRORS = 10_000, 12, (1e-6, 1e-9)
TOLERANCES = 10.0 ** -np.arange(3, 13.1, 0.5)
LOOPED, MAPPED = 1000, 200
"""numbalsoda's loop costs the same for each member, and is timed on so many. diffrax takes long, and gets fewer."""
FINEST = 3e-14
TWO_CORE_SECONDS = 12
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
    term = diffrax.ODETerm(lambda t, y, args: jax.numpy.stack(model.function(t, y, *args)))

    def one(args, rtol):
        control = diffrax.PIDController(rtol, rtol * model.floor, pcoeff=0.4, icoeff=0.3)
        problem = term, diffrax.Kvaerno5(), 0.0, model.end, None, jax.numpy.array(model.y0, float), args
        return diffrax.diffeqsolve(*problem, stepsize_controller=control, max_steps=10**5, throw=False).ys[-1]

    many = jax.jit(jax.vmap(one, (0, None)))
    return lambda rows, rtol: np.asarray(many(rows, rtol))


def reference(name):
    model = MODELS[name]
    rows, options = model.rows(SAMPLE), {"method": "LSODA", "rtol": FINEST, "atol": FINEST * model.floor}

    def compute():
        return [solve_ivp(model.function, (0, model.end), model.y0, args=args, **options).y[:, -1] for args in rows]

    return kept(f"{name} members", [*marks_of(model.problem), rows, model.floor], compute)


def error_against(exact, floor):
    """The members are on the first axis, and those beyond the sample are ignored."""

    def error(states):
        errors = np.abs(states[: len(exact)] - exact) / (floor + np.abs(exact))
        return np.sqrt(np.mean(errors.reshape(len(exact), -1).max(axis=1) ** 2))

    return error


def beside(counts, errors):
    """`counts` has the members on which we and the peer are timed. The sample finds the tolerances."""
    peer, ratios = list(counts)[1], []
    heading(
        "problem", *(x for error in errors for x in (f"a member at {power(error, 1)}", "the peer's time over ours"))
    )
    for name, model in chosen(MODELS).items():
        sides, cells = {}, []
        for make, count in counts.items():
            run, rows = make(model), model.rows(count)
            run(rows, TOLERANCES[0].item())  # jax compiles for each number of members.
            sample = functools.partial(run, rows[:SAMPLE])
            sides[make.__name__] = Solver(sample, whole=functools.partial(run, rows))
        timed = at_equal_errors(errors, sides, error_against(reference(name), model.floor), TOLERANCES, beyond=1)
        ratios.append([])
        for error in errors:
            own, other = (timed[make.__name__, error].seconds / counts[make] for make in (ours, peer))
            ratios[-1].append(other / own)
            cells += [spread(1e6 * own, "µs"), spread(other / own)]
        row(f"`{name}`", *cells)
    row("geometric mean", *(x for column in zip(*ratios, strict=True) for x in ("", geometric_mean(column))))


def numbalsoda():
    beside({ours: MEMBERS, compiled_lsoda: LOOPED}, ERRORS)


def diffrax():
    """It would use every core, so the process keeps to one meanwhile."""
    cores = (process := psutil.Process()).cpu_affinity()
    process.cpu_affinity(cores[:1])
    try:
        beside({ours: MAPPED, under_vmap: MAPPED}, ERRORS[:1])
    finally:
        process.cpu_affinity(cores)


def slots():
    """A `solve` has its levels in the slots. What it costs beyond its integration is taken off."""
    heading("problem", "members in the slots, against one member's levels")
    for name, model in chosen(MODELS).items():
        rows, options = model.rows(200), {"rtol": 1e-9, "atol": 1e-9 * model.floor}
        state = functools.partial(hb.Problem, implicit=model.function, y0=model.y0)

        def singly(end, rows=rows, state=state, options=options):
            return [hb.solve(state(args=args, t_span=(0, end)), t_eval=[end], **options) for args in rows.tolist()]

        ways = {end: functools.partial(singly, end) for end in (model.end, 1e-30)}
        seconds = warm_times(ways | {"members": functools.partial(ours(model), model.rows(2000), 1e-9)})
        row(f"`{name}`", spread(10 * (seconds[model.end] - seconds[1e-30]) / seconds["members"]))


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


LARGER_ROWS = {
    "an epidemic of 64 unknowns, with dense contacts": ("seir", 1),
    "the same with 20 outputs": ("seir", 20),
    "a stiff Brusselator of 100 unknowns": ("brusselator", 1),
}
"""The model, and its number of outputs."""


def _larger(model, count, outputs):
    """Ways to solve so many members at a tolerance: ours, and a loop round each of SciPy's solvers."""
    random, span = np.random.default_rng(0), (0, model.end)
    rows, starts = model.rows(count), np.array([model.y0(random) for _ in range(count)])
    problem, t_eval = model._replace(y0=starts[0]).problem, np.linspace(*span, outputs + 1)[1:]

    def many(first, rtol, threads=1):
        options = {"rtol": rtol, "atol": rtol * model.floor, "t_eval": t_eval, "threads": threads, "progress": False}
        return hb.solve_many(problem, args=rows[:first], y0=starts[:first], **options).y

    def loop(method, first, rtol):
        options = {"method": method, "rtol": rtol, "atol": rtol * model.floor, "t_eval": t_eval}
        members = zip(starts[:first], rows[:first].tolist(), strict=True)
        return np.array([solve_ivp(model.function, span, y0, args=args, **options).y for y0, args in members])

    return {"ours": many} | {x: functools.partial(loop, x) for x in ("LSODA", "RK45", "DOP853", "BDF", "Radau")}


@np.errstate(all="ignore")  # An explicit method overflows in the steps that it rejects.
def larger(count=300, errors=(1e-4, 1e-6, 1e-9)):
    """Members of 64 and 100 unknowns. SciPy's loops are timed on the sample."""
    titles = "two threads against one", f"a member at {power(errors[1], 1)}", "SciPy's best"
    heading("members", *(power(error, 1) for error in errors), *titles)
    for title, (name, outputs) in chosen(LARGER_ROWS).items():
        ways = _larger(model := LARGER[name], count, outputs)
        marks = marks_of(model._replace(y0=model.y0(np.random.default_rng(0))).problem)
        exact = kept(
            f"{name} {outputs}", [*marks, model.rows(SAMPLE)], functools.partial(ways["DOP853"], SAMPLE, FINEST)
        )
        samples = {solver: functools.partial(way, SAMPLE) for solver, way in ways.items()}
        whole = functools.partial(ways["ours"], count)
        whole(TOLERANCES[0].item())
        sides = {"ours": Solver(samples.pop("ours"), whole=whole), "SciPy": samples}
        timed = at_equal_errors(errors, sides, error_against(exact, model.floor), TOLERANCES[::2], beyond=1)
        own = {error: timed["ours", error].seconds / count for error in errors}
        ratios = [spread(timed["SciPy", error].seconds / SAMPLE / own[error]) for error in errors]
        one, two = warm_times({threads: functools.partial(whole, 1e-8, threads) for threads in (1, 2)}).values()
        best = ", ".join(dict.fromkeys(timed["SciPy", error].variant for error in errors))
        row(title, *ratios, spread(one / two), duration(own[errors[1]]), best)


def two_cores():
    run = functools.partial(ours(model := MODELS["hires"]), rtol=1e-9)
    run(model.rows(100))
    rows = model.rows(int(TWO_CORE_SECONDS * MEMBERS / once(lambda: run(model.rows()))[0]))
    with CLUSTERS["stock"](2) as client:
        run(rows[:100], client=client)
        ways = {count: functools.partial(run, rows, threads=count) for count in (1, 2)}
        seconds = times(ways | {"workers": functools.partial(run, rows, client=client, threads=None)})
    heading("comparison", "figure")
    row(f"{len(rows):,} members on one thread", duration(seconds[1]))
    row("two threads against one", spread(seconds[1] / seconds[2], digits=3))
    row("two stock Dask workers, likewise", spread(seconds[1] / seconds["workers"], digits=3))


def _grown(count):
    """The seconds, and the MB by which the peak exceeds the rows and the result."""
    rows, problem = MODELS["d4"].rows(count), MODELS["d4"].problem
    hb.solve_many(problem, args=rows[:1000])
    before = psutil.Process().memory_info().rss
    seconds, ensemble = once(lambda: hb.solve_many(problem, args=rows, progress=False))
    peak = 2**20 * memory.peak(psutil.Process())
    arrays = ensemble.y, ensemble.success, ensemble.stats.n_steps, ensemble.stats.n_rejected
    return seconds, (peak - before - sum(a.nbytes for a in arrays) - sys.getsizeof(ensemble.messages)) / 1e6


def million():
    ways = {count: functools.partial(in_new_process, _grown, count) for count in (10**5, 10**6)}
    (few, little), (many, more) = in_rounds(ways).values()
    heading("comparison", "figure")
    row("the time of a million members, over that of 100,000", spread(many / few))
    row(
        "MB beyond the rows and the result, for 100,000 and a million",
        f"{np.median(little):.0f} and {np.median(more):.0f}",
    )


if __name__ == "__main__":
    main([numbalsoda, diffrax, slots, larger, two_cores, million], __doc__)
