"""Differential-algebraic problems: beside other solvers, at a higher index, and what a mass matrix costs."""

import dataclasses
import functools
import multiprocessing
import time

import dae_peers
import numpy as np
from memory import peak
from scipy import sparse
from scipy.sparse.linalg import splu
from stiff_problems import DAES, daes
from timing import at_equal_error, best_times, main, show

import hbpc_dask as hb

SMALL = ("robertson_dae", "chemakzo", "transamp", "pendulum1")
TOLERANCES = 10 ** -np.arange(2, 13.1, 0.5)


def _or_nan(run):
    def safely(rtol):
        try:
            return run(float(rtol))
        except Exception:
            return np.nan

    return safely


def _seconds(case, peers, target):
    rivals = {"ours": lambda rtol: case.solve(rtol).y[..., -1]} | peers
    rivals = {name: _or_nan(run) for name, run in rivals.items()}
    tolerances = TOLERANCES[TOLERANCES * case.floor > 3e-16]  # Below that, the constraints' rounding is an error.

    def error(y):
        return case.error(y) if np.isfinite(y).all() else np.inf

    return at_equal_error(target, rivals, error, tolerances, repeats=5)


def _with_computed_end(case):
    """The published values have too few digits, so IDAS computes them all."""
    return dataclasses.replace(case, end=dae_peers.idas(case)(1e-12), places=Ellipsis)


def _compare(title, cases, peers_of, target):
    ratios = []
    for name, case in cases.items():
        seconds = _seconds(case, peers_of(case), target)
        ours = seconds.pop("ours")
        ratios.append(np.fmin.reduce(list(seconds.values())) / ours)
        detail = ", ".join(f"{peer} {1e3 * each:.3g} ms" for peer, each in {"ours": ours, **seconds}.items())
        show(f"{name} at {target:g}", ratios[-1], detail)
    show(f"{title}, geometric mean at {target:g}", np.exp(np.nanmean(np.log(ratios))), "the best peer's time over ours")


def beside_ida():
    cases = {name: DAES[name]() for name in (*SMALL, "heat2d")}
    cases |= {f"food_web to {end:g}": _with_computed_end(daes.food_web(end=end)) for end in (1.0, 0.01)}

    def peers_of(case):
        """On the circuit, both take a hundred times as long unless their error tests leave out algebraic unknowns."""
        tests_all = (
            {} if case.problem.name == "transamp" else {"IDAS": dae_peers.idas(case), "IDA": dae_peers.ida(case)}
        )
        return tests_all | {"IDAS, suppress_algebraic": dae_peers.idas(case, suppress_algebraic=True)}

    _compare("IDA", cases, peers_of, 1e-8)


def beside_diffsol():
    def peers_of(case):
        return {method: dae_peers.diffsol(case, method) for method in ("bdf", "esdirk34")}

    for target in (1e-6, 1e-9):
        _compare("pydiffsol", {name: DAES[name]() for name in SMALL}, peers_of, target)


def higher_index():
    for name in ("pendulum2", "pendulum3", "andrews"):
        case = DAES[name]()
        solution = case.solve(1e-8)
        seconds = best_times({name: functools.partial(case.solve, 1e-8)})[name]
        detail = f"{solution.stats.n_steps} steps, {1e3 * seconds:.3g} ms"
        show(f"{name} at rtol 1e-8", -np.log10(case.error(solution.y[:, -1])), detail, unit=" digits")
    period = 4 * daes.ellipk(0.5)
    solution = daes.pendulum(3, 1000 * period).solve(1e-8)
    x, y, vx, vy, _ = solution.y
    misses = np.maximum(abs(x * x + y * y - 1), abs(x * vx + y * vy))
    first, last = misses[solution.t < 10 * period].max(), misses[solution.t > 990 * period].max()
    show("the pendulum's constraints in the last 10 of 1,000 periods", last, f"{first:.2g} in the first 10", unit="")


def diagonal_mass():
    def reaction(t, u):
        return (
            sum(np.diff(np.pad(u, [(int(k == axis),) * 2 for k in range(u.ndim)]), 2, axis) for axis in range(u.ndim))
            * 1e3
            + 1
            - u**3
        )

    for shape in ((8,), (200,), (10_000,), (100, 100)):
        weights = np.linspace(1, 2, np.prod(shape)).reshape(shape)
        start = {"y0": np.zeros(shape), "t_span": (0, 100)}
        problems = {
            "mass": hb.Problem(implicit=reaction, mass=weights, **start),
            "divided": hb.Problem(implicit=lambda t, u, weights=weights: reaction(t, u) / weights, **start),
        }
        runs = {name: functools.partial(hb.solve, problem, threads=1) for name, problem in problems.items()}
        seconds = best_times(runs, 6 if weights.size > 1000 else 100)
        show(
            f"a diagonal mass of shape {shape}",
            seconds["mass"] / seconds["divided"],
            f"{seconds['divided']:.3g} s divided",
        )


def _grown(name, n):
    """The seconds of a first solve and of a second, its steps, and the megabytes that they add."""
    daes.heat2d().solve(1e-6)
    case = daes.food_web(n, 0.01) if name == "food_web" else daes.heat2d(n)
    process = multiprocessing.current_process()
    before, seconds = peak(process), []
    for _ in range(2):
        started = time.perf_counter()
        stats = case.solve(1e-6, t_eval=case.problem.t_span[1:], threads=1).stats
        seconds.append(time.perf_counter() - started)
    megabytes = peak(process) - before
    return np.array([*seconds, megabytes]), stats.n_steps + stats.n_rejected, case.problem.y0.size


def _factors(n):
    """The entries and the products of SuperLU's factors for a square grid."""
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    lower = splu(sparse.csc_array(sparse.kronsum(line, line)), "MMD_AT_PLUS_A").L
    return np.array([lower.nnz, (np.diff(lower.indptr) ** 2.0).sum()])


def growth():
    for name, sides in (("food_web", (71, 224)), ("heat2d", (100, 316))):
        measured = []
        for n in sides:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                measured.append(pool.apply(_grown, (name, n)))
        (small, few, least), (large, many, most) = measured
        entries, products = _factors(sides[1]) / _factors(sides[0])
        print(f"{name} from {least:,} to {most:,} unknowns, in {few} and {many} tries")
        print(f"  the factors' entries grow {entries:.3g}×, and their products {products:.3g}×")
        for title, unit, a, b in zip(
            ("first solve", "second solve", "memory"), ("s", "s", "MB"), small, large, strict=True
        ):
            show(f"  {title}", b / a, f"{a:.3g} to {b:.3g} {unit}")


if __name__ == "__main__":
    main([beside_ida, beside_diffsol, higher_index, diagonal_mass, growth], __doc__)
