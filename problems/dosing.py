"""A drug that binds to its target, given in repeated doses, with a rescue whenever its side effect grows too strong.

The model is target-mediated drug disposition (Mager and Jusko, 2001) with an indirect response. Binding is some ten
thousand times faster than clearance, which makes it stiff. Time is in hours, and the numbers describe no real drug.

    hbpc run problems/dosing.py --plot dosing.png
    hbpc sweep problems/dosing.py --vary dose=50:200:31 --event toxic --output doses.csv
"""

import numpy as np

import hbpc_dask as hb

ABSORPTION, TO_TISSUE, FROM_TISSUE = 0.8, 0.3, 0.15
BINDING, UNBINDING, INTERNALISATION = 50.0, 5.0, 0.05
SYNTHESIS, DEGRADATION = 1.0, 0.1
ONSET, RECOVERY, HALF_EFFECT = 0.1, 0.05, 40.0
RESCUE_AT, TOXIC = 0.9, 80.0


def rates(t, y, clearance, dose, times):
    depot, plasma, tissue, target, bound, effect = y
    binding = BINDING * plasma * target - UNBINDING * bound
    exchange = TO_TISSUE * plasma - FROM_TISSUE * tissue
    return [
        -ABSORPTION * depot,
        ABSORPTION * depot - clearance * plasma - exchange - binding,
        exchange,
        SYNTHESIS - DEGRADATION * target - binding,
        binding - INTERNALISATION * bound,
        ONSET * plasma / (HALF_EFFECT + plasma) - RECOVERY * effect,
    ]


def give_dose(t, y, clearance, dose, times):
    y[0] += dose
    return y


def dose_times(clearance, dose, times):
    return times


def side_effect(t, y, *args):
    return y[5] - RESCUE_AT


def rescue(t, y, *args):
    """An antidote halves the effect."""
    y[5] *= 0.5
    return y


def toxic(t, y, *args):
    """An event, for ``--event toxic``."""
    return y[1] - TOXIC


toxic.direction = 1


def problem(clearance=0.08, dose=100.0, doses=7, interval=24.0):
    return hb.Problem(
        implicit=rates,
        y0=[0, 0, 0, SYNTHESIS / DEGRADATION, 0, 0],
        t_span=(0, doses * interval),
        args=(clearance, dose, interval * np.arange(doses)),
        names=["depot", "plasma", "tissue", "target", "bound", "effect"],
        resets=[hb.Reset(to=give_dose, at=dose_times), hb.Reset(to=rescue, when=side_effect, direction=1)],
    )
