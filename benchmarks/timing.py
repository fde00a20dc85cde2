"""What the benchmarks share: timing rivals in turn, and printing a ratio."""

import time

import numpy as np

LONG_SECONDS = 5
"""A run that takes longer is timed only once."""


def best_times(rivals, repeats=3):
    """Each rival's shortest time. They take turns, so that a noisy spell hits all of them."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(repeats):
        for name, run in rivals.items():
            started = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def seconds_at(rows, target):
    """From rows of error and seconds. NaN if the solver did not reach `target`; its quickest run if that did better."""
    front = sorted(row for row in rows if not any(other[0] <= row[0] and other[1] < row[1] for other in rows))
    if not front or front[0][0] > target:
        return np.nan
    return float(np.exp(np.interp(np.log(target), *np.log(front).T)))


def at_equal_error(target, rivals, error, tolerances, repeats=3):
    """Each rival's seconds to reach `target`. A rival takes a tolerance, and returns what `error` measures."""
    rows, waiting = {name: [] for name in rivals}, dict(rivals)
    for tolerance in tolerances:
        ends = {}
        runs = {
            name: lambda name=name, tol=tolerance, ends=ends: ends.update({name: rivals[name](tol)}) for name in waiting
        }
        best = best_times(runs, 1)
        again = best_times({name: run for name, run in runs.items() if best[name] < LONG_SECONDS}, repeats)
        best |= {name: min(seconds, best[name]) for name, seconds in again.items()}
        errors = {name: max(error(end), 1e-16) for name, end in ends.items()}
        for name, seconds in best.items():
            rows[name].append((errors[name], seconds))
        waiting = {name: run for name, run in waiting.items() if not errors[name] < target / 3}
    return {name: seconds_at(measured, target) for name, measured in rows.items()}


def show(title, figure, detail, *, unit="×"):
    print(f"{title}: {figure:.3g}{unit} ({detail})", flush=True)


def main(benchmarks, description):
    """Run the benchmarks named on the command line, or all of them."""
    import argparse

    parser = argparse.ArgumentParser(description=description)
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(by_name)}")
    names = parser.parse_args().names or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown benchmark {', '.join(unknown)}")
    for name in names:
        by_name[name]()
