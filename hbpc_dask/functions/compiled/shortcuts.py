"""A value and its derivative from one to three calls of a function that is called back.

A complex step gives both in one call. Otherwise two calls on either side give the slope, and their mean or a third
call the value. A product with J is a forward difference. The arithmetic is done here, since in Python it would cost
more than most functions do. Whatever is doubtful is declined, and left to functions/derivatives.py.
"""

from __future__ import annotations

import math

from hbpc_dask.functions import differences
from hbpc_dask.functions.compiled.state import BY_COMPLEX_STEP, BY_DIFFERENCES, UNVERIFIED, Calls, Routine
from hbpc_dask.functions.differences import COMPLEX_STEP, LEAST_REACH, LEAST_TYPICAL_SIZE
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import caller, elements_of
from hbpc_dask.jit.structs import Floats, Packs
from hbpc_dask.method.stages.protocol import EPS

DECLINED = 1
"""No number of a failure is positive."""

call_python, is_plausible = caller(1), inline(differences.is_plausible)


@inline
def may_differ(routine: Routine) -> bool:
    """Whether its shortcut may be by differences."""
    return routine.shortcut == BY_DIFFERENCES or routine.shortcut == UNVERIFIED


@jit
def take(calls: Calls, routine: Routine, y: Packs, dy: Packs, value: Packs, change: Packs) -> int:
    """Returns 0, DECLINED, or the number of a failure. The time and its share in the direction are in the `calls`."""
    if routine.shortcut == UNVERIFIED:  # Python decides in its first call, whose result no lane's bits may depend on.
        number = call_python(routine.callback, calls)
        if number or not routine.shortcut:
            return number
    state, direction = elements_of(y), elements_of(dy)
    h, is_complex = abs(calls.h or calls.routines.h), routine.shortcut == BY_COMPLEX_STEP
    if not calls.dt:
        shift = (COMPLEX_STEP if is_complex else math.sqrt(EPS)) / _relative_length(calls, state, direction)
    elif is_complex:
        shift = COMPLEX_STEP
    else:
        shift = calls.spacing * _reach(calls, state, direction, h)
        shift = (abs(calls.t) + shift) - abs(calls.t)  # So that the times are exact, however far from zero
    if not 0 < shift < math.inf:
        return DECLINED
    calls.shift = shift
    if is_complex:
        return _by_complex_step(calls, routine, state, direction, elements_of(value), elements_of(change), h)
    return _by_differences(calls, routine, state, direction, elements_of(value), elements_of(change))


@inline
def _relative_length(calls: Calls, y: Floats, dy: Floats) -> float:
    """The largest component of dy, in units of the `typical_size` of functions/differences.py."""
    largest = length = 0.0
    for i in range(calls.unknowns):
        largest = max(largest, abs(y[i]))
    least = LEAST_TYPICAL_SIZE * largest or 1.0
    for i in range(calls.unknowns):
        length = max(length, abs(dy[i]) / max(abs(y[i]), least))
    return length


@inline
def _reach(calls: Calls, y: Floats, dy: Floats, h: float) -> float:
    """About the time in which some unknown changes by its own size, within a step."""
    floors, most = calls.routines.floors, 1.0
    for i in range(calls.unknowns):
        change, size = h * abs(dy[i]), abs(y[i]) + floors[i]
        if change > most * size:
            most = change / size
    return h * max(1 / most, LEAST_REACH)


@inline
def _by_complex_step(
    calls: Calls, routine: Routine, y: Floats, dy: Floats, value: Floats, change: Floats, h: float
) -> int:
    shifted, answers, shift = calls.routines.shifted, calls.routines.answers, calls.shift
    of_state = of_change = 0.0
    for i in range(calls.unknowns):
        shifted[2 * i], shifted[2 * i + 1] = y[i], shift * dy[i]
    number = call_python(routine.nearby, calls)
    for i in range(calls.unknowns):
        value[i], change[i] = calls.dt * answers[2 * i], answers[2 * i + 1] / shift
        of_state, of_change = of_state + y[i] * y[i], of_change + change[i] * change[i] + 0.0 * value[i]
    length = COMPLEX_STEP / shift
    return number or (0 if is_plausible(of_change / length / length, of_state, h, calls.dt) else DECLINED)


@inline
def _by_differences(calls: Calls, routine: Routine, y: Floats, dy: Floats, value: Floats, change: Floats) -> int:
    shifted, answers, shift, n = calls.routines.shifted, calls.routines.answers, calls.shift, calls.unknowns
    for i in range(n):
        shifted[i], shifted[n + i] = y[i] - shift * dy[i], y[i] + shift * dy[i]
    number, inverse, trouble = call_python(routine.nearby, calls), (0.5 if calls.dt else 1.0) / shift, 0.0
    for i in range(n):
        mean = answers[2 * n + i] if calls.dt and calls.takes_value else 0.5 * (answers[n + i] + answers[i])
        value[i], change[i] = calls.dt * mean, inverse * (answers[n + i] - answers[i])
        trouble += 0.0 * change[i]
    return number or (0 if trouble == 0 else DECLINED)
