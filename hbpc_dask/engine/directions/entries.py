"""The entries of the terms' derivatives, which are the coefficients of the sensitivity equations for all directions."""

from __future__ import annotations

import math

from hbpc_dask.engine.directions.state import Following, StateStage
from hbpc_dask.engine.error.forcing import divide_differences, newton_polynomial
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import caller, offset
from hbpc_dask.jit.structs import Floats
from hbpc_dask.method.point import ROWS, I, Y
from hbpc_dask.method.stages import sensitivities as tuning

call_jacobian = caller(8)


@inline
def state_of(f: Following, stage: StateStage) -> Floats:
    return offset(stage.point, (ROWS + Y) * f.kernel.length)


@inline
def _set_point(f: Following, stage: StateStage, shift: float) -> None:
    """Give the routine the stage's state, and its W with `shift` times the `doubts` added."""
    values = offset(f.values, f.state)
    state, rate = state_of(f, stage), offset(stage.point, (ROWS + I) * f.kernel.length)
    for i in range(f.n):
        values[i], values[f.n + i] = state[i], rate[i] + shift * f.doubts[i]


@inline
def _run(f: Following, t: float) -> None:
    values = f.values
    values[f.time] = t
    call_jacobian(f.jacobian, values, values, f.index, f.tables, values, values, values, values)


@jit
def _evaluate(f: Following, t: float, entries: Floats) -> None:
    """A second derivative may be infinite at one point, as that of y ** 1.5 is. The error test then mends its loss."""
    values, places, n_lost = f.values, f.places, 0
    _run(f, t)
    for k in range(f.n_entries):
        entries[k] = values[places[k]]
        n_lost += not abs(entries[k]) < math.inf
    for k in range(f.n_entries if n_lost else 0):
        if f.is_of_slope[k] and not abs(entries[k]) < math.inf:
            entries[k] = 0.0


@jit
def take_entries(f: Following, stage: StateStage) -> None:
    _set_point(f, stage, 0.0)
    _evaluate(f, stage.t, stage.entries)


@inline
def take_doubtful_entries(f: Following) -> None:
    """The spare stage gets those of the last, but for a rate that would move the state by its `atol` in this part."""
    last = f.stages[f.s - 1]
    _set_point(f, last, 1 / f.h)
    _evaluate(f, last.t, f.stages[f.s].entries)


@jit
def may_hide_pulse(f: Following) -> bool:
    """Whether some entry departs from a polynomial between the part's stages, of which the first has its state too.

    The state's steps find a pulse, or a narrow window of the state, if it moves the state. One whose height is zero
    moves only the sensitivities.
    """
    samples, count, nodes, sums = math.ceil(abs(f.h) / f.sampling), 2 * f.s, f.sampling_nodes, f.sums
    for j in range(f.n_sampled):
        largest = tuning.FINEST
        for l in range(1, f.s):
            largest = max(largest, abs(f.stages[l].entries[f.sampled[j]]))
        f.sampled_weights[j] = f.sampled_signs[j] / (f.allowed * max(f.rtol, tuning.ROUNDING) * largest)
    for j in range(count):
        sums[j] = _weighted_sum(f, nodes[j])
    divide_differences(sums, 1, nodes, count)
    for number in range(samples):
        fraction = (number + 0.5) / samples
        if abs(_weighted_sum(f, fraction) - newton_polynomial(sums, nodes, count, fraction)) > 1:
            return True
    return False


@inline
def _interpolate_state(f: Following, fraction: float) -> None:
    """Give the routine the state at this fraction of the part, by Lagrange's formula for its stages."""
    state, first, x = offset(f.values, f.state), state_of(f, f.stages), fraction * (f.s - 1)
    for i in range(f.n):
        state[i] = first[i]
    for l in range(1, f.s):
        above, below, other = 1.0, 1.0, state_of(f, f.stages[l])
        for k in range(f.s):
            if k != l:
                above, below = above * (x - k), below * (l - k)
        weight = above / below
        for i in range(f.n):
            state[i] += weight * (other[i] - first[i])


@jit
def _weighted_sum(f: Following, fraction: float) -> float:
    """That of the sampled entries, each in its allowed departures, at this fraction of the part."""
    values, places, sampled, weights, total = f.values, f.places, f.sampled, f.sampled_weights, 0.0
    _interpolate_state(f, fraction)
    _run(f, f.t + fraction * f.h)
    for j in range(f.n_sampled):
        total += weights[j] * values[places[sampled[j]]]
    return total
