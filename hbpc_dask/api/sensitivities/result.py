"""The sensitivities as a result has them: by name, and in the shapes of the state and of the parameter."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.fields import Shapes, as_directions, by_name
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.core.solution import Solution
from hbpc_dask.core.thread_warnings import depth_of_caller
from hbpc_dask.output.chunks import Chunk

WHY_EXACT = "the functions can be traced"


class ZeroSensitivities(RuntimeWarning):
    """Nothing changes with a parameter."""


def how_found(why_differences: str) -> dict[str, Any]:
    """The fields of the statistics. There is no reason for differences if they are exact."""
    way = "differences" if why_differences else "exact"
    return {"sensitivities": way, "sensitivities_reason": why_differences or WHY_EXACT}


def of_state(rows: Array, problem: Problem) -> Array:
    """The real unknowns of the last axis but one, in the state's type and shape."""
    states = rows[..., ::2, :] + 1j * rows[..., 1::2, :] if problem.y0.dtype.kind == "c" else rows
    return states.reshape(*rows.shape[:-2], *fields_of(problem).shape, rows.shape[-1])


def real_rows(states: Array) -> Array:
    """What `of_state` was given, for `states` that have one axis before the state's."""
    parts = np.stack([states.real, states.imag], axis=-2) if states.dtype.kind == "c" else states
    return parts.reshape(len(parts), math.prod(parts.shape[1:-1]), parts.shape[-1])


def solution_fields(
    problem: Problem, shapes: Shapes, values: Array, output: Chunk, events: Iterable[Array] | None
) -> dict[str, Any]:
    """Those of a `Solution`, for parameters with these `values`. Each of the `events` picks its rows."""
    fields = {"sensitivities": by_name(np.moveaxis(of_state(output["sensitivities"], problem), 0, -2), shapes)}
    fields["sensitivity_parameters"] = by_name(values.copy(), shapes)
    if events is None:
        return fields
    return fields | event_fields(problem, shapes, [output["event_sensitivities"][own] for own in events])


def rows_of(solution: Solution) -> Array:
    """Its sensitivities as a chunk has them."""
    assert solution.sensitivities is not None
    return real_rows(np.moveaxis(as_directions(solution.sensitivities, solution.y.ndim)[0], -2, 0))


def event_fields(problem: Problem, shapes: Shapes, events: Sequence[Array]) -> dict[str, Any]:
    """Along the last axis but one, each of the `events` has the sensitivities of the time and then of the state."""
    return {
        "t_event_sensitivities": [by_name(rows[..., 0, :], shapes) for rows in events],
        "y_event_sensitivities": [by_name(of_state(rows[..., 1:, :], problem), shapes) for rows in events],
    }


def zeros_in(result: Solution | Ensemble) -> list[Any]:
    """The parameters that have some sensitivities there, and only zeros."""
    of_states = result.sensitivities or {}
    found = [of_states, *(result.t_event_sensitivities or ()), *(result.y_event_sensitivities or ())]
    return [
        name
        for name in of_states
        if any((each[name] == 0).any() for each in found) and not any((abs(each[name]) > 0).any() for each in found)
    ]


def warn_of_zeros(names: Iterable[Any]) -> None:
    for name in names:
        message = (
            f"The sensitivities to {name!r} are zero, since nothing changes with it. The functions may take a global "
            "in its place, or only round it or compare it."
        )
        warnings.warn(message, ZeroSensitivities, stacklevel=depth_of_caller())
