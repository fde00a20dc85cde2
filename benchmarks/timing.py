"""What the benchmarks share: timing rivals in turn, and printing a ratio."""

import time


def best_times(rivals, repeats=3):
    """Each rival's shortest time. They take turns, so that a noisy spell hits all of them."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(repeats):
        for name, run in rivals.items():
            started = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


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
