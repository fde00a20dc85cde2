"""Time against achieved error on stiff PDEs, for hbpc-dask and its peers. See docs/benchmarks/pdes.md.

Each call adds its runs to OUTPUT/runs.json, replacing the same ones, then prints the ratios and draws the figure
from all that the file holds. So a long comparison can be made in pieces.
"""

import argparse
import contextlib
import dataclasses
import signal
import time
from pathlib import Path

import equations
import numpy as np
import results
from solvers import ALTERNATIVES, SOLVERS
from threadpoolctl import threadpool_limits

import hbpc_dask as hb

REPEATED_SECONDS = 12


@contextlib.contextmanager
def time_limit(seconds):
    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def measure(solve, equation, tolerance, cap):
    """One run's figures. A run that reaches the cap has no error."""
    expected = equations.reference(equation)
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        with time_limit(cap):
            state, steps = solve(equation, tolerance, cap)
    except TimeoutError:
        state = steps = None
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    error = None if state is None else float(np.abs(state - expected).max())
    return {"tolerance": tolerance, "error": error, "steps": steps, "wall": wall, "cpu": cpu}


def sweep(name, equation, aims, cap, best):
    """One solver's runs from loose to tight, up to the first that reaches the cap. `best` keeps each aim's quickest."""
    solver = (SOLVERS | ALTERNATIVES)[name]
    with solver.ready() as solve, threadpool_limits(1):
        for aim in sorted(aims, reverse=True):
            if aim not in best or best[aim]["wall"] < REPEATED_SECONDS:
                try:
                    run = measure(solve, equation, float(f"{aim * solver.tighter:.3g}"), cap)
                except RuntimeError as error:  # A loose tolerance can let a solution blow up.
                    print(f"{equation.name} {name} failed, aiming at {aim:g}: {error}", flush=True)
                    continue
                best[aim] = min(best.get(aim, run), run, key=lambda run: run["wall"])
                yield {"problem": equation.name, "solver": name, **best[aim]}
            if best[aim]["error"] is None:
                return


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--problems",
        nargs="+",
        default=["brusselator-64", "brusselator-128", "swirl-96", "fisher-24", "crowding-96"],
        metavar="FAMILY-N",
    )
    add("--solvers", nargs="*", default=list(SOLVERS), choices=SOLVERS | ALTERNATIVES, help="none: only report")
    add("--errors", nargs="+", type=float, default=[1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12], help="errors to aim at")
    add("--cap", type=float, default=300, help="seconds after which a run is given up")
    add("--rounds", type=int, default=3, help=f"solvers take turns; runs under {REPEATED_SECONDS} s are repeated")
    add("--clock", choices=["wall", "cpu"], default="wall", help="cpu: for serial solvers on a busy machine")
    add("--output", type=Path, default=Path("output/pde"))
    options = parser.parse_args()
    try:
        options.problems = [equations.named(name) for name in options.problems]
    except ValueError as error:
        parser.error(str(error))
    return options


def main():
    options = arguments()
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "runs.json"
    for equation in options.problems:
        hb.solve(dataclasses.replace(equation.problem, jac=None, t_span=(0, 1e-6)))  # Our runs are timed warm.
        best = {name: {} for name in options.solvers}
        for name in options.solvers * options.rounds:
            for run in sweep(name, equation, options.errors, options.cap, best[name]):
                print(results.describe(run), flush=True)
                results.add(path, run)
    if runs := results.load(path):
        print(results.tables(runs, options.clock))
        results.draw(runs, options.clock, options.output / "work-precision.png")


if __name__ == "__main__":
    main()
