"""Whether a state satisfies the constraints that were differentiated, as a start or a reset must."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, fields_of, mass_of
from hbpc_dask.functions.differences import scattered_directions
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.stages.protocol import EPS
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.program import HIDDEN, Trace

FIXED_TOLERANCE = 1e-6
"""With fixed steps, a start may miss a hidden constraint by this share of the state, the default `rtol`."""
PROBES = 4


@np.errstate(all="ignore")
def off_hidden(
    traced: Trace,
    t: float | Array,
    y: Array,
    tolerance: Tolerance | None,
    since: float | None = None,
    before: tuple[float, Array] | None = None,
) -> Array:
    """For each row of y, and of the trace's numbers: the equations whose earlier forms it misses by over the tolerance.

    What that allows is found by moving the state by it. Fixed steps have none. If a time `since` is given, only the
    change from there counts. Given the time and states `before` a reset, twice what those miss by is allowed too.
    """
    sizes, outputs = np.abs(y), [traced.program.named_outputs[name] for name in HIDDEN]
    largest = sizes.max(axis=1, keepdims=True)
    allowed = tolerance.atol + tolerance.rtol * sizes if tolerance else FIXED_TOLERANCE * (sizes + 1e-3 * largest)
    wanted = traced.program.nodes.needed(outputs)

    def hidden(states: Array, time: float | Array = t) -> Array:
        values = Values(traced, np.full(len(y), time), states, wanted)
        return np.array([np.broadcast_to(values[x], y.T.shape) for x in outputs])

    given, directions = hidden(y), scattered_directions(y.shape[1], PROBES)
    moved = (hidden(y + (allowed + 100 * EPS * sizes) * 2 * signs) for signs in directions)
    slack = 0.0 if before is None else 2 * np.abs(hidden(before[1], before[0]))
    missed = given if since is None else given - hidden(y, since)
    return (np.abs(missed) > slack + np.fmax.reduce([np.abs(each - given) for each in moved])).any(axis=0).T


def hidden_is_broken(problem: Problem, is_off: Array, when: str) -> str:
    return (
        f"{when} breaks a constraint of the differential unknowns by more than the tolerance: "
        f"{named_equations(problem, np.flatnonzero(is_off))}, or its hidden derivative in time."
    )


def named_equations(problem: Problem, rows: Array) -> str:
    """The user's names for these real rows of the arranged problem."""
    return fields_of(problem).equations(mass_of(problem).sources_of(of_states(problem, rows)))


def of_states(problem: Problem, real_places: Array) -> Array:
    return np.unique(real_places // (problem.y0.itemsize // 8))
