"""Choosing each step, before the top level has judged the last few.

The state is one array of floats, and the functions use nothing but arithmetic. So Python and compiled code run
this same file, and a checkpoint stores the state as it is.

An adaptive step follows two signals. The top level's error, `LAG` steps old, says which size would have been right
then. The *indicator*, the difference between levels 0 and 1, is known at once and scales as h³; it says how much
harder the problem has become since. A fixed lag keeps the steps independent of timing and of the workers.

Steps end on breakpoints. Those come as a second array: their count, and then for each its time and how many steps the
breakpoints up to it add to a grid of fixed steps.
"""

from __future__ import annotations

import numpy as np

from hbpc_dask._checks import Array

START, H, END, INDEX = range(4)
"""The step proposed last, and how many there have been."""
T_START, T_END, N_STEPS, FIXED_H, LAST_H = range(4, 9)
MAX_STEP, ORDER, LAG, HOLD = range(9, 13)
FIRST, ANCHOR_H, ANCHOR_INDICATOR = range(13, 16)
"""The first step since the last restart, and the size and indicator to aim at until its error is known."""
RING = 16
"""From here on, the size, indicator and error of the last LAG + 1 steps."""

# These are tuned for time at equal error, by benchmarks/tune.py.
SAFETY, AFTER_REJECTION = 0.72, 0.75
LEAST_FACTOR, MOST_FACTOR = 0.3, 3.0
CAUTION, HELD_CAUTION = 0.4, 0.65
"""A step grows by only this power of what its error allows, so that it overshoots less."""
START_GROWTH = 2.0
"""The first step is a cautious one, so the next few grow before any is judged."""
MOST_TREND, TREND_STEPS = 1.4, 1.4
"""Where the right size has been growing, it is taken to go on doing so for this many steps."""
ERROR_FLOOR = 1e-7
"""A smaller error is mostly rounding. If it steered the steps, the solution would jitter in its parameters."""
RUNGS, ROUND_UP = 2, 0.3
"""Held sizes come from a ladder with so many rungs to a doubling, so that they recur and kept factors serve again."""
DECAY = 4.0
"""The safety factor on an error that is extrapolated from lower coefficients."""
AFTER_FAILURE = 0.25
INDICATOR_FLOOR = 1.0
"""An indicator below the tolerance says nothing about the top level's error."""
EASY, EASY_ERROR = 10.0, 0.1
"""A step may grow at once until its indicator is the first of these, or until the top level's error would be the
second if it grew like the indicator."""


def fixed_steps(span: tuple[float, float], n_steps: int, h: float, last_h: float) -> Array:
    c = np.zeros(RING)
    c[T_START], c[T_END] = span
    c[END], c[N_STEPS], c[FIXED_H], c[LAST_H] = span[0], n_steps, h, last_h
    return c


def adaptive_steps(span: tuple[float, float], first: float, most: float, order: int, lag: int, hold: float) -> Array:
    """The step size stays as it is until it can grow by the factor `hold`."""
    c = np.zeros(RING + 3 * (lag + 1))
    c[T_START], c[T_END] = span
    c[END], c[ANCHOR_H], c[ANCHOR_INDICATOR] = span[0], first, -1.0
    c[MAX_STEP], c[ORDER], c[LAG], c[HOLD] = most, order, lag, hold
    return c


def first_step(sizes: list[float], span: float, order: int) -> float:
    """A cautious first step, from the sizes of y, y' and y'' in tolerances."""
    state = max(sizes[0], 1.0)
    rate = max(sizes[1] / state, (sizes[2] / state) ** 0.5)
    if not rate:
        return 1e-6 * span
    first = 0.5 * state ** (-1 / order) / rate
    # A state near zero seems to change fast, but only curvature causes an error.
    return min(max(first, min(1e3 * first, max(sizes[2], 1e-300) ** -0.5)), 0.01 * span)


def next_step(c: Array, breakpoints: Array) -> bool:
    """Propose a step in START, H and END, unless the last one reached the end."""
    if c[END] == c[T_END]:
        return False
    n, start, passed = int(c[INDEX]), c[END], _passed(c, breakpoints, c[END])
    if c[N_STEPS]:
        c[H], c[END] = _fixed_step(c, breakpoints, n, passed)
    else:
        stop = breakpoints[2 * passed + 1] if passed < breakpoints[0] else c[T_END]
        size, left = max(min(_size(c, n), c[MAX_STEP]), smallest_step(start)), abs(stop - start)
        if size < left < 1.1 * size:  # Leave no sliver.
            size = 0.5 * left
        c[END] = stop if size >= left else start + (size if stop > start else -size)
        c[H] = c[END] - start
        c[_slot(c, n)], c[_slot(c, n) + 1] = abs(c[H]), 0.0
    c[START], c[INDEX] = start, n + 1
    return True


def inside(c: Array, breakpoints: Array, t: float, h: float) -> float:
    """Where to evaluate the right side for time t: there, or just off a breakpoint in the direction of h."""
    passed = _passed(c, breakpoints, t)
    if passed and breakpoints[2 * passed - 1] == t:
        return t + np.copysign(min(smallest_step(t), 0.25 * abs(h)), h)
    return t


def _passed(c: Array, breakpoints: Array, t: float) -> int:
    """How many breakpoints the run has reached at time t."""
    low, high = 0, int(breakpoints[0])
    while low < high:
        middle = (low + high) // 2
        time = breakpoints[2 * middle + 1]
        if time == t or (time < t) == (c[T_START] < c[T_END]):
            low = middle + 1
        else:
            high = middle
    return low


def _fixed_step(c: Array, breakpoints: Array, n: int, passed: int) -> tuple[float, float]:
    """The size and the end of step n."""
    start, added = c[END], breakpoints[2 * passed] if passed else 0.0
    if c[N_STEPS] == n + 1 - added:
        h, end = c[LAST_H], c[T_END]
    else:
        h, end = c[FIXED_H], c[T_START] + (n + 1 - added) * c[FIXED_H]
    if passed < breakpoints[0]:
        time, is_added = breakpoints[2 * passed + 1], breakpoints[2 * passed + 2] > added
        if (time - end) / h < (0.0 if is_added else 0.5):  # One that adds no step replaces a time of the grid.
            return time - start, time
    return end - start if passed and breakpoints[2 * passed - 1] == start else h, end


def step_error(change: float, top: float, second: float, fourth: float, forcing: float) -> float:
    """A step's error from the sizes of its last correction and of `Kernel.estimates`, all in tolerances.

    The top coefficient of F's interpolant may vanish by chance. So the first one that the interpolant lacks is
    estimated too, from the decay of those two and four places below it.
    """
    if not change + top + second + fourth + forcing < np.inf:
        return np.inf
    missing = second * min(DECAY * second / max(fourth, 1e-100), 1.0)
    return max(max(change, forcing), max(top, missing))


def note_indicator(c: Array, n: int, indicator: float) -> None:
    c[_slot(c, n) + 1] = indicator


def accept(c: Array, n: int, error: float) -> None:
    c[_slot(c, n) + 2] = error


def reject(c: Array, n: int, start: float, h: float, error: float) -> None:
    """Go back to step n, of size h from `start`. An error that is not finite stands for a failure."""
    factor = max(AFTER_REJECTION * _factor(c, error), 0.1) if error < np.inf else AFTER_FAILURE
    c[ANCHOR_H] = _on_the_ladder(c, factor * abs(h))
    c[ANCHOR_INDICATOR] = -1.0
    c[FIRST] = c[INDEX] = n
    c[END] = start


def smallest_step(t: float) -> float:
    return max(2e-15 * abs(t), 1e-100)


def is_hopeless(start: float, h: float) -> bool:
    """Whether a rejected step was already as small as a step can be."""
    return abs(h) < 2 * smallest_step(start)


def _slot(c: Array, n: int) -> int:
    return RING + 3 * (n % (int(c[LAG]) + 1))


def _factor(c: Array, error: float) -> float:
    return SAFETY * max(error, ERROR_FLOOR) ** (-1 / c[ORDER])


def _on_the_ladder(c: Array, h: float) -> float:
    return 2.0 ** (np.floor(RUNGS * np.log2(h) + ROUND_UP) / RUNGS) if c[HOLD] > 1 else h


def _trend(c: Array, judged: int) -> float:
    now, before = _slot(c, judged), _slot(c, judged - 1)
    if judged == c[FIRST]:
        return 1.0
    growth = c[now] * _factor(c, c[now + 2]) / (c[before] * _factor(c, c[before + 2]))
    return min(max(growth, 1.0), MOST_TREND) ** TREND_STEPS


def _size(c: Array, n: int) -> float:
    if n == c[FIRST]:
        return c[ANCHOR_H]
    h, indicator = c[_slot(c, n - 1)], c[_slot(c, n - 1) + 1]
    judged = n - int(c[LAG])
    if judged >= c[FIRST]:
        then = _slot(c, judged)
        h_then, indicator_then, factor = c[then], c[then + 1], _factor(c, c[then + 2]) * _trend(c, judged)
        easy = min(EASY, EASY_ERROR * max(indicator_then, 0.1 * INDICATOR_FLOOR) / max(c[then + 2], ERROR_FLOOR))
    else:
        if c[ANCHOR_INDICATOR] < 0:
            c[ANCHOR_INDICATOR] = indicator
        h_then, indicator_then, factor = c[ANCHOR_H], c[ANCHOR_INDICATOR], 1.0 if c[FIRST] else START_GROWTH ** float(n)
        easy = 0.0 if c[FIRST] else EASY  # Just after a rejection, the trouble still lies ahead.
    ratio = h_then / h
    eased = max(indicator_then, INDICATOR_FLOOR) / max(indicator * ratio * ratio * ratio, INDICATOR_FLOOR)
    change = max(factor * ratio * eased ** (1 / 3), LEAST_FACTOR)
    change = min(change, change ** (HELD_CAUTION if c[HOLD] > 1 else CAUTION))
    if indicator < easy:
        change = max(change, (easy / max(indicator, easy * MOST_FACTOR**-3.0)) ** (1 / 3))
    if c[HOLD] > 1 and 0.85 < change < c[HOLD]:
        return h
    return _on_the_ladder(c, h * min(change, MOST_FACTOR))
