"""Solve problems/matrix_free.py with 100,000 and a million unknowns, and compare memory and time for each unknown.

Each size runs in a process of its own. Times are CPU times on one thread.
"""

import argparse
import multiprocessing
import resource
import runpy
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits
from timing import show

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
    v, samples = np.random.default_rng(0).normal(size=problem.y0.size), []
    for _ in range(3):
        inside.clear()
        started = time.process_time()
        solve(v)
        iterations = len(inside) / 2  # BiCGSTAB preconditions twice in each.
        samples.append(((time.process_time() - started) / iterations, sum(inside) / iterations, iterations))
    return min(samples)


def run(n):
    with threadpool_limits(1):
        hb.solve(make_problem(16, end=END), METHOD, n_steps=1, backend="numpy")  # Imports are not the run's memory.
        before, started = psutil.Process().memory_info().rss, time.process_time()
        problem = make_problem(n, end=END)
        state = hb.solve(problem, METHOD, n_steps=STEPS, t_eval=[END], backend="numpy").y[:, -1]
        seconds = time.process_time() - started
        memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        error, change = np.abs(state - explicitly(problem)).max(), np.abs(state - problem.y0).max()
        iteration, preconditioning, count = one_iteration(problem)
    print(
        f"{n * n:,} unknowns: {seconds:.1f} s, {memory / 1e6:.0f} MB, a solve in {count:g} iterations of "
        f"{1e3 * iteration:.1f} ms ({1e3 * preconditioning:.1f} ms in the preconditioner); "
        f"{error:.1e} from DOP853 on a change of {change:.1e}",
        flush=True,
    )
    return np.array([memory, iteration, iteration - preconditioning]) / n**2


def explicitly(problem):
    def rates(t, y):
        return problem.implicit(t, y) + problem.explicit(t, y)

    return solve_ivp(rates, problem.t_span, problem.y0, "DOP853", t_eval=[END], rtol=1e-11, atol=1e-11).y[:, -1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs=2, type=int, default=[320, 1000], metavar="N", help="the two grids' sides")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        small, large = pool.map(run, parser.parse_args().grids)
    titles = "memory", "one linear iteration", "one linear iteration without its transforms"
    for title, growth in zip(titles, large / small, strict=True):
        show(f"{title}, for each unknown", growth, "the large grid over the small one")


if __name__ == "__main__":
    main()
