"""Time against achieved error on stiff PDEs, for hbpc-dask and its peers. See docs/benchmarks/pdes.md.

Each call adds its problems to OUTPUT/problems.json, replacing the same ones, then prints the tables and draws the
picture from all that the file holds. So a long comparison can be made a problem at a time. The picture shows the survey
of all tolerances, and the tables the rounds.
"""

import contextlib
import functools
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.append(str(Path(__file__).resolve().parents[1]))
import equations
import results
from equal_error import Solver, survey, timed_at
from solvers import ALTERNATIVES, LEADING, SERIAL, SOLVERS
from timing import command_line, parse

PROBLEMS = ["brusselator-64", "brusselator-128", "swirl-96", "fisher-24", "crowding-96"]
AIMS = 10.0 ** -np.arange(2, 12)
"""The errors that the survey's tolerances aim at."""


def sides_for(equation, solves, cap):
    """Each of ours is a side, and the peers together are one."""
    sides = {}
    for name, solve in solves.items():
        is_ours = name.startswith(SERIAL)
        aims, longest = (AIMS, None) if is_ours or name in LEADING else (AIMS[1::2], cap)
        tolerances = [float(f"{aim * (SOLVERS | ALTERNATIVES)[name].tighter:.3g}") for aim in aims]
        solver = Solver(functools.partial(solve, equation), tolerances, longest)
        sides.setdefault(name if is_ours else results.PEER, {})[name] = solver
    return sides


def measure(equation, solves, cap):
    """The survey, and the times in the rounds."""
    exact, sides = equations.reference(equation), sides_for(equation, solves, cap)
    with threadpool_limits(1):
        surveyed = survey(results.ERRORS, sides, lambda state: np.abs(state - exact).max(), beyond=None)
        return surveyed, timed_at(results.ERRORS, surveyed)


def arguments():
    parser = command_line(__doc__, only=False)
    add = parser.add_argument
    add("--problems", nargs="*", default=PROBLEMS, metavar="FAMILY-N", help="none: only report")
    add(
        "--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS | ALTERNATIVES, help="the likely best peer first"
    )
    add("--cap", type=float, default=7, help="seconds after which a peer that is far behind the best is stopped")
    add("--output", type=Path, default=Path("output/pde"))
    options = parse(parser)
    try:
        options.problems = [equations.named(name) for name in options.problems]
    except ValueError as error:
        parser.error(str(error))
    return options


def main():
    options = arguments()
    options.output.mkdir(parents=True, exist_ok=True)
    results.load(path := options.output / "problems.json")  # A file of another format is better refused now.
    for equation in options.problems:
        with contextlib.ExitStack() as stack:
            solves = {name: stack.enter_context((SOLVERS | ALTERNATIVES)[name].ready()) for name in options.solvers}
            results.add(path, equation.name, *measure(equation, solves, options.cap))
    problems = results.load(path)
    results.tables(problems)
    results.draw(problems, options.output / "work-precision.png")


if __name__ == "__main__":
    main()
