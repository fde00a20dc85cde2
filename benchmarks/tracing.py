"""What tracing gains and what it costs: branches and tables against LSODA, a stencil, and ever more unknowns."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
from scipy.integrate import solve_ivp
from stiff_problems import STANDARD
from stiff_problems.case import case
from timing import at_equal_error, best_times, main, show

import hbpc_dask as hb
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.trace import trace

ERROR = 1e-7


def forced():
    """A quick relaxation towards 100 noisy measurements."""
    knots = np.linspace(0, 10, 100)
    values = np.sin(knots) + 0.1 * np.random.default_rng(0).normal(size=100)
    return case(
        "forced", lambda t, y: -50 * (y - np.interp(t, knots, values)), [0.0], 10, 1.0, jumps=tuple(knots[1:-1])
    )


def branches():
    for each in (STANDARD["hodgkin_huxley"](), forced()):
        problem = each.problem

        def ours(rtol, problem=problem, each=each):
            return hb.solve(problem, rtol=rtol, atol=rtol * each.floor).y[:, -1]

        def lsoda(rtol, problem=problem, each=each):
            options = {"rtol": rtol, "atol": rtol * each.floor}
            return solve_ivp(each.function, problem.t_span, problem.y0.copy(), "LSODA", **options).y[:, -1]

        seconds = at_equal_error(ERROR, {"ours": ours, "LSODA": lsoda}, each.error, np.geomspace(1e-3, 1e-11, 17), 5)
        detail = f"{1e3 * seconds['ours']:.2f} ms against {1e3 * seconds['LSODA']:.1f} ms"
        show(f"{problem.name} at error {ERROR:g}, against LSODA", seconds["LSODA"] / seconds["ours"], detail)


def gray_scott(n, feed=0.04):
    def laplacian(a):
        return np.roll(a, 1, 0) + np.roll(a, -1, 0) + np.roll(a, 1, 1) + np.roll(a, -1, 1) - 4 * a

    def rates(t, y):
        u, v = y.reshape(2, n, n)
        gain = u * v**2
        du = 2e-5 * n**2 * laplacian(u) - gain + feed * (1 - u)
        return np.stack([du, 1e-5 * n**2 * laplacian(v) + gain - (feed + 0.06) * v]).ravel()

    return hb.Problem(implicit=rates, y0=np.random.default_rng(0).uniform(size=2 * n * n), t_span=(0, 1))


def seconds_to_code(problem):
    """The trace, the Jacobian's pattern and machine code."""
    started = time.perf_counter()
    code = Looped(trace(problem))
    assert code.code.jacobian is not None
    return time.perf_counter() - started


def stencil():
    program = "from tracing import *; print(*(seconds_to_code(gray_scott(128, feed)) for feed in (0.04, 0.05)))"
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"HBPC_CACHE_DIR": cache}, "cwd": os.path.dirname(os.path.abspath(__file__))}
        cold, warm = (subprocess.check_output([sys.executable, "-c", program], **options).split() for _ in range(2))
    show("two species on 128 × 128, the first time", 1e3 * float(cold[0]), "an empty cache", unit=" ms")
    show("again, with other numbers", 1e3 * float(cold[1]), "the same process", unit=" ms")
    show("again", 1e3 * float(warm[0]), "a new process", unit=" ms")
    problem = gray_scott(128)
    code, y = Looped(trace(problem)), problem.y0
    rivals = {"ours": lambda: code.value_and_change("implicit", 0, y, 1, y), "NumPy": lambda: problem.implicit(0, y)}
    best = best_times(rivals, 200)
    detail = f"{1e6 * best['ours']:.0f} µs against {1e6 * best['NumPy']:.0f} µs"
    show("the value with its time derivative, against NumPy's value alone", best["NumPy"] / best["ours"], detail)


def growth():
    figures = []
    for n in (224, 707):
        # Another size each time, so that nothing is found in a cache.
        seconds = min(seconds_to_code(gray_scott(n + k)) for k in (1, -1, 2))
        problem = gray_scott(n)
        tracemalloc.start()
        seconds_to_code(problem)
        figures.append((problem.y0.size, seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    for i, (name, unit) in enumerate((("unknowns", ""), ("time", " s"), ("memory", " MB"))):
        show(name, figures[1][i] / figures[0][i], f"{figures[0][i]:.6g}{unit} to {figures[1][i]:.6g}{unit}")


if __name__ == "__main__":
    main([branches, stencil, growth], __doc__)
