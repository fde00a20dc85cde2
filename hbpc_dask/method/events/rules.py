"""When a function has a root, when roots coincide, and when resets pile up. All constants are chosen.

The functions use nothing but arithmetic, so Python and compiled code both run them.
"""

from __future__ import annotations

import math
from typing import Any

from hbpc_dask.core.checks import Array
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.events.tables import COUNT, CROWDED, ENTRY, GAP, HELD, LAST_TIME, SHRINKING, STOP

SAMPLES, MOST_HALVINGS, RESOLVED = 9, 10, 1e-4
"""A function is sampled at so many Chebyshev nodes of an interval. That is halved, at most so often, until the last two
coefficients of its series are this share of all."""
OF_SERIES, OF_TAIL = 1.01, 10.0
"""A function keeps its sign if its mean exceeds these multiples of the other coefficients, and of the last two."""
COINCIDING = 1e-11
"""Roots that are this share of a step apart count as simultaneous."""
OVERSHOOT = 1e-13
"""A reset gets the state of this share of a step past its root. So a test such as ``y >= 1`` in it holds for all
components that have reached the threshold but for rounding."""
STATE_ROUNDING, LEAST_BAND = 1.5e-14, 1e-300
"""What a function makes of the first share of the state is taken for rounding, and at least the second."""
FURTHER, LEAST_GROWTH = 1024.0, 16.0
"""Unless so many times that share make at least so many times as much of it. The function then jumps there."""
FIRST_PROBE, PROBE_GROWTH, PROBES = 2.0**-30, 32.0, 7
"""The way in which a function leaves its root is looked for at this share of a step, and at so many growing ones."""

MOST_RESETS = 10_000_000
"""One reset occurs at most so often in a run. A neuron that fires at 100 Hz needs a day for that."""
CLOSE_IN_A_STEP, CLOSE_IN_FLOATS = 1e-3, 100
"""A gap is *close* if it would reach that limit in the time that is left, and either in the time gone by or else is
less than this share of a step. So is one of fewer than so many of the smallest steps."""
UNSEEN_GAP = 100
"""A gap counts as so many close ones if it is *unseen*: it is rounding, or the function was held throughout."""
MOST_CROWDED, MOST_SHRINKING = 1000, 8
"""Resets pile up after so many close gaps in a row, or if an unseen one ends so many shrinking ones."""
IN_ORDER, PILING_UP, TOO_MANY = range(3)


def may_cross(mean: Any, others: Any, tail: Any) -> Any:
    """Whether a function might reach zero, from the sizes of its Chebyshev coefficients. It is true for NaN."""
    return ~(mean > OF_SERIES * others + OF_TAIL * tail)


def crosses(before: float, after: float, direction: float) -> bool:
    """Whether a root that counts lies between two values. It belongs to the interval that reaches it."""
    has_root = (before < 0 <= after) or (before > 0 >= after)
    return has_root and before * direction <= 0


def carried_to(values: tuple[float, float], sides: tuple[float, float], direction: float, band: float) -> float:
    """The side to which a jump carries a function, given its `values` and `sides` before and after; 0 if it does not.

    To land on zero counts. From rest on its root it must leave in its direction, or else to the side of its `band`.
    """
    (before, after), (old, new) = values, sides
    new = 0.0 if after == 0 and before != 0 and not band else new
    way = direction if direction or not band else math.copysign(1.0, band)
    is_carried = crosses(old, new, direction) if old else new * way > 0
    return math.copysign(1.0, new if new else -old) if is_carried and (new != 0 or after != before) else 0.0


def band_at_start(rounding: float, departure: float, direction: float) -> float:
    """For a function that starts on its root. If it rests there, it has yet to cross in its direction."""
    return 2 * rounding * (departure if departure else -direction)


def is_another_root(before: float, after: float, side: float, departure: float) -> bool:
    """Whether a jump has put a function back before the root that led to that `side`, as for the next of many cells."""
    return after != before and after * math.copysign(1.0, side) < 0 < departure * math.copysign(1.0, side)


def is_still_held(value: float, held: float) -> bool:
    return abs(value) <= abs(held) and (value <= 0 if held > 0 else value >= 0 and held < 0)


def rounding_from(near: float, further: float) -> float:
    """A function's rounding, from how much it changes over that of the state, and over `FURTHER` times as much."""
    return near if LEAST_BAND < near < further / LEAST_GROWTH < math.inf else LEAST_BAND


def coincidence(t: Any, h: Any) -> Any:
    """The time within which roots are simultaneous in a step of size h, and an output time is a reset's."""
    return COINCIDING * abs(h) + 4 * smallest_step(1.0) * abs(t)


def first_due(schedule: Array, t: float, h: float) -> int:
    """Where the first entry lies that is not before t, in the direction of h."""
    low, high = 0, int(schedule[0])
    while low < high:
        middle = (low + high) // 2
        stop = schedule[1 + ENTRY * middle + STOP]
        if stop != t and (stop < t) == (h > 0):
            low = middle + 1
        else:
            high = middle
    return 1 + ENTRY * low


def is_due(schedule: Array, place: int, t: float) -> bool:
    return place < 1 + ENTRY * schedule[0] and schedule[place + STOP] == t


def note_root(tally: Array, t: float, h: float, start: float, end: float) -> int:
    """Count a reset at a root, in a step of size h of a run from `start` to `end`. Returns one of the three codes."""
    gap = abs(t - (tally[LAST_TIME] if tally[COUNT] else start))
    to_the_limit = gap * MOST_RESETS
    is_close = to_the_limit <= abs(end - t) and (to_the_limit <= abs(t - start) or gap < CLOSE_IN_A_STEP * abs(h))
    is_close = is_close or gap < CLOSE_IN_FLOATS * smallest_step(t)
    is_unseen = tally[HELD] != 0 or gap <= coincidence(t, h)
    tally[CROWDED] = tally[CROWDED] + UNSEEN_GAP if is_unseen else tally[CROWDED] + 1 if is_close else 0.0
    tally[SHRINKING] = tally[SHRINKING] + 1 if gap < tally[GAP] else 0.0
    tally[LAST_TIME], tally[GAP] = t, gap
    tally[COUNT] += 1
    if (is_unseen and tally[SHRINKING] >= MOST_SHRINKING) or tally[CROWDED] >= MOST_CROWDED:
        return PILING_UP
    return TOO_MANY if tally[COUNT] > MOST_RESETS else IN_ORDER
