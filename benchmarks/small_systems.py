"""Work against precision on small systems, beside SciPy's solvers and, if it is installed, numbalsoda's LSODA.

Every solver gets the same tolerances, keeps only the end value, and is timed warm. SciPy's implicit solvers get the
exact Jacobian. The picture shows the survey of all tolerances, and the table the rounds.
"""

from pathlib import Path

import numpy as np
import sympy
from equal_error import Solver, survey, timed_at
from references import error_of
from scipy.integrate import solve_ivp
from stiff_problems import DETEST, STANDARD
from tables import heading, power, row
from timing import CHEAP_ROUNDS, chosen, command_line, duration, geometric_mean, parse

import hbpc_dask as hb

CASES = {name: (STANDARD | DETEST)[name]() for name in ("pollution", "a3", "c5", "d2", "d6", "e3", "e5", "f3")}
"""None of them is in the set that the step control was tuned on."""
ERRORS = [1e-4, 1e-6, 1e-9, 1e-12]
FINE, COARSE = 10.0 ** -np.arange(3, 13.6, 0.5), 10.0 ** -np.array([3, 5, 7, 9, 10.5, 12, 13.5])
LONGEST_SECONDS = {"Radau": 16, "BDF": 1.6, "LSODA": 1.6, "DOP853": 1.6}
"""A run of SciPy's is stopped after so many. Radau must be followed to 1e-9 on every problem."""
OURS, COMPILED_LSODA = "hbpc-dask", "numbalsoda"
TITLES = {name: f"SciPy's {name}" for name in ("Radau", "BDF", "LSODA")} | {COMPILED_LSODA: "numbalsoda's LSODA"}
"""The peers of the table. DOP853 is only in the picture."""


def symbolic(problem):
    y = sympy.symbols(f"y:{problem.y0.size}")
    return y, sympy.Matrix(list(problem.implicit(0.0, np.array(y))))


def ours(problem):
    return lambda rtol, atol: hb.solve(problem, rtol=rtol, atol=atol, backend="compiled").y[:, -1]


def scipys(problem, method):
    y, rates = symbolic(problem)
    jacobian = sympy.lambdify([y], rates.jacobian(y), cse=True)
    options = {} if method == "DOP853" else {"jac": lambda t, y: jacobian(y)}

    def run(rtol, atol):
        result = solve_ivp(problem.implicit, problem.t_span, problem.y0, method, rtol=rtol, atol=atol, **options)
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


def solvers(case):
    def solver(run, *settings):
        return Solver(lambda rtol: run(rtol, rtol * case.floor), *settings)

    found = {OURS: solver(ours(case.problem), FINE)}
    found |= {name: solver(scipys(case.problem, name), COARSE, most) for name, most in LONGEST_SECONDS.items()}
    try:
        found[COMPILED_LSODA] = solver(compiled_lsoda(case.problem), FINE)
    except ImportError:
        print("numbalsoda is not installed")
    return found


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 9.5), layout="constrained")
    panels = figure.subplots(3, 3).ravel()
    for axes, (name, surveyed) in zip(panels, results.items(), strict=False):
        for i, each in enumerate(surveyed):
            style = {"ms": 3, "lw": 2 if each.side == OURS else 1, "color": f"C{i}", "label": each.side}
            axes.loglog([point.error for point in each.points], [point.seconds for point in each.points], "o-", **style)
        axes.set(title=name, xlabel="error at the end", ylabel="seconds")
        axes.invert_xaxis()
        axes.grid(alpha=0.25)
    panels[-1].axis("off")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def report(results):
    errors = [power(error, 1) for error in ERRORS]
    heading("our time", *errors)
    for name, timed in results.items():
        row(f"`{name}`", *(duration(timed[OURS, error].seconds) for error in ERRORS))
    heading("peer", *errors)
    for peer, title in TITLES.items():
        present = [timed for timed in results.values() if (peer, ERRORS[0]) in timed]
        row(
            title,
            *(geometric_mean(x[peer, error].seconds / x[OURS, error].seconds for x in present) for error in ERRORS),
        )


@np.errstate(all="ignore")  # DOP853 overflows on stiff problems.
def main():
    parser = command_line(__doc__)
    parser.add_argument("--figure", type=Path, default=Path("output/small-systems.png"))
    path, surveys, results = parse(parser).figure, {}, {}
    for name, case in chosen(CASES).items():
        surveys[name] = survey(ERRORS, solvers(case), error_of(case), beyond=None)
        results[name] = timed_at(ERRORS, [each for each in surveys[name] if each.side in (OURS, *TITLES)], CHEAP_ROUNDS)
    draw(surveys, path)
    report(results)


if __name__ == "__main__":
    main()
