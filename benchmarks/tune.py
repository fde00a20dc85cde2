"""Tune the step control's constants on `stiff_problems.TUNING`, for the least work at equal error.

It searches one constant at a time, and prints what it finds; copy that into hbpc_dask/method/controller.py. Work is
counted in steps, so the result does not depend on the machine. It also prints the score on DETEST, which the search
never sees.
"""

import argparse
import sys

import numpy as np
from stiff_problems import DETEST, TUNING

from hbpc_dask.api import prepare
from hbpc_dask.api.arguments.steps import checked_steps
from hbpc_dask.method import control
from hbpc_dask.output.request import Request
from hbpc_dask.stepping.lane import Lane, NoNeighbours

TOLERANCES = (1e-3, 1e-4, 1e-6, 1e-8, 1e-10)
CHOICES = {
    "easy": (0.1, 1.0, 10.0, 30.0),
    "easy_error": (0.01, 0.03, 0.1, 0.3),
    "indicator_floor": (0.001, 0.01, 0.1, 1.0, 10.0),
    "most_factor": (2.4, 3.0, 4.0, 6.0),
    "start_growth": (1.5, 2.0, 3.0),
    "caution": (0.3, 0.4, 0.5, 0.65),
    "held_caution": (0.5, 0.65, 0.8, 1.0),
    "most_trend": (1.0, 1.4, 2.0),
    "trend_steps": (0.7, 1.0, 1.4, 2.0),
    "least_indicator": (0.001, 0.01, 0.03, 0.1),
    "most_hardening": (1.0, 3.0, 6.0, 10.0),
    "after_rejection": (0.6, 0.75, 0.9),
    "safety": (0.6, 0.66, 0.72, 0.78),
}
REFILL = 4
"""The steps that a rejection costs, as it empties the pipeline."""


def work(case, rtol, hold):
    """The steps for an error of one tolerance. An end value far more exact than that is luck, and earns nothing."""
    options = {"rtol": rtol, "atol": rtol * case.floor, "first_step": None, "max_step": None}
    steps = checked_steps(case.problem, None, None, options)
    method = prepare.checked_method(None, case.problem, steps)
    job = prepare.prepare(case.problem, method, steps, Request(t_eval=np.zeros(0)), "compiled")
    job.control[control.HOLD] = hold
    # A lane runs the step control in Python, where its constants can change.
    end = Lane(job, job.start(), range(job.k_max + 1), NoNeighbours()).run(sys.maxsize).progress
    return (end.n_steps + REFILL * end.n_rejected) * max(case.error(end.y) / rtol, 0.3) ** (1 / method.order)


def score(cases):
    runs = [
        work(case, rtol, hold) for case in cases for rtol in TOLERANCES for hold in (1.0, control.CONTROLLER.hold_below)
    ]
    return np.exp(np.log(runs).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    rounds = parser.parse_args().rounds
    tuning, others = ([build() for build in group.values()] for group in (TUNING, DETEST))
    best = score(tuning)
    print(f"as it stands: {best:.1f} on the tuning set, {score(others):.1f} on DETEST", flush=True)
    for name, values in [*CHOICES.items()] * rounds:
        chosen = getattr(control.CONTROLLER, name)
        for value in [value for value in values if value != chosen]:
            control.CONTROLLER = control.CONTROLLER._replace(**{name: value})
            if (found := score(tuning)) < 0.995 * best:  # Less is chance.
                best, chosen = found, value
        control.CONTROLLER = control.CONTROLLER._replace(**{name: chosen})
        print(f"{name} = {chosen}: {best:.1f}", flush=True)
    print(f"tuned: {best:.1f} on the tuning set, {score(others):.1f} on DETEST")


if __name__ == "__main__":
    main()
