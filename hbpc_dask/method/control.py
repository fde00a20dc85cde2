"""Choosing each step, before the top level has tested the last few.

The state is one array of floats, and the functions use nothing but arithmetic. So Python and compiled code run
this same file, and a checkpoint stores the state as it is.

An adaptive step follows two signals. The top level's error, `LAG` steps old, says which size would have been right
then. The *indicator*, the difference between levels 0 and 1, is known at once and scales as h³; it says how much
harder the problem has become since. A fixed lag keeps the steps independent of timing and of the workers.

Steps end on breakpoints. Those come as a second array: their count, and then for each its time and how many steps the
breakpoints up to it add to a grid of fixed steps.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.controller import CONTROLLER

START, H, END, INDEX = range(4)
"""The step proposed last, and how many there have been."""
T_START, T_END, N_STEPS, FIXED_H, LAST_H = range(4, 9)
AFRESH = LAST_H
"""With adaptive steps, this place has the first step since the last reset."""
MAX_STEP, ORDER, LAG, HOLD = range(9, 13)
FIRST, ANCHOR_H, ANCHOR_INDICATOR = range(13, 16)
"""The first step since the last restart, and the size and indicator to aim at until its error is known.

With fixed steps, FIRST is how many more were taken than the grid and its breakpoints account for. Resets add some, as
may the breakpoints of another release before a checkpoint. It is NaN while they have yet to be counted.
"""
RING = 16
"""From here on, the size, indicator and error of the last LAG + 1 steps."""
AFTER_RESET = -1.0
"""It takes the place of a step's error where the levels start again because of a reset."""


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


LONGEST_SPAN = 1e12
"""As far as the first step is concerned. A span may be endless."""


def first_step(sizes: Sequence[float], span: float, order: float) -> float:
    """A cautious first step, from the sizes of y, y' and y'' in tolerances."""
    state = max(sizes[0], 1.0)
    rate = max(sizes[1] / state, (sizes[2] / state) ** 0.5)
    if not rate:
        return 1e-6 * span
    first = 0.5 * state ** (-1 / order) / rate
    # A state near zero seems to change fast, but only curvature causes an error.
    return min(max(first, min(1e3 * first, max(sizes[2], 1e-300) ** -0.5)), 0.01 * span)


def step_at_start(start: float, end: float) -> float:
    """A size, with its sign, for what needs one before there is any step."""
    return np.copysign(1e-3 * min(abs(end - start), LONGEST_SPAN) if start != end else 1e-3, end - start)


def cautious_step(c: Array, sizes: Sequence[float]) -> float:
    """The first step with its sign, at the start or after a reset."""
    if c[N_STEPS]:
        return c[FIXED_H]
    span = c[T_END] - c[T_START]
    return np.copysign(first_step(sizes, min(abs(span), LONGEST_SPAN), max(c[ORDER], 1.0)), span)


def next_step(c: Array, breakpoints: Array) -> bool:
    """Propose a step in START, H and END, unless the last one reached the end."""
    if c[END] == c[T_END]:
        return False
    n, start, passed = int(c[INDEX]), c[END], _passed(c, breakpoints, c[END])
    if c[N_STEPS]:
        if np.isnan(c[FIRST]):
            count_from_here(c, breakpoints)
        c[H], c[END] = _fixed_step(c, breakpoints, n, passed)
    else:
        stop = breakpoints[2 * passed + 1] if passed < breakpoints[0] else c[T_END]
        size, left = max(min(_size(c, n), c[MAX_STEP]), smallest_step(start)), abs(stop - start)
        if size < left < CONTROLLER.sliver * size:
            size = 0.5 * left
        c[END] = stop if size >= left else start + (size if stop > start else -size)
        c[H] = c[END] - start
        c[_entry(c, n)], c[_entry(c, n) + 1] = abs(c[H]), 0.0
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


def count_from_here(c: Array, breakpoints: Array) -> int:
    """Let fixed steps go on after a reset, other breakpoints or an earlier end. Returns their new total."""
    passed, on_grid = _passed(c, breakpoints, c[END]), (c[END] - c[T_START]) / c[FIXED_H]
    rounding = smallest_step(max(abs(c[T_START]), abs(c[T_END]))) / abs(c[FIXED_H])
    whole_steps = min(np.floor(on_grid + min(0.1, 1e-7 + rounding)), c[N_STEPS] - 1)
    added = breakpoints[2 * passed] if passed else 0.0
    if passed < breakpoints[0] and breakpoints[2 * passed + 2] == added:  # The next stands for a time of the grid.
        whole_steps = min(whole_steps, np.ceil((breakpoints[2 * passed + 1] - c[T_START]) / c[FIXED_H] - 1.5))
    c[FIRST] = c[INDEX] - whole_steps - added
    return int(c[N_STEPS] + breakpoints[-1] + c[FIRST])


def _fixed_step(c: Array, breakpoints: Array, n: int, passed: int) -> tuple[float, float]:
    """The size and the end of step n."""
    start, added, n = c[END], breakpoints[2 * passed] if passed else 0.0, n - int(c[FIRST])
    if c[N_STEPS] == n + 1 - added:
        h, end = c[LAST_H], c[T_END]
    else:
        h, end = c[FIXED_H], c[T_START] + (n + 1 - added) * c[FIXED_H]
    if passed < breakpoints[0]:
        time, is_added = breakpoints[2 * passed + 1], breakpoints[2 * passed + 2] > added
        if (time - end) / h < (0.0 if is_added else 0.5):  # One that adds no step replaces a time of the grid.
            return time - start, time
    is_off_grid = abs(end - start - h) > 4 * smallest_step(max(abs(c[T_START]), abs(end)))  # As an earlier end may be
    return end - start if is_off_grid or (passed > 0 and breakpoints[2 * passed - 1] == start) else h, end


def note_indicator(c: Array, n: int, indicator: float) -> None:
    c[_entry(c, n) + 1] = indicator


def accept(c: Array, n: int, error: float) -> None:
    c[_entry(c, n) + 2] = error


def error_of(c: Array, n: int) -> float:
    """That of one of the last LAG accepted steps."""
    return float(c[_entry(c, n) + 2])


def reject(c: Array, n: int, start: float, h: float, error: float) -> None:
    """Go back to step n, of size h from `start`. An error that is not finite stands for a failure.

    With `AFTER_RESET` for the error, step n has yet to be tried. Only that can happen to fixed steps.
    """
    c[INDEX], c[END] = n, start
    if c[N_STEPS]:
        c[FIRST] = np.nan
        return
    factor = CONTROLLER.after_failure
    if error == AFTER_RESET:
        factor, c[AFRESH] = 1.0, n
    elif error < np.inf:
        factor = max(CONTROLLER.after_rejection * _factor(c, error), CONTROLLER.least_after_rejection)
    c[ANCHOR_H] = _on_the_ladder(c, factor * abs(h))
    c[FIRST], c[ANCHOR_INDICATOR] = n, -1.0


def smallest_step(t: float) -> float:
    return max(2e-15 * abs(t), 1e-100)


def _entry(c: Array, n: int) -> int:
    return RING + 3 * (n % (int(c[LAG]) + 1))


def _factor(c: Array, error: float) -> float:
    return CONTROLLER.safety * max(error, CONTROLLER.error_floor) ** (-1 / c[ORDER])


def _on_the_ladder(c: Array, h: float) -> float:
    return (
        2.0 ** (np.floor(CONTROLLER.rungs * np.log2(h) + CONTROLLER.round_up) / CONTROLLER.rungs) if c[HOLD] > 1 else h
    )


def _trend(c: Array, tested: int) -> float:
    now, before = _entry(c, tested), _entry(c, tested - 1)
    if tested == c[FIRST]:
        return 1.0
    growth = c[now] * _factor(c, c[now + 2]) / (c[before] * _factor(c, c[before + 2]))
    return min(max(growth, 1.0), CONTROLLER.most_trend) ** CONTROLLER.trend_steps


def _hardening(c: Array, n: int) -> float:
    """By how much the indicator has just grown, at equal step size. Towards a fast transient it goes on growing so."""
    if n - 2 < c[FIRST]:
        return 1.0
    now, before = _entry(c, n - 1), _entry(c, n - 2)
    ratio, least = c[now] / c[before], CONTROLLER.least_indicator
    return min(max(c[now + 1] / max(c[before + 1] * ratio * ratio * ratio, least), 1.0), CONTROLLER.most_hardening)


def _size(c: Array, n: int) -> float:
    if n == c[FIRST]:
        return c[ANCHOR_H]
    h, indicator = c[_entry(c, n - 1)], c[_entry(c, n - 1) + 1]
    tested, hardening = n - int(c[LAG]), _hardening(c, n)
    if tested >= c[FIRST]:
        then = _entry(c, tested)
        h_then, indicator_then, factor = c[then], c[then + 1], _factor(c, c[then + 2]) * _trend(c, tested)
        easy = min(
            CONTROLLER.easy,
            CONTROLLER.easy_error
            * max(indicator_then, 0.1 * CONTROLLER.indicator_floor)
            / max(c[then + 2], CONTROLLER.error_floor),
        )
    else:
        if c[ANCHOR_INDICATOR] < 0:
            c[ANCHOR_INDICATOR] = indicator
        h_then, indicator_then, is_afresh = c[ANCHOR_H], c[ANCHOR_INDICATOR], c[FIRST] == c[AFRESH]
        factor = CONTROLLER.start_growth ** (n - c[FIRST]) if is_afresh else 1.0
        easy = CONTROLLER.easy if is_afresh else 0.0  # Just after a rejection, the trouble still lies ahead.
    ratio, indicator = h_then / h, indicator * hardening
    eased = max(indicator_then, CONTROLLER.indicator_floor) / max(
        indicator * ratio * ratio * ratio, CONTROLLER.indicator_floor
    )
    change = max(factor * ratio * eased ** (1 / 3), CONTROLLER.least_factor)
    change = min(change, change ** (CONTROLLER.held_caution if c[HOLD] > 1 else CONTROLLER.caution))
    if indicator < easy:
        change = max(change, (easy / max(indicator, easy * CONTROLLER.most_factor**-3.0)) ** (1 / 3))
    change = min(change, CONTROLLER.most_factor / hardening)
    if c[HOLD] > 1 and CONTROLLER.hold_above < change < c[HOLD]:
        return h
    return _on_the_ladder(c, h * change)
