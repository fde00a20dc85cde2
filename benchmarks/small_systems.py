"""Work against precision on small systems, beside SciPy's solvers and, if it is installed, numbalsoda's LSODA.

Every solver gets the same tolerances, keeps only the end value, and is timed warm. SciPy's implicit solvers get the
exact Jacobian. A time at a given error is interpolated between runs, none of which a quicker run beats on error.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from stiff_problems import DETEST, STANDARD
from timing import seconds_at

import hbpc_dask as hb

CASES = {name: (STANDARD | DETEST)[name]() for name in ("pollution", "a3", "c5", "d2", "d6", "e3", "e5", "f3")}
"""None of them is in the set that the step control was tuned on."""
ERRORS = [1e-4, 1e-6, 1e-9, 1e-12]
LONGEST_SECONDS = 0.8
LONGEST_RADAU_SECONDS = 8  # The peer that must be followed to 1e-9 on every problem.
OURS, COMPILED_LSODA = "hbpc-dask", "numbalsoda"


def longest(solver):
    return LONGEST_RADAU_SECONDS if solver == "Radau" else LONGEST_SECONDS


def symbolic(problem):
    y = sympy.symbols(f"y:{problem.y0.size}")
    return y, sympy.Matrix(list(problem.implicit(0.0, np.array(y))))


def ours(problem):
    return lambda rtol, atol: hb.solve(problem, rtol=rtol, atol=atol, backend="compiled").y[:, -1]


def scipys(problem, method):
    y, rates = symbolic(problem)
    jacobian = sympy.lambdify([y], rates.jacobian(y), cse=True)
    options = {} if method == "DOP853" else {"jac": lambda t, y: jacobian(y)}
    function = problem.implicit

    def run(rtol, atol):
        deadline = time.perf_counter() + 2 * longest(method)

        def limited(t, y):
            if time.perf_counter() > deadline:
                raise TimeoutError
            return function(t, y)

        result = solve_ivp(limited, problem.t_span, problem.y0, method, rtol=rtol, atol=atol, **options)
        return result.y[:, -1] if result.success else np.nan

    return run


def compiled_lsoda(problem):
    import numba
    import numbalsoda

    y, rates = symbolic(problem)
    shared, rates = sympy.cse(list(rates))
    lines = [f"{name} = state[{i}]" for i, name in enumerate(y)] + [f"{name} = {value}" for name, value in shared]
    lines += [f"out[{i}] = {value}" for i, value in enumerate(rates)]
    names = {}
    exec("def rates(t, state, out, data):\n    " + "\n    ".join(lines), names)
    function, span, y0 = numba.cfunc(numbalsoda.lsoda_sig)(names["rates"]), np.array(problem.t_span), problem.y0.copy()

    def run(rtol, atol):
        states, success = numbalsoda.lsoda(function.address, y0, span, rtol=rtol, atol=atol, mxstep=10**6)
        return states[-1] if success else np.nan

    return run


@np.errstate(all="ignore")  # DOP853 overflows on stiff problems.
def measure(name, run, exponents, longest):
    """Rows of error and seconds, until a run takes too long."""
    rows = []
    for rtol in 10.0**-exponents:
        best, spent = np.inf, 0.0
        for _ in range(20):
            started = time.perf_counter()
            try:
                end = run(float(rtol), float(rtol * CASES[name].floor))
            except TimeoutError:
                return rows
            best, spent = min(best, time.perf_counter() - started), spent + time.perf_counter() - started
            if 0.02 < spent < 20 * best:
                break
        if np.isfinite(end).all():
            rows.append((max(CASES[name].error(end), 1e-16), best))
        if best > longest:
            break
    return rows


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 9.5), layout="constrained")
    panels = figure.subplots(3, 3).ravel()
    for axes, (name, solvers) in zip(panels, results.items(), strict=False):
        for i, (solver, rows) in enumerate(solvers.items()):
            axes.loglog(
                *np.reshape(rows, (-1, 2)).T, "o-", ms=3, lw=2 if solver == OURS else 1, color=f"C{i}", label=solver
            )
        axes.set(title=name, xlabel="error at the end", ylabel="seconds")
        axes.invert_xaxis()
        axes.grid(alpha=0.25)
    panels[-1].axis("off")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def report(results):
    for peer in list(results["pollution"])[1:]:
        print(f"\n{peer}'s time over ours, at errors of {ERRORS}")
        ratios = {n: [seconds_at(r[peer], e) / seconds_at(r[OURS], e) for e in ERRORS] for n, r in results.items()}
        ratios["geometric mean"] = np.exp(np.log(list(ratios.values())).mean(axis=0))
        for name, row in ratios.items():
            print(f"  {name:24}", *(f"{ratio:8.3g}" for ratio in row))
    print("\nour milliseconds")
    for name, solvers in results.items():
        print(f"  {name:24}", *(f"{1e3 * seconds_at(solvers[OURS], e):8.3g}" for e in ERRORS))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("output/small-systems.png"))
    path, results = parser.parse_args().figure, {}
    for name, case in CASES.items():
        problem = case.problem
        runs = {OURS: ours(problem)} | {
            method: scipys(problem, method) for method in ("Radau", "BDF", "LSODA", "DOP853")
        }
        try:
            runs[COMPILED_LSODA] = compiled_lsoda(problem)
        except ImportError:
            print("numbalsoda is not installed")
        fine, coarse = np.arange(3, 13.6, 0.5), np.array([3, 5, 7, 9, 10.5, 12, 13.5])
        for solver in {OURS, COMPILED_LSODA} & set(runs):
            runs[solver](1e-3, 1e-6 * case.floor)
        results[name] = {
            s: measure(name, run, fine if s in (OURS, COMPILED_LSODA) else coarse, longest(s))
            for s, run in runs.items()
        }
    draw(results, path)
    report(results)


if __name__ == "__main__":
    main()
