"""Small stiff problems at rough tolerances: beside pydiffsol at equal error, and beside our own finer runs.

pydiffsol needs ``pip install casadi pydiffsol``. It gets each model in its own language, and compiling is not timed.
"""

import dataclasses
import functools

import dae_peers
import numpy as np
from stiff_problems import DETEST, STANDARD, TUNING
from timing import best_times, main, seconds_at, show

import hbpc_dask as hb

EVERY = TUNING | STANDARD | DETEST
SIX = ("robertson", "hires", "oregonator", "van_der_pol_relaxation", "pollution", "e5")
ERRORS, TOLERANCES, REPEATS = (1e-4, 1e-6, 1e-9), 10.0 ** -np.arange(2, 13.1, 0.5), 20


def _ours(case):
    return lambda rtol: hb.solve(case.problem, rtol=rtol, atol=rtol * case.floor, threads=1).y[:, -1]


def _rows(case, rivals):
    """For each rival, the error and the seconds at each tolerance that it can be run with."""
    rows = {name: [] for name in rivals}
    for rtol in TOLERANCES.tolist():
        errors = {}
        for name, run in rivals.items():
            try:
                errors[name] = max(case.error(run(rtol)), 1e-16)
            except RuntimeError:
                continue
        for name, seconds in best_times({x: functools.partial(rivals[x], rtol) for x in errors}, REPEATS).items():
            rows[name].append((errors[name], seconds))
    return rows


def beside_diffsol():
    ratios = {}
    for name in SIX:
        case = EVERY[name]()
        whole = hb.Problem(implicit=case.function, y0=case.problem.y0, t_span=case.problem.t_span)
        as_dae = dataclasses.replace(case, problem=dataclasses.replace(whole, mass=np.eye(whole.y0.size)))
        peers = {method: dae_peers.diffsol(as_dae, method) for method in ("bdf", "esdirk34")}
        rows = _rows(case, peers | {"ours": _ours(case)})
        seconds = {rival: np.array([seconds_at(own, error) for error in ERRORS]) for rival, own in rows.items()}
        ratios[name] = np.fmin(*(seconds[method] for method in peers)) / seconds["ours"]
        print(
            f"{name:24}", *(f"{x:5.2f}× ({1e3 * y:.2f} ms)" for x, y in zip(ratios[name], seconds["ours"], strict=True))
        )
    for error, column in zip(ERRORS, np.transpose(list(ratios.values())), strict=True):
        show(f"pydiffsol's time over ours at {error:g}", np.exp(np.nanmean(np.log(column))), "geometric mean")


def beside_finer_runs():
    """For each small problem, the largest ratio of a run's time to that of one with a finer tolerance."""
    tolerances, worst = [10.0**-k for k in range(2, 9)], {}
    for name, build in EVERY.items():
        if name != "gri30" and (case := build()).problem.y0.size <= 32:
            runs = {rtol: functools.partial(_ours(case), rtol) for rtol in tolerances}
            seconds = np.array(list(best_times(runs, REPEATS).values()))
            worst[name] = max(seconds[k] / seconds[k + 1 :].min() for k in range(len(seconds) - 1))
            print(f"{name:24}", *(f"{1e3 * x:6.2f}" for x in seconds), f"ms, {worst[name]:.2f}")
    name = max(worst, key=worst.get)
    show("a rougher run's time over a finer one's", worst[name], f"the worst of {len(worst)} problems, {name}")


if __name__ == "__main__":
    main([beside_diffsol, beside_finer_runs], __doc__)
