"""Error, steps and time on standard stiff problems, beside SciPy's implicit solvers.

Every solver gets the right side, and the Jacobian's pattern where there is one. The script fails if one of our runs
does, if its error is over ten times the worse of the tolerance and Radau's, or if it takes over three times Radau's
steps. `gri30` needs Cantera. A peer that needs over 20 seconds is stopped, except Radau.
"""

import argparse
import contextlib
import dataclasses
import importlib.util
import sys
import time

import numpy as np
from clusters import CLUSTERS
from stiff_problems import BIFURCATIONS, DETEST, STANDARD

import hbpc_dask as hb

PEER_SECONDS = 20
ERROR_FACTOR, STEP_FACTOR = 10, 3


def timed(case, run):
    """The error, the steps and the seconds; NaN for a failure."""
    started = time.perf_counter()
    try:
        result = run()
    except (hb.IntegrationError, TimeoutError):
        return np.nan, np.nan, time.perf_counter() - started
    seconds = time.perf_counter() - started
    return case.error(result.y[:, -1]) if getattr(result, "success", True) else np.nan, len(result.t) - 1, seconds


def limited(case):
    deadline, function = time.perf_counter() + PEER_SECONDS, case.function

    def until_the_deadline(t, y):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return function(t, y)

    return dataclasses.replace(case, problem=dataclasses.replace(case.problem, implicit=until_the_deadline))


def measure(case, rtol, client):
    def ours(**where):
        return hb.solve(case.problem, rtol=rtol, atol=rtol * case.floor, progress=False, **where)

    runs = {"ours": ours, "2 workers": lambda: ours(client=client, grain="lane")} if client else {"ours": ours}
    runs["Radau"] = lambda: case.radau(rtol)
    runs |= {peer: lambda peer=peer: limited(case).scipy(peer, rtol) for peer in ("BDF", "LSODA")}
    return {name: timed(case, run) for name, run in runs.items()}


def faults(results, rtol):
    radau_error, radau_steps, _ = results["Radau"]
    for name in results.keys() - {"Radau", "BDF", "LSODA"}:
        error, steps, _ = results[name]
        if not error <= ERROR_FACTOR * max(rtol, radau_error):
            yield f"{name}: error"
        if not steps <= STEP_FACTOR * radau_steps:
            yield f"{name}: steps"


def main():
    everything = STANDARD | DETEST | BIFURCATIONS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(everything)}")
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-4, 1e-7, 1e-10])
    parser.add_argument("--workers", choices=CLUSTERS, help="also run in lanes on two workers of this kind")
    options, failed = parser.parse_args(), False
    if unknown := set(options.names) - set(everything):
        parser.error(f"unknown problem {', '.join(unknown)}")
    print("For each solver: error, steps, seconds")
    with CLUSTERS[options.workers](2) if options.workers else contextlib.nullcontext() as client:
        for name in options.names or everything:
            if name == "gri30" and not importlib.util.find_spec("cantera"):
                print("gri30 is left out, as Cantera is not installed")
                continue
            case = everything[name]()
            _ = case.reference, hb.solve(case.problem, rtol=1e-2, atol=1e-2 * case.floor)  # To compile.
            for rtol in options.rtol:
                results = measure(case, rtol, client)
                cells = [f"{solver} {e:7.1e} {n:6.0f} {s:8.3g}" for solver, (e, n, s) in results.items()]
                found = sorted(faults(results, rtol))
                failed |= bool(found)
                print(f"{name:17}{rtol:.0e}", *cells, *(f"FAULT {fault}" for fault in found), sep=" | ", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
