"""Small stiff problems at rough tolerances: beside pydiffsol at equal error, and beside our own finer runs.

pydiffsol needs ``pip install casadi pydiffsol``. It gets each model in its own language, and compiling is not timed.
"""

import dataclasses
import functools
import itertools

import dae_peers
import numpy as np
from equal_error import at_equal_errors
from references import error_of
from stiff_problems import DETEST, STANDARD, TUNING
from tables import heading, power, row
from timing import CHEAP_ROUNDS, chosen, duration, geometric_mean, main, spread, warm_times

import hbpc_dask as hb

EVERY = TUNING | STANDARD | DETEST
SIX = ("robertson", "hires", "oregonator", "van_der_pol_relaxation", "pollution", "e5")
ERRORS, TOLERANCES = (1e-4, 1e-6, 1e-9), 10.0 ** -np.arange(2, 13.1, 0.5)
MOST_UNKNOWNS, SHOWN = 32, 3


def _ours(case):
    return lambda rtol: hb.solve(case.problem, rtol=rtol, atol=rtol * case.floor, threads=1).y[:, -1]


def beside_diffsol():
    ratios, seconds = [], {}
    heading("problem", *(power(error, 1) for error in ERRORS))
    for name in chosen(SIX):
        case = EVERY[name]()
        whole = hb.Problem(implicit=case.function, y0=case.problem.y0, t_span=case.problem.t_span)
        as_dae = dataclasses.replace(case, problem=dataclasses.replace(whole, mass=np.eye(whole.y0.size)))
        sides = {"ours": _ours(case), "pydiffsol": dae_peers.diffsols(as_dae)}
        timed = at_equal_errors(ERRORS, sides, error_of(case), TOLERANCES, CHEAP_ROUNDS)
        ratios.append([timed["pydiffsol", error].seconds / timed["ours", error].seconds for error in ERRORS])
        seconds[name] = [timed[side, ERRORS[0]].seconds for side in sides]
        row(f"`{name}`", *map(spread, ratios[-1]))
    row("geometric mean", *map(geometric_mean, zip(*ratios, strict=True)))
    heading(f"time at {power(ERRORS[0], 1)}", "ours", "pydiffsol")
    for name, both in seconds.items():
        row(f"`{name}`", *map(duration, both))


def beside_finer_runs():
    """For each small problem, the two tolerances at which the rougher run's time over the finer one's is largest."""
    tolerances, worst = [10.0**-k for k in range(2, 9)], []
    for name, build in chosen(EVERY).items():
        if name != "gri30" and (case := build()).problem.y0.size <= MOST_UNKNOWNS:
            seconds = warm_times({rtol: functools.partial(_ours(case), rtol) for rtol in tolerances}, CHEAP_ROUNDS)
            ratios = {pair: seconds[pair[0]] / seconds[pair[1]] for pair in itertools.combinations(tolerances, 2)}
            pair = max(ratios, key=lambda pair: np.median(ratios[pair]))
            worst.append((name, pair, ratios[pair], seconds[pair[0]]))
    heading(f"the worst of {len(worst)} problems", "rtol", "the rougher run's time over the finer one's", "its time")
    for name, pair, ratio, seconds in sorted(worst, key=lambda each: -np.median(each[2]))[:SHOWN]:
        row(f"`{name}`", " against ".join(power(rtol, 1) for rtol in pair), spread(ratio), duration(seconds))


if __name__ == "__main__":
    main([beside_diffsol, beside_finer_runs], __doc__)
