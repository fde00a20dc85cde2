"""Error and steps on standard stiff problems, beside SciPy's Radau.

Every solver gets the right side, and the Jacobian's pattern where there is one. The script fails if one of our runs
does, if its error is over ten times the worse of the tolerance and Radau's, or if it takes over three times Radau's
steps. `gri30` needs Cantera. That check makes each run once. `--table` times the manual's rows in rounds instead.
"""

import contextlib
import functools
import importlib.util
import sys

import numpy as np
from clusters import CLUSTERS
from equal_error import time_limit
from references import error_of
from stiff_problems import BIFURCATIONS, DETEST, STANDARD
from tables import heading, power, row
from timing import command_line, duration, parse, times

import hbpc_dask as hb

PEER_SECONDS = 20
"""The peers of `--peers` are stopped after so many."""
ERROR_FACTOR, STEP_FACTOR = 10, 3
EVERYTHING = STANDARD | DETEST | BIFURCATIONS
TABLE_RTOL = 1e-7
TABLE = "pollution robertson robertson_floats robertson_70 hodgkin_huxley hh_pulse medakzo bruss1d ks allen_cahn_2d"


def outcome(error, run, longest=None):
    """The error and the steps; NaN for a failure."""
    try:
        with time_limit(longest):
            result = run()
    except (hb.IntegrationError, TimeoutError):
        return np.nan, np.nan
    return error(result.y[:, -1]) if getattr(result, "success", True) else np.nan, len(result.t) - 1


def rivals(case, rtol, client=None):
    ours = functools.partial(hb.solve, case.problem, rtol=rtol, atol=rtol * case.floor, progress=False)
    in_lanes = {"2 workers": functools.partial(ours, client=client, grain="lane")} if client else {}
    return {"ours": ours, **in_lanes, "Radau": functools.partial(case.radau, rtol)}


def table(names):
    heading("problem", "error", "steps", "time", "Radau's error", "steps", "time")
    for name in names:
        error, cells = error_of(case := EVERYTHING[name]()), []
        runs = rivals(case, TABLE_RTOL)
        outcomes = [outcome(error, run) for run in runs.values()]
        for (reached, steps), seconds in zip(outcomes, times(runs).values(), strict=True):
            cells += [power(reached), steps, duration(seconds)]
        row(f"`{name}`", *cells)


def faults(results, rtol):
    radau_error, radau_steps = results["Radau"]
    for name in results.keys() - {"Radau", "BDF", "LSODA"}:
        error, steps = results[name]
        if not error <= ERROR_FACTOR * max(rtol, radau_error):
            yield f"{name}: error"
        if not steps <= STEP_FACTOR * radau_steps:
            yield f"{name}: steps"


def check(name, options, client):
    """Print a line for each tolerance, and return whether any has a fault."""
    error, failed = error_of(case := EVERYTHING[name]()), False
    for rtol in options.rtol:
        results = {solver: outcome(error, run) for solver, run in rivals(case, rtol, client).items()}
        results |= {x: outcome(error, functools.partial(case.scipy, x, rtol), PEER_SECONDS) for x in options.peers}
        cells = [f"{solver} {reached:7.1e} {steps:6.0f}" for solver, (reached, steps) in results.items()]
        found = sorted(faults(results, rtol))
        failed |= bool(found)
        print(f"{name:17}{rtol:.0e}", *cells, *(f"FAULT {fault}" for fault in found), sep=" | ", flush=True)
    return failed


def main():
    parser = command_line(__doc__, only=False)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(EVERYTHING)}")
    parser.add_argument("--table", action="store_true", help=f"time them at rtol {TABLE_RTOL:g}")
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-4, 1e-7, 1e-10])
    parser.add_argument("--peers", nargs="+", choices=("BDF", "LSODA"), default=[], help="also run these of SciPy's")
    parser.add_argument("--workers", choices=CLUSTERS, help="also run in lanes on two workers of this kind")
    options = parse(parser)
    if unknown := set(options.names) - set(EVERYTHING):
        parser.error(f"unknown problem {', '.join(unknown)}")
    names = options.names or (TABLE.split() if options.table else list(EVERYTHING))
    if "gri30" in names and not importlib.util.find_spec("cantera"):
        print("gri30 is left out, as Cantera is not installed")
        names.remove("gri30")
    if options.table:
        table(names)
        return
    print("For each solver: error, steps")
    with CLUSTERS[options.workers](2) if options.workers else contextlib.nullcontext() as client:
        failures = [check(name, options, client) for name in names]
    sys.exit(any(failures))


if __name__ == "__main__":
    main()
