"""Solve problems/matrix_free.py with 100,000 and a million unknowns, and compare memory and time for each unknown.

Each size runs in a process of its own. Times are CPU times on one thread.
"""

import functools
import runpy
import time
from pathlib import Path

import numpy as np
import psutil
from fresh import in_new_process
from memory import peak
from references import kept, marks_of
from scipy.integrate import solve_ivp
from tables import heading, number, power, row
from threadpoolctl import threadpool_limits
from timing import command_line, duration, in_rounds, parse, spread

import hbpc_dask as hb
from hbpc_dask.linalg.in_python.krylov import krylov_solver

make_problem = runpy.run_path(str(Path(__file__).parents[1] / "problems" / "matrix_free.py"))["problem"]
METHOD, STEPS, END = hb.HBPC(order=4, k_max=2, newton=hb.Newton(rtol=1e-8, atol=1e-8)), 2, 0.002


def one_iteration(problem):
    """The seconds of one Krylov iteration, and the preconditioner's part, in a solve that needs several."""
    rho, inside = 0.05 + 0.05j, []
    approximate = problem.preconditioner(0, problem.y0, rho)

    def timed(v):
        started = time.process_time()
        x = approximate(v)
        inside.append(time.process_time() - started)
        return x

    solve = krylov_solver(problem.jac, None, rho, complex, timed)
    v = np.random.default_rng(0).normal(size=problem.y0.size)
    for _ in range(2):  # The first solve allocates.
        inside.clear()
        started = time.process_time()
        solve(v)
    iterations = len(inside) / 2  # BiCGSTAB preconditions twice in each.
    return (time.process_time() - started) / iterations, sum(inside) / iterations


def run(n):
    """The seconds, the MB, the two times of an iteration, and the error."""
    with threadpool_limits(1):
        hb.solve(make_problem(16, end=END), METHOD, n_steps=1, backend="numpy")  # Imports are not the run's memory.
        before, started = psutil.Process().memory_info().rss, time.process_time()
        problem = make_problem(n, end=END)
        state = hb.solve(problem, METHOD, n_steps=STEPS, t_eval=[END], backend="numpy").y[:, -1]
        seconds = time.process_time() - started
        megabytes = (2**20 * peak(psutil.Process()) - before) / 1e6
        exact = kept(f"matrix_free {n}", marks_of(problem), lambda: explicitly(problem))
        return seconds, megabytes, *one_iteration(problem), np.abs(state - exact).max()


def explicitly(problem):
    def rates(t, y):
        return problem.implicit(t, y) + problem.explicit(t, y)

    return solve_ivp(rates, problem.t_span, problem.y0, "DOP853", t_eval=[END], rtol=1e-11, atol=1e-11).y[:, -1]


def main():
    parser = command_line(__doc__, only=False)
    parser.add_argument("--grids", nargs=2, type=int, default=[320, 1000], metavar="N", help="the two grids' sides")
    sides = parse(parser).grids
    figures = in_rounds({n: functools.partial(in_new_process, run, n) for n in sides})
    titles = "One Krylov iteration", "Of that, the preconditioner's FFTs", "From DOP853"
    heading("Unknowns", "The two steps", "Peak memory", *titles)
    for n, (seconds, megabytes, *iteration, error) in figures.items():
        row(
            f"{n * n:,}",
            duration(seconds),
            f"{np.median(megabytes):,.0f} MB",
            *map(duration, iteration),
            power(error.max()),
        )
    small, large = (figures[n] / n**2 for n in sides)
    seconds, megabytes, *iteration, _ = large / small
    row("growth for each unknown", spread(seconds), number(np.median(megabytes)), *map(spread, iteration), "")


if __name__ == "__main__":
    main()
