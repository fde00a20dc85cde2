"""Resets on one core, beside a restart loop round SciPy's solvers and beside pydiffsol (``pip install pydiffsol``).

The error is the largest at the end, relative to 1 + |y|. The reference is the restart loop at its finest tolerance.
SciPy's implicit solvers get the exact Jacobian, and the loop keeps nothing that it does not need.
"""

import dataclasses
import functools
import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path

import memory
import numpy as np
import psutil
import sympy
from ensembles import MODELS
from scipy.integrate import solve_ivp
from timing import at_equal_error, best_times, main, show

import hbpc_dask as hb

DOSING = runpy.run_path(str(Path(__file__).parents[1] / "problems" / "dosing.py"))
ERROR, FINEST, TOLERANCES = 1e-8, 2.3e-14, (10.0 ** -np.arange(4, 13.6)).tolist()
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
    "doses": """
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
    """Each has a problem, and SciPy's solvers that suit it, the reference's first."""
    doses = patient()
    doses = dataclasses.replace(doses, t_span=(0, doses.t_span[1] - 1))
    return {"doses": (doses, ("LSODA", "Radau", "BDF")), "neuron": (neuron(), ("DOP853", "LSODA", "RK45"))}


def error_against(exact):
    return lambda y: np.sqrt(np.mean((np.abs(y - exact) / (1 + np.abs(exact))).max(axis=-1) ** 2))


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


def _beside(name, problem, error, peers):
    """Peers that take ten times as long as the best at a rough tolerance are left out."""
    rough = best_times({label: functools.partial(run, 1e-6) for label, run in peers.items()}, 1)
    rivals = {label: run for label, run in peers.items() if rough[label] < 10 * min(rough.values())}
    own = {"ours": functools.partial(ours, problem)}
    if name == "neuron":  # It is not stiff, and the peers' best solvers for it are explicit.
        own["ours as explicit"] = functools.partial(
            ours, dataclasses.replace(problem, implicit=None, explicit=izhikevich)
        )
    for run in own.values():
        run(1e-6)
    seconds = at_equal_error(ERROR, rivals | own, error, TOLERANCES)
    detail = ", ".join(f"{label} {1e3 * each:.3g} ms" for label, each in seconds.items())
    for label in own:
        show(
            f"{name}: the best peer's time over {label}",
            np.nanmin([seconds[peer] for peer in rivals]) / seconds[label],
            detail,
        )


def scipy():
    for name, (problem, methods) in cases().items():
        error = error_against(restart_loop(problem, methods[0], FINEST))
        _beside(name, problem, error, {method: functools.partial(restart_loop, problem, method) for method in methods})


def pydiffsol():
    """It gets the model in its own language. Building that is not timed, while our tracing is."""
    import pydiffsol

    def peer(name, problem, method):
        model = pydiffsol.Ode(
            IN_DIFFSL[name], matrix_type=pydiffsol.nalgebra_dense, ode_solver=getattr(pydiffsol, method)
        )
        model.options.max_error_test_failures = 10**6

        def run(rtol):
            model.rtol = model.atol = rtol
            return model.solve_dense(np.zeros(0), np.array(problem.t_span[1:])).ys[: problem.y0.size, -1]

        return run

    for name, (problem, methods) in cases().items():
        error = error_against(restart_loop(problem, methods[0], FINEST))
        _beside(name, problem, error, {method: peer(name, problem, method) for method in ("bdf", "tsit45", "esdirk34")})


def _many(problem, rows, rtol, **options):
    return hb.solve_many(problem, args=rows, rtol=rtol, atol=rtol, threads=1, progress=False, **options)


def members():
    """A sample of them finds the errors, and is what the loop is timed on. The ensemble is timed whole."""
    problem, rows = DOSING["problem"](), population()

    def loop(method, rtol):
        return np.array([restart_loop(problem, method, rtol, row) for row in rows[:SAMPLE]])

    error = error_against(loop("LSODA", FINEST))
    peers = {method: functools.partial(loop, method) for method in ("LSODA", "Radau")}
    theirs = at_equal_error(ERROR, peers, error, TOLERANCES, repeats=1)
    resets = np.isfinite(_many(problem, rows, 1e-6).t_resets[1]).sum(axis=1)
    whole = {"ours": lambda rtol: _many(problem, rows, rtol).y[:SAMPLE, :, -1]}
    own = at_equal_error(ERROR, whole, error, TOLERANCES, repeats=1)["ours"] / MEMBERS
    detail = ", ".join(f"{label} {1e3 * each / SAMPLE:.3g} ms" for label, each in theirs.items())
    detail += f", ours {1e3 * own:.3g} ms a member; {resets.mean():.1f} resets at the threshold each"
    show("the loop's time over ours", np.nanmin(list(theirs.values())) / SAMPLE / own, detail)


def idle_event():
    for name, model in MODELS.items():
        run = functools.partial(hb.solve_many, model.problem, args=model.rows(2000), threads=1, progress=False)
        run = functools.partial(run, rtol=1e-8, atol=1e-8 * model.floor)
        seconds = best_times({"none": run, "event": functools.partial(run, events=lambda t, y, *args: y[0] + 10)}, 5)
        show(name, seconds["event"] / seconds["none"], "with an event that never occurs, against none")


def _grown(name, count):
    """The seconds, and the MB by which the peak exceeds the times of the resets."""
    make = {"neuron": neuron, "doses": patient}[name]
    ours(make(1000), 1e-8)
    problem, before, started = make(count), psutil.Process().memory_info().rss, time.perf_counter()
    solution = hb.solve(problem, rtol=1e-8, atol=1e-8, t_eval=problem.t_span[1:], progress=False)
    seconds, peak = time.perf_counter() - started, 2**20 * memory.peak(psutil.Process())
    print(seconds, (peak - before - solution.t_resets[0].nbytes) / 1e6)


def growth():
    for name in ("doses", "neuron"):
        commands = (
            [sys.executable, "-c", f"import resets; resets._grown({name!r}, {count})"] for count in (10**4, 10**5)
        )
        (few, little), (many, more) = (
            map(float, subprocess.check_output(c, cwd=sys.path[0]).split()) for c in commands
        )
        show(f"{name}: 100,000 resets against 10,000", many / few, f"{many:.3g} s; {little:.0f} and {more:.0f} MB more")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "rtol=")
    main([scipy, pydiffsol, members, idle_event, growth], __doc__)
