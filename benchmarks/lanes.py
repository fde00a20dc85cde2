"""Lanes on two stock workers, against the same method on one thread. All settings are the defaults.

Two whole runs side by side, one on each worker, show what the machine allows. Name problems in HBPC_CASES to run fewer.
"""

import dataclasses
import functools
import operator
import os
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from clusters import stock
from stiff_problems.varied import beam, bruss1d
from timing import best_times, main, seconds_at, show

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import ADAPTIVE_METHOD

sys.path.append(str(Path(__file__).with_name("pde")))
import equations

TOLERANCE = 1e-6
"""The default of rtol. It is named only for the runs that are compared with the default's."""
SHORT_SECONDS = 0.5


class Case(NamedTuple):
    make: object
    end: float
    """One thread takes over 3 s to get here."""
    method: hb.HBPC = ADAPTIVE_METHOD
    n_steps: int | None = None

    def problem(self, share=1.0):
        return dataclasses.replace(self.make(), t_span=(0, share * self.end))

    def steps(self, share=1.0):
        return {"n_steps": max(round(share * self.n_steps), 1)} if self.n_steps else {}

    def solver(self, share=1.0):
        """For that share of the span. It takes further options, and returns the solution."""
        problem, steps = self.problem(share), self.steps(share)
        options = {"method": self.method, "t_eval": problem.t_span[1:], "progress": False}
        return functools.partial(hb.solve, problem, **options, **steps)


ADAPTIVE = {
    "1-D Brusselator, 1,000": Case(lambda: dataclasses.replace(bruss1d(500).problem, jac_sparsity=None), 1000),
    "1-D Brusselator, 10,000": Case(lambda: dataclasses.replace(bruss1d(5000).problem, jac_sparsity=None), 80),
    "brusselator-64": Case(lambda: catalog.brusselator(64), 160),
    "brusselator-192": Case(lambda: catalog.brusselator(192), 10),
    "beam, called back": Case(lambda: beam().problem, 0.45),
    # These two were not looked at while the lanes were tuned.
    "gray_scott-128": Case(lambda: catalog.gray_scott(128), 4500),
    "fisher-64": Case(lambda: equations.named("fisher-64").problem, 1.5),
}
PAPER = {"arenstorf, k_max=71": Case(catalog.arenstorf, catalog.arenstorf().t_span[1], hb.HBPC(8, 71), 400_000)}


def chosen(cases):
    wanted = os.environ.get("HBPC_CASES", "").split(";")
    return {name: case for name, case in cases.items() if any(part in name for part in wanted)}


def warm_up(case, client):
    """Every process compiles, or loads what another has compiled."""
    brief = case.solver(1e-4)
    brief(threads=1)
    brief(client=client, grain="lane")


def side_by_side(solve, client):
    """The problem goes to the workers beforehand."""
    sent = client.scatter([solve], broadcast=True, hash=False)[0]

    def run():
        each = functools.partial(client.submit, operator.call, sent, threads=1, pure=False)
        return client.gather([each(workers=[worker]) for worker in client.nthreads()])

    return run


def error_meter(solve):
    """A solution's largest error, relative to the state. The reference has a hundredth of the tolerance."""
    exact = solve(rtol=TOLERANCE / 100, atol=TOLERANCE / 1e5).y
    return lambda solution: np.abs(solution.y - exact).max() / np.abs(exact).max()


def two_workers():
    shares = []
    with stock(2) as client:
        for name, case in chosen(ADAPTIVE | PAPER).items():
            warm_up(case, client)
            solve, ends = case.solver(), {}
            seconds = best_times(
                {
                    "one": lambda solve=solve, ends=ends: ends.update(one=solve(threads=1)),
                    "lanes": lambda solve=solve, ends=ends: ends.update(lanes=solve(client=client, grain="lane")),
                    "both": side_by_side(solve, client),
                }
            )
            gain, most = seconds["one"] / seconds["lanes"], 2 * seconds["one"] / seconds["both"]
            detail = f"{seconds['one']:.3g} s on one thread; side by side {most:.3g}×; {ends['lanes'].stats.links[0]}"
            if case.n_steps:
                detail += f"; {np.abs(ends['one'].y - ends['lanes'].y).max():g} apart"
            else:
                error = error_meter(solve)
                detail += f"; errors {error(ends['one']):.2g} and {error(ends['lanes']):.2g}"
                shares.append(gain / most)
            show(name, gain, detail)
    if shares:
        show("of side by side", 100 * statistics.geometric_mean(shares), "the adaptive runs' geometric mean", unit=" %")


def quickest_k_max():
    """One thread with fewer corrections, at the error of the lanes. Its time is interpolated between two tolerances."""
    with stock(2) as client:
        for name, case in chosen(ADAPTIVE).items():
            warm_up(case, client)
            solve = case.solver()
            error = error_meter(solve)
            lanes = min((solve(client=client, grain="lane") for _ in range(2)), key=lambda run: run.stats.wall_time)
            seconds = {}
            for k_max in (3, 5, 7):
                method, rows = dataclasses.replace(case.method, k_max=k_max), []
                for factor in (1, 0.1, 0.01):
                    run = solve(method=method, threads=1, rtol=factor * TOLERANCE, atol=factor * TOLERANCE / 1e3)
                    rows.append((error(run), run.stats.wall_time))
                    if rows[-1][0] <= 1.1 * error(lanes):
                        seconds[k_max] = seconds_at(rows, max(error(lanes), rows[-1][0]))
                        break
            best = min(seconds, key=seconds.get)
            show(name, seconds[best] / lanes.stats.wall_time, f"against k_max={best}, {seconds[best]:.3g} s")


def blocks():
    case = Case(lambda: catalog.brusselator(256), 4)
    with stock(2) as client:
        warm_up(case, client)
        solve = case.solver()
        ways = {"one": {"threads": 1}, "block": {"client": client, "grain": "block"}}
        seconds = best_times({name: functools.partial(solve, **way) for name, way in ways.items()})
    show(
        "brusselator-256 at the block grain", seconds["one"] / seconds["block"], f"{seconds['one']:.3g} s on one thread"
    )


def choices():
    """What a run takes when it is left to choose, over the time of the best route that it could have taken."""
    with stock(2) as client:
        for name, case in chosen(ADAPTIVE | PAPER).items():
            warm_up(case, client)
            for share in (1.0, short_share(case)):
                solve, grains = case.solver(share), set()
                ways = {"one": {"threads": 1}, "two": {"threads": 2}, "lanes": {"client": client, "grain": "lane"}}
                runs = {way: functools.partial(solve, **options) for way, options in (ways | {"default": {}}).items()}
                runs["auto"] = lambda solve=solve, grains=grains: grains.add(solve(client=client).stats.grain)
                seconds = best_times(runs, 2 if share == 1 else 5)
                best = min(ways, key=seconds.get)
                threads = seconds["default"] / min(seconds["one"], seconds["two"])
                detail = f"{'/'.join(sorted(grains))}; the best is {best}, {seconds[best]:.3g} s"
                detail += f"; default threads {threads:.3g}×"
                show(f"{name}, {seconds['one']:.2g} s: auto", seconds["auto"] / seconds[best], detail)


def short_share(case):
    """The share of the span that takes one thread about `SHORT_SECONDS`."""
    share = 0.02
    for _ in range(3):
        share *= SHORT_SECONDS / case.solver(share)(threads=1).stats.wall_time
    return share


def short_solves():
    """The seconds of a solve in lanes, beyond those of the same few steps in this process."""
    with stock(2) as client:
        for name, case in {"arenstorf": Case(catalog.arenstorf, 0.1), **chosen(ADAPTIVE)}.items():
            solve, extra = case.solver(1e-6), []
            for _ in range(15):
                started = time.perf_counter()
                solve(client=client, grain="lane")
                extra.append(time.perf_counter() - started - solve(threads=1).stats.wall_time)
            show(name, 1e3 * statistics.median(extra[1:]), "the median of 14", unit=" ms")


def sleeping_function():
    """An emulation of 12 cores: the workers are real, and the user's function sleeps for as long as it would compute.

    The work is the calls of one process, which are counted in a run whose function does not sleep. But where levels
    have converged to the same bits, that repeats no call. The coupling's bound is for blocks that all take time, so
    against it a block counts as one call at least.
    """
    method, steps, nap, calls = hb.HBPC(4, 23), 120, 0.02, [0]
    bound = COUPLINGS[method.coupling].best_speedup(steps, method.k_max)
    cases = {
        "y' = −y": (np.ones(1), {"jac": [[-1.0]]}),
        "rates from 1 to 1e4": (rates := np.geomspace(1, 1e4, 20), {"jac": np.diag(-rates)}),
        "y' = −y, with jac a function": (np.ones(1), {"jac": lambda t, y: [[-1.0]]}),
    }
    with stock(12) as client:
        for name, (rates, given) in cases.items():

            def solve(effect, rates=rates, given=given, **where):
                problem = hb.Problem(
                    implicit=lambda t, y: effect() or -rates * y, y0=np.ones(rates.size), t_span=(0, 1), **given
                )
                return hb.solve(problem, method, n_steps=steps, backend="numpy", progress=False, **where)

            calls[0] = 0
            solve(lambda: calls.__setitem__(0, calls[0] + 1))
            solve(lambda: None, client=client, grain="lane")
            run = solve(lambda: time.sleep(nap), client=client, grain="lane")
            np.testing.assert_allclose(run.y[0], np.exp(-run.t), rtol=1e-9)
            blocks, seconds = steps * (method.k_max + 1), run.stats.wall_time
            detail = f"of {bound:.3g}×; {calls[0] * nap / seconds:.3g}× one process"
            detail += f", which makes {calls[0] / blocks:.2g} calls a block"
            show(f"emulation, {name}", 100 * max(blocks, calls[0]) * nap / seconds / bound, detail, unit=" %")


if __name__ == "__main__":
    main([two_workers, quickest_k_max, blocks, choices, short_solves, sleeping_function], __doc__)
