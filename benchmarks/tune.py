"""Tune the step control's constants on `stiff_problems.TUNING`, for the least work at equal error.

It searches one constant at a time, and prints what it finds; copy that into hbpc_dask/method/control.py. Work is
counted in steps, so the result does not depend on the machine. It also prints the score on DETEST, which the search
never sees.
"""

import argparse
import sys

import numpy as np
from stiff_problems import DETEST, TUNING

from hbpc_dask import _prepare
from hbpc_dask._steps import checked_steps
from hbpc_dask.method import control
from hbpc_dask.pipeline.job import Request
from hbpc_dask.pipeline.lane import Lane, NoNeighbours

TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
CHOICES = {
    "EASY": (0.1, 1.0, 10.0, 30.0),
    "EASY_ERROR": (0.01, 0.03, 0.1, 0.3),
    "INDICATOR_FLOOR": (0.001, 0.01, 0.1, 1.0, 10.0),
    "MOST_FACTOR": (2.4, 3.0, 4.0, 6.0),
    "START_GROWTH": (1.5, 2.0, 3.0),
    "CAUTION": (0.3, 0.4, 0.5, 0.65),
    "HELD_CAUTION": (0.5, 0.65, 0.8, 1.0),
    "MOST_TREND": (1.0, 1.4, 2.0),
    "TREND_STEPS": (0.7, 1.0, 1.4, 2.0),
    "AFTER_REJECTION": (0.6, 0.75, 0.9),
    "SAFETY": (0.6, 0.66, 0.72, 0.78),
}
REFILL = 4
"""The steps that a rejection costs, as it empties the pipeline."""


def work(case, rtol, hold):
    """The steps for an error of one tolerance. An end value far more exact than that is luck, and earns nothing."""
    options = {"rtol": rtol, "atol": rtol * case.floor, "first_step": None, "max_step": None}
    steps = checked_steps(case.problem, None, None, options)
    method = _prepare.checked_method(None, case.problem, steps)
    job, _ = _prepare.prepare(case.problem, method, steps, Request(t_eval=np.zeros(0)), "compiled")
    job.control[control.HOLD] = hold
    # A lane runs the step control in Python, where its constants can change.
    end = Lane(job, job.start(), range(job.k_max + 1), NoNeighbours()).run(sys.maxsize).progress
    return (end.n_steps + REFILL * end.n_rejected) * max(case.error(end.y) / rtol, 0.3) ** (1 / method.order)


def score(cases):
    runs = [work(case, rtol, hold) for case in cases for rtol in TOLERANCES for hold in (1.0, _prepare.HOLD)]
    return np.exp(np.log(runs).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    rounds = parser.parse_args().rounds
    tuning, others = ([build() for build in group.values()] for group in (TUNING, DETEST))
    best = score(tuning)
    print(f"as it stands: {best:.1f} on the tuning set, {score(others):.1f} on DETEST", flush=True)
    for name, values in [*CHOICES.items()] * rounds:
        chosen = getattr(control, name)
        for value in [value for value in values if value != chosen]:
            setattr(control, name, value)
            if (found := score(tuning)) < 0.995 * best:  # Less is chance.
                best, chosen = found, value
        setattr(control, name, chosen)
        print(f"{name} = {chosen}: {best:.1f}", flush=True)
    print(f"tuned: {best:.1f} on the tuning set, {score(others):.1f} on DETEST")


if __name__ == "__main__":
    main()
