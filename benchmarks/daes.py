"""Differential-algebraic problems: beside other solvers, at a higher index, and what a mass matrix costs."""

import dataclasses
import functools

import dae_peers
import numpy as np
import psutil
from equal_error import at_equal_errors
from fresh import in_new_process
from memory import peak
from references import kept, marks_of
from scipy import sparse
from scipy.sparse.linalg import splu
from stiff_problems import DAES, daes
from tables import heading, number, power, row
from timing import CHEAP_ROUNDS, chosen, duration, geometric_mean, in_rounds, main, once, spread, times, warm_times

import hbpc_dask as hb

SMALL = ("robertson_dae", "chemakzo", "transamp", "pendulum1")
TOLERANCES = 10 ** -np.arange(2, 13.1, 0.5)


def _timed(case, peers, targets):
    sides = {"ours": lambda rtol: case.solve(rtol).y[..., -1]} | peers
    tolerances = TOLERANCES[TOLERANCES * case.floor > 3e-16]  # Below that, the constraints' rounding is an error.
    return at_equal_errors(targets, sides, case.error, tolerances, CHEAP_ROUNDS)


def _food_web(end):
    """The published values have too few digits, so IDAS computes them all."""
    case = daes.food_web(end=end)
    values = kept("food_web", marks_of(case.problem), lambda: dae_peers.idas(case)(1e-12))
    return dataclasses.replace(case, end=values, places=Ellipsis)


def _idas(case):
    """On the circuit, both take a hundred times as long unless their error tests leave out algebraic unknowns."""
    lenient = {"suppress_algebraic": dae_peers.idas(case, suppress_algebraic=True)}
    if case.problem.name == "transamp":
        return {"IDAS": lenient}
    return {"IDAS": {"default": dae_peers.idas(case)} | lenient, "IDA": dae_peers.ida(case)}


def beside_ida(target=1e-8):
    builds, ratios = {f"`{name}`": DAES[name] for name in (*SMALL, "heat2d")}, []
    builds |= {f"`food_web` to t = {end:g}": functools.partial(_food_web, end) for end in (1.0, 0.01)}
    heading("problem", "unknowns", "ours", "IDAS", "IDA", "the better peer's time over ours")
    for title, build in chosen(builds).items():
        case = build()
        own, *peers = (each.seconds for each in _timed(case, _idas(case), [target]).values())
        ratios.append(np.fmin.reduce(peers) / own)
        row(title, case.problem.y0.size, *map(duration, (own, *peers)), *[""] * (2 - len(peers)), spread(ratios[-1]))
    row("geometric mean", "", "", "", "", geometric_mean(ratios))


def beside_diffsol(targets=(1e-6, 1e-9)):
    heading("problem", *(x for target in targets for x in (f"its time over ours at {power(target, 1)}", "ours")))
    for name in chosen(SMALL):
        case, cells = DAES[name](), []
        timed = _timed(case, {"pydiffsol": dae_peers.diffsols(case)}, targets)
        for target in targets:
            own, peer = timed["ours", target], timed["pydiffsol", target]
            cells += [spread(peer.seconds / own.seconds) if peer.weights else "not reached", duration(own.seconds)]
        row(f"`{name}`", *cells)


def higher_index():
    heading("problem", "digits", "steps", "time")
    for name in ("pendulum2", "pendulum3", "andrews"):
        case = DAES[name]()
        solution = case.solve(1e-8)
        seconds = times({name: functools.partial(case.solve, 1e-8)}, CHEAP_ROUNDS)[name]
        row(f"`{name}`", f"{-np.log10(case.error(solution.y[:, -1])):.1f}", solution.stats.n_steps, duration(seconds))
    period = 4 * daes.ellipk(0.5)
    solution = daes.pendulum(3, 1000 * period).solve(1e-8)
    x, y, vx, vy, _ = solution.y
    misses = np.maximum(abs(x * x + y * y - 1), abs(x * vx + y * vy))
    heading("the pendulum's constraints, over 1,000 periods", "the first 10", "the last 10")
    parts = solution.t < 10 * period, solution.t > 990 * period
    row("the largest miss", *(power(misses[part].max()) for part in parts))


def diagonal_mass():
    def reaction(t, u):
        return (
            sum(np.diff(np.pad(u, [(int(k == axis),) * 2 for k in range(u.ndim)]), 2, axis) for axis in range(u.ndim))
            * 1e3
            + 1
            - u**3
        )

    heading("shape", "with a diagonal `mass`, over dividing by it", "the time when divided")
    for shape in ((8,), (200,), (10_000,), (100, 100)):
        weights = np.linspace(1, 2, np.prod(shape)).reshape(shape)
        start = {"y0": np.zeros(shape), "t_span": (0, 100)}
        problems = {
            "mass": hb.Problem(implicit=reaction, mass=weights, **start),
            "divided": hb.Problem(implicit=lambda t, u, weights=weights: reaction(t, u) / weights, **start),
        }
        runs = {name: functools.partial(hb.solve, problem, threads=1) for name, problem in problems.items()}
        with_mass, divided = warm_times(runs, CHEAP_ROUNDS).values()
        row(" × ".join(f"{n:,}" for n in shape), spread(with_mass / divided), duration(divided))


def _grown(name, n):
    """The seconds of a first solve and of a second, the megabytes that they add, and the tries of a step."""
    daes.heat2d().solve(1e-6)
    case = daes.food_web(n, 0.01) if name == "food_web" else daes.heat2d(n)
    before, seconds = peak(psutil.Process()), []
    for _ in range(2):
        taken, stats = once(lambda: case.solve(1e-6, t_eval=case.problem.t_span[1:], threads=1).stats)
        seconds.append(taken)
    return *seconds, peak(psutil.Process()) - before, int(stats.n_steps + stats.n_rejected)


def _factors(n):
    """The entries and the products of SuperLU's factors for a square grid."""
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    lower = splu(sparse.csc_array(sparse.kronsum(line, line)), "MMD_AT_PLUS_A").L
    return np.array([lower.nnz, (np.diff(lower.indptr) ** 2.0).sum()])


def growth():
    """From 10,000 unknowns to 100,000."""
    heading("problem", "a first solve", "a second solve", "memory", "tries of a step", "LU's entries", "its products")
    for name, sides in chosen({"heat2d": (100, 316), "food_web": (71, 224)}).items():
        small, large = in_rounds({n: functools.partial(in_new_process, _grown, name, n) for n in sides}).values()
        solves = [f"{spread(large[k] / small[k], 'times')}, to {duration(large[k])}" for k in (0, 1)]
        (little, few), (much, many) = (np.median(figures[2:], axis=1) for figures in (small, large))
        memory = f"{number(much / little)} times, to {number(much / 1024)} GB"
        factors = (f"{number(ratio)} times" for ratio in _factors(sides[1]) / _factors(sides[0]))
        row(f"`{name}`", *solves, memory, f"from {few:.0f} to {many:.0f}", *factors)


if __name__ == "__main__":
    main([beside_ida, beside_diffsol, higher_index, diagonal_mass, growth], __doc__)
