"""Forward sensitivities on one core: their cost in time and memory, beside other solvers, and in a whole fit.

The error of a gradient is found for each parameter: the largest error of its sensitivity over the output times and
the components, relative to its largest sensitivity. The worst parameter counts. The part `peers` needs
``pip install casadi pydiffsol``, and a C compiler.
"""

import dataclasses
import functools
import itertools
import subprocess
import sys
import warnings

import numpy as np
import psutil
from memory import peak
from sensitive import fitting, published, scalable
from threadpoolctl import threadpool_limits
from timing import at_equal_error, best_times, main, show

import hbpc_dask as hb

COUNTS, RTOL, TIGHT = (8, 16, 32, 64), 1e-6, 1e-9
TARGETS, TRIAL = (1e-8, 1e-5), 1e-6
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


def _errors(problem, solution):
    """Against a much tighter run. That of the state is relative to its largest value, like a sensitivity's."""
    tight = _scalable(problem, "c", TIGHT)
    gradient = gradient_error(solution.sensitivities["c"], tight.sensitivities["c"])
    state = gradient_error(solution.y[..., None], tight.y[..., None])
    return f"; errors {gradient:.1e} in the gradient and {state:.1e} in the state"


def _timed(problem, name, repeats):
    """The least seconds, and the solution. A brief run compiles first."""
    _scalable(dataclasses.replace(problem, t_span=(0, 1e-6)), name)
    solutions = []
    return best_times({name: lambda: solutions.append(_scalable(problem, name))}, repeats)[name], solutions[-1]


def directions():
    """From 1,000 unknowns on, the tight run takes so long that it is made only with the fewest directions."""
    for (title, make), count in itertools.product(scalable.MODELS.items(), COUNTS):
        problem = make(count)
        small = problem.y0.size < 1000
        base, plain = _timed(problem, None, 10 if small else 3)
        seconds, solution = _timed(problem, "c", 5 if small else 1)
        detail = f"1 + p/3 is {1 + count / 3:.3g}; {1e3 * seconds:.4g} ms in {solution.stats.n_steps} steps, "
        detail += f"plain {1e3 * base:.3g} ms in {plain.stats.n_steps}"
        detail += _errors(problem, solution) if small or count == COUNTS[0] else ""
        show(f"{title} unknowns, p = {count}", seconds / base, detail)


def _peak(count):
    """Print the peak and the size of the result, in MB. No directions mean a plain solve."""
    problem = scalable.MODELS["Brusselator on a square, 5,000"](count or COUNTS[0])
    with threadpool_limits(1):
        solution = _scalable(problem, "c" if count else None)
    print(peak(psutil.Process()), solution.y.nbytes * (1 + count) / 2**20)


def memory():
    """Each figure is from the second of two fresh processes, so that the compiler's memory does not hide it."""

    def measured(count):
        command = [sys.executable, "-c", f"import sensitivities; sensitivities._peak({count})"]
        outputs = [subprocess.check_output(command, cwd=sys.path[0]) for _ in range(2)]
        return map(float, outputs[-1].split())

    plain, _ = measured(0)
    show("5,000 unknowns on a square, plain", plain, "the whole process", unit=" MB")
    for count in COUNTS:
        most, result = measured(count)
        detail = f"{(most - plain) / count:.2g} MB more for each direction; the result takes {result:.3g} MB"
        show(f"5,000 unknowns on a square, p = {count}", most, detail, unit=" MB")


def _or_nan(run, failure):
    def safely(rtol):
        try:
            return run(rtol)
        except failure:
            return np.nan

    return safely


def _promising(setups, error, count, repeats):
    """A peer's best setups, by a trial at one tolerance. Time is taken to grow as the accuracy's sixth root."""
    setups, errors = {name: _or_nan(run, RuntimeError) for name, run in setups.items()}, {}
    seconds = best_times(
        {name: lambda name=name: errors.update({name: error(setups[name](TRIAL))}) for name in setups}, 1
    )
    quick = {name: functools.partial(run, TRIAL) for name, run in setups.items() if seconds[name] < 1}
    seconds |= best_times(quick, repeats)
    ranked = sorted(setups, key=lambda name: seconds[name] * errors[name] ** (1 / 6))
    return {name: setups[name] for name in ranked[:count]}


def _ours(model):
    problem = hb.Problem(implicit=model.rates, y0=model.y0, t_span=(0, model.times[-1]), args=(model.k,))

    def run(rtol):
        return solve(problem, "k", rtol=rtol, atol=rtol * model.floor, t_eval=model.times).sensitivities["k"]

    run(TRIAL)
    return _or_nan(run, hb.IntegrationError)


def _quickest(seconds, peer):
    """That solver's least time, and its words in the table."""
    reached = [(each, setup) for (name, setup), each in seconds.items() if name == peer and np.isfinite(each)]
    if not reached:
        return np.nan, f"{peer} does not reach it"
    least, setup = min(reached)
    return least, f"{peer} {1e3 * least:.4g} ms" + (f" [{setup}]" if setup else "")


def peers():
    """The peers choose among setups and values of `atol`, while ours has one. Our tracing is timed."""
    from sensitive.peers import cvodes, diffsol, reference

    ratios = {target: {} for target in TARGETS}
    for name, make in published.MODELS.items():
        model = make()
        kept, repeats = (2, 1) if model.y0.size > 30 else (4, 2)
        error = functools.partial(gradient_error, exact=reference(model))
        rivals = {("ours", ""): _ours(model)}
        for peer, setups in {"CVODES": cvodes(model), "pydiffsol": diffsol(model)}.items():
            rivals |= {(peer, setup): run for setup, run in _promising(setups, error, kept, repeats).items()}
        for target in TARGETS:
            tolerances = [10.0**power for power in range(round(np.log10(target)) + 3, -14, -1)]
            seconds = at_equal_error(target, rivals, error, tolerances, repeats)
            (own, *theirs), words = zip(*(_quickest(seconds, n) for n in ("ours", "CVODES", "pydiffsol")), strict=True)
            ratios[target][name] = np.fmin.reduce(theirs) / own
            title = f"{name}, {model.y0.size} states and {model.k.size} constants, at {target:g}"
            show(title, ratios[target][name], "; ".join(words))
    for target, by_model in ratios.items():
        missing = [name for name, ratio in by_model.items() if np.isnan(ratio)]
        detail = "the better peer's time over ours" + (f", WITHOUT {', '.join(missing)}" if missing else "")
        show(f"geometric mean at {target:g}", np.exp(np.nanmean(np.log([*by_model.values()]))), detail)


def _distance(x, other):
    return float(np.abs(x / other - 1).max())


def _best_fit(fits, optimum):
    """The name of the quickest of those that reach the optimum."""
    reaching = {name: run for name, run in fits.items() if _distance(run()[0].x, optimum) < NEAR}
    seconds = best_times(reaching, 1)
    return min(seconds, key=seconds.get)


def _quick_integrators():
    """Those of SciPy's that take at most twice as long as the best, for one solve of equal error."""
    exact = fitting.restart_loop("odeint", fitting.TRUTH, 1e-12)
    loops = {name: functools.partial(fitting.restart_loop, name, fitting.TRUTH) for name in fitting.INTEGRATORS}
    seconds = at_equal_error(1e-5, loops, lambda y: _distance(y, exact), 10.0 ** -np.arange(3, 10), repeats=1)
    print("one solve to 1e-5:", ", ".join(f"{name} {1e3 * each:.3g} ms" for name, each in seconds.items()))
    return [name for name, each in seconds.items() if each <= 2 * np.nanmin([*seconds.values()])]


def fit():
    """Each side runs at the tolerance, and SciPy at the `diff_step`, that reach the optimum soonest."""
    optimum, tolerances = fitting.optimum(), [10.0**-power for power in range(2, 9)]
    theirs = {
        f"{name}, rtol {rtol:g}, diff_step {step:g}": functools.partial(fitting.by_differences, name, rtol, step)
        for name, rtol, step in itertools.product(_quick_integrators(), tolerances, (1e-2, 1e-3, 1e-4, 1e-6, 1e-8))
    }
    ours = {f"ours, rtol {rtol:g}": functools.partial(fitting.by_sensitivities, solve, rtol) for rtol in tolerances}
    chosen = {name: fits[name] for fits in (theirs, ours) for name in [_best_fit(fits, optimum)]}
    seconds, ends = best_times(chosen, 5), []
    for name, run in chosen.items():
        result, solves = run()
        ends.append(result.x)
        detail = f"{solves} solves for {result.nfev} residuals and {result.njev} Jacobians"
        show(name, 1e3 * seconds[name], f"{detail}; {_distance(result.x, optimum):.1e} from the optimum", unit=" ms")
    detail = f"the parameters that they find differ by at most {_distance(*ends):.1e} of their values"
    show("the fit's time with differences over ours", np.divide(*seconds.values()), detail)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rtol=")
    with threadpool_limits(1):
        main([directions, memory, peers, fit], __doc__)
