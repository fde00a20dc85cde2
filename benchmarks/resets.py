"""Resets on one core, beside a restart loop round SciPy's solvers and beside pydiffsol (``pip install pydiffsol``).

The error is the largest at the end, relative to 1 + |y|. The reference is the restart loop at its finest tolerance.
SciPy's implicit solvers get the exact Jacobian, and the loop keeps nothing that it does not need.
"""

import dataclasses
import functools
import runpy
import warnings
from pathlib import Path

import memory
import numpy as np
import psutil
import sympy
from ensembles import MODELS, error_against
from equal_error import Solver, at_equal_error
from fresh import in_new_process
from references import kept, marks_of
from scipy.integrate import solve_ivp
from tables import heading, number, row
from timing import chosen, duration, geometric_mean, in_rounds, main, once, spread, warm_times

import hbpc_dask as hb

DOSING = runpy.run_path(str(Path(__file__).parents[1] / "problems" / "dosing.py"))
ERROR, FINEST, TOLERANCES = 1e-8, 2.3e-14, (10.0 ** -np.arange(4, 13.6)).tolist()
LOOP_TOLERANCES = TOLERANCES[2:]
"""The restart loop takes seconds, and rougher runs of it end far above the error."""
MEMBERS, SAMPLE, PERIOD = 5000, 12, 44.8124


def izhikevich(t, y):
    """A regularly spiking neuron (Izhikevich, 2003)."""
    return [0.04 * y[0] ** 2 + 5 * y[0] + 150 - y[1], 0.02 * (0.2 * y[0] - y[1])]


def neuron(spikes=1000):
    spike = hb.Reset(to=lambda t, y: [-65, y[1] + 8], when=lambda t, y: y[0] - 30, direction=1)
    return hb.Problem(implicit=izhikevich, y0=[-65, 0.5], t_span=(0, (spikes + 0.5) * PERIOD), resets=[spike])


def patient(doses=100):
    """With doses alone."""
    problem = DOSING["problem"](doses=doses)
    return dataclasses.replace(problem, resets=problem.resets[:1])


def population(count=MEMBERS):
    """Each has its own clearance and dose, and takes each of seven doses up to six hours late."""
    rng = np.random.default_rng(0)
    draws = rng.uniform(-1, 1, (count, 9))
    times = 24 * np.arange(7) + 3 * (1 + draws[:, 2:])
    return list(zip((0.08 * 2 ** draws[:, 0]).tolist(), (100 * 1.5 ** draws[:, 1]).tolist(), times, strict=True))


IN_DIFFSL = {
    "neuron": """
        u_i { v = -65, w = 0.5 }
        F_i { 0.04 * v * v + 5 * v + 150 - w, 0.02 * (0.2 * v - w) }
        stop_i { v - 30 }
        reset_i { -65, w + 8 }""",
    "patient": """
        u_i { depot = 100, plasma = 0, tissue = 0, target = 10, bound = 0, effect = 0, due = 24 }
        binding { 50 * plasma * target - 5 * bound }
        exchange { 0.3 * plasma - 0.15 * tissue }
        F_i {
            -0.8 * depot, 0.8 * depot - 0.08 * plasma - exchange - binding, exchange, 1 - 0.1 * target - binding,
            binding - 0.05 * bound, 0.1 * plasma / (40 + plasma) - 0.05 * effect, 0
        }
        stop_i { t - due }
        reset_i { depot + 100, plasma, tissue, target, bound, effect, due + 24 }""",
}


def cases():
    """Each has a problem, and the methods of SciPy and of pydiffsol that suit it. SciPy's first makes the reference."""
    doses = patient()
    doses = dataclasses.replace(doses, t_span=(0, doses.t_span[1] - 1))
    return {
        "patient": (doses, ("LSODA", "Radau", "BDF"), ("bdf", "esdirk34", "tsit45")),
        "neuron": (neuron(), ("DOP853", "LSODA", "RK45"), ("tsit45", "bdf", "esdirk34")),
    }


def ours(problem, rtol):
    return hb.solve(problem, rtol=rtol, atol=rtol, t_eval=problem.t_span[1:], threads=1).y[:, -1]


@functools.cache
def _jacobian(function, size, n_args):
    y, args = sympy.symbols(f"y:{size}"), sympy.symbols(f"p:{n_args}")
    return sympy.lambdify(["t", y, *args], sympy.Matrix(function(0, y, *args)).jacobian(y), cse=True)


def restart_loop(problem, method, rtol, args=None):
    """For at most one reset at given times, and one at roots."""
    args, (t, end), y = args or problem.args, problem.t_span, problem.y0.copy()
    given, rooted = (next((each for each in problem.resets if getattr(each, way)), None) for way in ("at", "when"))
    options = {"method": method, "rtol": rtol, "atol": rtol, "args": args or None}
    if method in ("LSODA", "Radau", "BDF"):
        options["jac"] = _jacobian(problem.implicit, y.size, len(args))
    if rooted:
        event = options["events"] = functools.partial(rooted.when)
        event.terminal, event.direction = True, rooted.direction
    for stop in [*(given.at(*args) if given else ()), end]:
        while t < stop:
            part = solve_ivp(problem.implicit, (t, stop), y, **options)
            t, y = part.t[-1], part.y[:, -1].copy()
            y = np.array(rooted.to(t, y, *args)) if part.status == 1 else y
        y = given.to(t, y, *args) if stop < end else y
    return y


def diffsol(name, problem, method):
    """It gets the model in its own language. Building that is not timed, while our tracing is."""
    import pydiffsol

    model = pydiffsol.Ode(IN_DIFFSL[name], matrix_type=pydiffsol.nalgebra_dense, ode_solver=getattr(pydiffsol, method))
    model.options.max_error_test_failures = 10**6

    def run(rtol):
        model.rtol = model.atol = rtol
        return model.solve_dense(np.zeros(0), np.array(problem.t_span[1:])).ys[: problem.y0.size, -1]

    return run


def _marks(problem):
    """The times of resets and their effect on the start count too."""
    args, y = problem.args, problem.y0
    moments = [each.at(*args) if each.at else each.when(0, y, *args) for each in problem.resets]
    return [*marks_of(problem), *moments, *(each.to(0, y.copy(), *args) for each in problem.resets)]


def _compare(name, problem, scipys, diffsols):
    exact = kept(name, _marks(problem), functools.partial(restart_loop, problem, scipys[0], FINEST))
    own = {name: problem}
    if name == "neuron":  # It is not stiff, and the peers' best solvers for it are explicit.
        own["neuron, given as `explicit`"] = dataclasses.replace(problem, implicit=None, explicit=izhikevich)
    peers = {"SciPy": {x: Solver(functools.partial(restart_loop, problem, x), LOOP_TOLERANCES) for x in scipys}}
    peers["pydiffsol"] = {method: diffsol(name, problem, method) for method in diffsols}
    sides = {title: functools.partial(ours, given) for title, given in own.items()} | peers
    timed = at_equal_error(ERROR, sides, lambda y: error_against(exact[None], 1)(y[None]), TOLERANCES)
    for title in own:
        cells, seconds = [], timed[title].seconds
        for best in map(timed.get, peers):
            cells += [f"{best.variant}, {duration(best.seconds)}", spread(best.seconds / seconds)]
        row(title, duration(seconds), *cells)


def one_solve():
    heading("problem", "ours", "SciPy's best", "ratio", "pydiffsol's best", "ratio")
    for name, case in chosen(cases()).items():
        _compare(name, *case)


def _many(problem, rows, rtol, **options):
    return hb.solve_many(problem, args=rows, rtol=rtol, atol=rtol, threads=1, progress=False, **options)


def members():
    """A sample of them finds the errors, and is what the loop is timed on. The ensemble is timed whole."""
    problem, rows = DOSING["problem"](), population()

    def loop(method, rtol):
        return np.array([restart_loop(problem, method, rtol, args) for args in rows[:SAMPLE]])

    marks = [*_marks(problem), *(np.hstack(args) for args in rows[:SAMPLE])]
    error = error_against(kept("patients", marks, lambda: loop("LSODA", FINEST)), 1)
    resets = np.isfinite(_many(problem, rows, 1e-6).t_resets[1]).sum(axis=1)
    whole = functools.partial(_many, problem, rows)
    sides = {"ours": Solver(lambda rtol: _many(problem, rows[:SAMPLE], rtol).y[..., -1], whole=whole)}
    sides["SciPy"] = {method: functools.partial(loop, method) for method in ("LSODA", "Radau")}
    timed = at_equal_error(ERROR, sides, error, TOLERANCES)
    own, theirs = timed["ours"].seconds / MEMBERS, timed["SciPy"].seconds / SAMPLE
    heading("ours, a member", "the restart loop's", "ratio", "resets at the threshold, on average")
    row(duration(own), f"{timed['SciPy'].variant}, {duration(theirs)}", spread(theirs / own), number(resets.mean()))


def idle_event():
    ratios = []
    heading("problem", "with an event that never occurs, against none")
    for name, model in chosen(MODELS).items():
        run = functools.partial(hb.solve_many, model.problem, args=model.rows(2000), threads=1, progress=False)
        run = functools.partial(run, rtol=1e-8, atol=1e-8 * model.floor)
        ways = {"none": run, "event": functools.partial(run, events=lambda t, y, *args: y[0] + 10)}
        without, with_event = warm_times(ways).values()
        ratios.append(with_event / without)
        row(f"`{name}`", spread(ratios[-1]))
    row("geometric mean", geometric_mean(ratios))


def _grown(name, count):
    """The seconds, and the MB by which the peak exceeds the times of the resets."""
    make = {"neuron": neuron, "patient": patient}[name]
    ours(make(1000), 1e-8)
    problem, before = make(count), psutil.Process().memory_info().rss
    seconds, solution = once(lambda: hb.solve(problem, rtol=1e-8, atol=1e-8, t_eval=problem.t_span[1:], progress=False))
    return seconds, (2**20 * memory.peak(psutil.Process()) - before - solution.t_resets[0].nbytes) / 1e6


def growth():
    heading("problem", "time for 100,000", "against 10,000", "memory for 10,000", "for 100,000")
    for name in chosen(("patient", "neuron")):
        ways = {count: functools.partial(in_new_process, _grown, name, count) for count in (10**4, 10**5)}
        (few, little), (many, more) = in_rounds(ways).values()
        row(name, duration(many), spread(many / few), *(f"{np.median(each):.0f} MB" for each in (little, more)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rtol=")
    main([one_solve, members, idle_event, growth], __doc__)
