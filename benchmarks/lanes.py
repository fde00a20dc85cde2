"""Lanes on two stock workers, against the same method on one thread. All settings are the defaults.

Two whole runs side by side, one on each worker, show what the machine allows.
"""

import dataclasses
import functools
import operator
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from clusters import stock
from equal_error import Solver, Surveyed, survey, sweep, timed_at
from references import kept, marks_of
from stiff_problems.varied import beam, bruss1d
from tables import heading, number, row
from timing import CHEAP_ROUNDS, chosen, duration, geometric_mean, in_rounds, main, once, spread, times

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import ADAPTIVE_METHOD

sys.path.append(str(Path(__file__).with_name("pde")))
import equations

TOLERANCE = 1e-6
"""The default of rtol. It is named only for the runs that are compared with the default's."""
SHORT_SECONDS = 0.5
SLACK = 1.1
"""One thread may have so many times the error of the lanes."""
K_MAX_MARGIN = 1.2
"""Another k_max is timed in the rounds if the survey found it within this factor of the quickest."""


class Case(NamedTuple):
    make: object
    end: float
    """One thread takes some seconds to get here."""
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


def error_meter(name, case):
    """An end state's largest error, relative to the state. The reference has a hundredth of the tolerance."""
    exact = kept(name, marks_of(case.problem()), lambda: case.solver()(rtol=TOLERANCE / 100, atol=TOLERANCE / 1e5).y)
    return lambda y: np.abs(y - exact).max() / np.abs(exact).max()


def two_workers():
    shares = []
    titles = "one thread", "the lanes' error over that of one thread"
    heading("problem", "lanes against one thread", "two runs side by side", *titles)
    with stock(2) as client:
        for name, case in chosen(ADAPTIVE | PAPER).items():
            warm_up(case, client)
            solve, ends = case.solver(), {}
            seconds = times(
                {
                    "one": lambda solve=solve, ends=ends: ends.update(one=solve(threads=1).y),
                    "lanes": lambda solve=solve, ends=ends: ends.update(lanes=solve(client=client, grain="lane").y),
                    "both": side_by_side(solve, client),
                }
            )
            gain, most = seconds["one"] / seconds["lanes"], 2 * seconds["one"] / seconds["both"]
            if case.n_steps:
                accuracy = f"{np.abs(ends['one'] - ends['lanes']).max():.2g} apart"
            else:
                error = error_meter(name, case)
                accuracy = number(error(ends["lanes"]) / error(ends["one"]), 3)
                shares.append(gain / most)
            row(name, spread(gain, digits=3), spread(most, digits=3), duration(seconds["one"]), accuracy)
    row("the adaptive runs' share of side by side, as the geometric mean", geometric_mean(shares), "", "", "")


def _against_k_max(name, case, client):
    solve, error = case.solver(), error_meter(name, case)

    def serial(k_max, rtol):
        return solve(method=dataclasses.replace(case.method, k_max=k_max), threads=1, rtol=rtol, atol=rtol / 1e3).y

    def lanes(rtol):
        return solve(client=client, grain="lane").y

    variants = {k_max: functools.partial(serial, k_max) for k_max in (7, 5, 3)}
    for k_max in variants:
        case.solver(1e-4)(method=dataclasses.replace(case.method, k_max=k_max), threads=1)
    point = next(sweep("lanes", Solver(lanes, [TOLERANCE]), error))
    settings = {"targets": [target := SLACK * point.error], "margin": K_MAX_MARGIN}
    tolerances = TOLERANCE * np.array([1, 0.1, 0.01])
    surveyed = survey(sides={"one": variants}, error=error, tolerances=tolerances, beyond=1, is_warm=True, **settings)
    timed = timed_at(surveyed=[*surveyed, Surveyed("lanes", "lanes", Solver(lanes), [point])], **settings)
    best = timed["one", target]
    row(name, spread(best.seconds / timed["lanes", target].seconds, digits=3), best.variant, duration(best.seconds))


def quickest_k_max():
    """One thread with fewer corrections, at the error of the lanes."""
    heading("problem", "lanes against the quickest k_max", "that k_max", "its time")
    with stock(2) as client:
        for name, case in chosen(ADAPTIVE).items():
            warm_up(case, client)
            _against_k_max(name, case, client)


def blocks():
    case = Case(lambda: catalog.brusselator(256), 4)
    with stock(2) as client:
        warm_up(case, client)
        solve = case.solver()
        ways = {"one": {"threads": 1}, "block": {"client": client, "grain": "block"}}
        one, in_blocks = times({name: functools.partial(solve, **way) for name, way in ways.items()}).values()
    heading("work", "against one thread", "one thread")
    row("`brusselator-256` at the `block` grain", spread(one / in_blocks, digits=3), duration(one))


def choices():
    """What a run takes when it is left to choose, over the time of the best route that it could have taken."""
    titles = '`grain="auto"` over the best route', "its grain", "the best route", "default threads over the best"
    heading("problem", "one thread", *titles)
    with stock(2) as client:
        for name, case in chosen(ADAPTIVE | PAPER).items():
            warm_up(case, client)
            for share in (1.0, short_share(case)):
                solve, grains = case.solver(share), set()
                ways = {"one": {"threads": 1}, "two": {"threads": 2}, "lanes": {"client": client, "grain": "lane"}}
                runs = {way: functools.partial(solve, **options) for way, options in (ways | {"default": {}}).items()}
                runs["auto"] = lambda solve=solve, grains=grains: grains.add(solve(client=client).stats.grain)
                seconds = times(runs)
                medians = {way: np.median(seconds[way]) for way in ways}
                best, threads = (min(among, key=medians.get) for among in (ways, ("one", "two")))
                cells = spread(seconds["auto"] / seconds[best]), ", ".join(sorted(grains)), best
                row(name, duration(seconds["one"]), *cells, spread(seconds["default"] / seconds[threads]))


def short_share(case):
    """The share of the span that takes one thread about `SHORT_SECONDS`."""
    share = 0.02
    for _ in range(3):
        share *= SHORT_SECONDS / case.solver(share)(threads=1).stats.wall_time
    return share


def _beyond_one_process(solve, client):
    return once(lambda: solve(client=client, grain="lane"))[0] - solve(threads=1).stats.wall_time


def short_solves():
    """The seconds of a solve in lanes, beyond those of the same few steps in this process."""
    heading("problem", "unknowns", "a short solve in lanes, beyond its time in one process")
    with stock(2) as client:
        for name, case in chosen({"arenstorf": Case(catalog.arenstorf, 0.1), **ADAPTIVE}).items():
            (measure := functools.partial(_beyond_one_process, case.solver(1e-6), client))()
            row(name, f"{case.problem().y0.size:,}", duration(in_rounds({name: measure}, CHEAP_ROUNDS)[name]))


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
    heading(
        "emulated problem", f"share of the bound of {number(bound, 3)}", "against one process", "calls a block there"
    )
    with stock(12) as client:
        for name, (rates, given) in chosen(cases).items():

            def solve(effect, rates=rates, given=given, **where):
                problem = hb.Problem(
                    implicit=lambda t, y: effect() or -rates * y, y0=np.ones(rates.size), t_span=(0, 1), **given
                )
                return hb.solve(problem, method, n_steps=steps, backend="numpy", progress=False, **where)

            calls[0] = 0
            solve(lambda: calls.__setitem__(0, calls[0] + 1))
            solve(lambda: None, client=client, grain="lane")

            def emulated(solve=solve):
                run = solve(lambda: time.sleep(nap), client=client, grain="lane")
                np.testing.assert_allclose(run.y[0], np.exp(-run.t), rtol=1e-9)
                return run.stats.wall_time

            blocks, seconds = steps * (method.k_max + 1), in_rounds({name: emulated})[name]
            share = 100 * max(blocks, calls[0]) * nap / seconds / bound
            row(name, spread(share, "%"), spread(calls[0] * nap / seconds), number(calls[0] / blocks))


if __name__ == "__main__":
    main([two_workers, quickest_k_max, blocks, choices, short_solves, sleeping_function], __doc__)
