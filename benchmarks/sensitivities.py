"""Forward sensitivities on one core: their cost in time and memory, beside other solvers, and in a whole fit.

The error of a gradient is found for each parameter: the largest error of its sensitivity over the output times and
the components, relative to its largest sensitivity. The worst parameter counts. The part `peers` needs
``pip install casadi pydiffsol``, and a C compiler.
"""

import dataclasses
import functools
import itertools
import warnings

import numpy as np
import psutil
from equal_error import Solver, at_equal_error, at_equal_errors, sweep
from fresh import in_new_process
from memory import peak
from references import kept, marks_of
from sensitive import fitting, published, scalable
from tables import heading, number, power, row
from threadpoolctl import threadpool_limits
from timing import CHEAP_ROUNDS, chosen, duration, geometric_mean, main, spread, times, turn

import hbpc_dask as hb

COUNTS, RTOL, TIGHT = (8, 16, 32, 64), 1e-6, 1e-9
TARGETS, TRIAL = (1e-8, 1e-5), 1e-6
TOLERANCES = 10.0 ** -np.arange(2, 14)
SQUARE = "Brusselator on a square, 5,000"
NEAR = 1e-3
"""A fit has reached the optimum if every parameter is within this fraction of it."""


def gradient_error(gradient, exact):
    """The parameters are on the last axis."""
    if not np.isfinite(gradient).all():
        return np.inf
    others = tuple(range(exact.ndim - 1))
    return float(np.max(np.abs(gradient - exact).max(others) / np.abs(exact).max(others)))


def solve(problem, name=None, **options):
    """With the sensitivities to the parameter of that name, or plain."""
    if name is None:
        return hb.solve(problem, threads=1, progress=False, **options)
    solution = hb.solve(problem, threads=1, progress=False, sensitivities=[name], **options)
    assert solution.stats.sensitivities == "exact", solution.stats.sensitivities
    return solution


def _scalable(problem, name=None, rtol=RTOL):
    return solve(problem, name, rtol=rtol, atol=rtol / 1000, t_eval=np.linspace(*problem.t_span, 11)[1:])


def _with_state(solution):
    """The state, and then its sensitivities, on the last axis."""
    return np.concatenate([solution.y[..., None], solution.sensitivities["c"]], axis=-1)


def _errors(title, problem, solution):
    """Of the gradient and of the state, against a much tighter run. The state's is measured like a sensitivity's."""
    tight = kept(title, [*marks_of(problem), *problem.args], lambda: _with_state(_scalable(problem, "c", TIGHT)))
    return [gradient_error(_with_state(solution)[..., part], tight[..., part]) for part in (np.s_[1:], np.s_[:1])]


def _briefly(problem, name):
    """This compiles."""
    _scalable(dataclasses.replace(problem, t_span=(0, 1e-6)), name)


def _plain_and_with(problem):
    """The seconds without sensitivities and with them, and the last solution."""
    last = {}
    for name in (None, "c"):
        _briefly(problem, name)
    seconds = times({x: lambda x=x: last.update({x: _scalable(problem, x)}) for x in (None, "c")})
    return seconds[None], seconds["c"], last["c"]


def directions():
    """From 1,000 unknowns on, the tight run takes so long that it is made only with the fewest directions."""
    errors = {}
    heading("model, unknowns", f"plain solve, for p = {COUNTS[0]}", *(f"p = {count}" for count in COUNTS))
    for title, make in chosen(scalable.MODELS).items():
        cells, errors[title] = [], dict.fromkeys(COUNTS, "")
        for count in COUNTS:
            plain, seconds, solution = _plain_and_with(problem := make(count))
            cells += [duration(plain)] * (count == COUNTS[0]) + [spread(seconds / plain)]
            if problem.y0.size < 1000 or count == COUNTS[0]:
                errors[title][count] = ", ".join(power(error, 1) for error in _errors(title, problem, solution))
        row(title, *cells)
    heading("the errors of gradient and state", *(f"p = {count}" for count in COUNTS))
    for title, cells in errors.items():
        row(title, *cells.values())


def _peak(count):
    """In MB. No directions mean a plain solve."""
    with threadpool_limits(1):
        _scalable(scalable.MODELS[SQUARE](count or COUNTS[0]), "c" if count else None)
    return peak(psutil.Process())


def memory():
    """This process compiles, so that the compiler's memory does not hide the figures of the new ones."""
    peaks = []
    for count in (0, *COUNTS):
        _briefly(scalable.MODELS[SQUARE](count or COUNTS[0]), "c" if count else None)
        peaks.append(in_new_process(_peak, count))
    heading("the whole process's peak", "plain", *(f"p = {count}" for count in COUNTS), "each further direction")
    further = (peaks[-1] - peaks[-2]) / (COUNTS[-1] - COUNTS[-2])
    row(SQUARE, *(f"{most:.0f} MB" for most in peaks), f"{number(further)} MB")


def _promising(setups, error, count):
    """A peer's best setups, by a trial at one tolerance. Time is taken to grow as the accuracy's sixth root."""
    trials = {name: point for name, run in setups.items() for point in sweep(name, Solver(run, [TRIAL]), error)}
    ranked = sorted(trials, key=lambda name: trials[name].seconds * trials[name].error ** (1 / 6))
    return {name: setups[name] for name in ranked[:count]}


def _beside_peers(name, model):
    from sensitive.peers import cvodes, diffsol, reference

    problem = hb.Problem(implicit=model.rates, y0=model.y0, t_span=(0, model.times[-1]), args=(model.k,))
    marks = [*marks_of(problem), model.k, model.times, model.floor]
    error = functools.partial(gradient_error, exact=kept(f"{name} gradient", marks, lambda: reference(model)))

    def ours(rtol):
        return solve(problem, "k", rtol=rtol, atol=rtol * model.floor, t_eval=model.times).sensitivities["k"]

    count = 2 if model.y0.size > 30 else 4
    sides = {
        peer: _promising(make(model), error, count) for peer, make in {"CVODES": cvodes, "pydiffsol": diffsol}.items()
    }
    return at_equal_errors(TARGETS, {"ours": ours} | sides, error, TOLERANCES)


def peers():
    """The peers choose among setups and values of `atol`, while ours has one. Our tracing is timed."""
    ratios, setups, names = [], {}, ("CVODES", "pydiffsol")
    titles = (f"ratio at {power(target, 1)}" for target in TARGETS)
    heading("model", "states", "directions", f"ours at {power(TARGETS[0], 1)}", *names, *titles)
    for name, make in chosen(published.MODELS).items():
        timed = _beside_peers(name, model := make())
        ratios.append(
            [np.fmin(*(timed[peer, x].seconds for peer in names)) / timed["ours", x].seconds for x in TARGETS]
        )
        setups[name] = [timed[peer, TARGETS[0]].variant for peer in names]
        seconds = (duration(timed[side, TARGETS[0]].seconds) for side in ("ours", *names))
        row(name, model.y0.size, model.k.size, *seconds, *map(spread, ratios[-1]))
    row("geometric mean", *[""] * 5, *map(geometric_mean, zip(*ratios, strict=True)))
    heading(f"the best setup at {power(TARGETS[0], 1)}", *names)
    for name, cells in setups.items():
        row(name, *cells)


def _distance(x, other):
    return float(np.abs(x / other - 1).max())


def _best_fit(fits, optimum):
    """The name of the quickest of those that reach the optimum."""
    reaching = {name: run for name, run in fits.items() if _distance(run()[0].x, optimum) < NEAR}
    return min(reaching, key=lambda name: turn(reaching[name]))


def _quick_integrators():
    """Those of SciPy's that take at most twice as long as the best, for one solve of equal error."""
    exact = fitting.restart_loop("odeint", fitting.TRUTH, 1e-12)
    loops = {name: functools.partial(fitting.restart_loop, name, fitting.TRUTH) for name in fitting.INTEGRATORS}
    timed = at_equal_error(1e-5, loops, lambda y: _distance(y, exact), 10.0 ** -np.arange(3, 10))
    seconds = {name: np.median(each.seconds) for name, each in timed.items()}
    heading("one solve to 1e-5", "time")
    for name, each in timed.items():
        row(name, duration(each.seconds))
    return [name for name, each in seconds.items() if each <= 2 * np.nanmin([*seconds.values()])]


def fit():
    """Each side runs at the tolerance, and SciPy at the `diff_step`, that reach the optimum soonest."""
    optimum, tolerances = fitting.optimum(), [10.0**-k for k in range(2, 9)]
    theirs = {
        f"{name}, rtol {rtol:g}, diff_step {step:g}": functools.partial(fitting.by_differences, name, rtol, step)
        for name, rtol, step in itertools.product(_quick_integrators(), tolerances, (1e-2, 1e-3, 1e-4, 1e-6, 1e-8))
    }
    ours = {f"ours, rtol {rtol:g}": functools.partial(fitting.by_sensitivities, solve, rtol) for rtol in tolerances}
    best = {name: fits[name] for fits in (theirs, ours) for name in [_best_fit(fits, optimum)]}
    seconds = times(best, CHEAP_ROUNDS)
    heading("", "solves", "time", "from the optimum")
    for name, run in best.items():
        result, solves = run()
        row(name, solves, duration(seconds[name]), power(_distance(result.x, optimum)))
    row("the time with differences over ours", "", spread(np.divide(*seconds.values())), "")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rtol=")
    with threadpool_limits(1):
        main([directions, memory, peers, fit], __doc__)
