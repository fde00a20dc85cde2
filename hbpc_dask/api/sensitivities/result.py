"""The sensitivities as a result has them: by name, and in the shapes of the state and of the parameter."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Shapes, by_name
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.core.thread_warnings import depth_of_caller
from hbpc_dask.output.chunks import Chunk


def of_state(rows: Array, problem: Problem) -> Array:
    """The real unknowns of the last axis but one, in the state's type and shape."""
    states = rows[..., ::2, :] + 1j * rows[..., 1::2, :] if problem.y0.dtype.kind == "c" else rows
    return states.reshape(*rows.shape[:-2], *fields_of(problem).shape, rows.shape[-1])


def solution_fields(problem: Problem, shapes: Shapes, output: Chunk, events: Iterable[Array] | None) -> dict[str, Any]:
    """Those of a `Solution`. Each of the `events` picks its rows."""
    fields: dict[str, Any] = {
        "sensitivities": by_name(np.moveaxis(of_state(output["sensitivities"], problem), 0, -2), shapes)
    }
    if events is not None:
        each = [output["event_sensitivities"][own] for own in events]
        fields["t_event_sensitivities"] = [by_name(rows[:, 0], shapes) for rows in each]
        fields["y_event_sensitivities"] = [by_name(of_state(rows[:, 1:], problem), shapes) for rows in each]
    return fields


def warn_of_zeros(names: Iterable[Any]) -> None:
    for name in names:
        message = (
            f"The sensitivities to {name!r} are zero, since nothing changes with it. The functions may take a global "
            "in its place, or only round it or compare it."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=depth_of_caller())
