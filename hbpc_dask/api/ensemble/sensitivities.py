"""An ensemble's sensitivities: checking the names, and taking each member's from its own solution."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.api.sensitivities.names import checked_names, checked_parameters
from hbpc_dask.api.sensitivities.result import event_fields, of_state, real_rows, rows_of
from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Shapes, as_directions, by_name, count_of, shapes_of
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.sizes import evenly
from hbpc_dask.core.solution import Solution
from hbpc_dask.method.events.tables import STATE
from hbpc_dask.stepping.ensemble.batches import Batch, Results
from hbpc_dask.stepping.ensemble.roots import Roots, by_member

TRIED_MEMBERS = 8


def checked_shapes(common: Problem, members: Members, names: Any) -> Shapes | None:
    """Those of the parameters with these `names`. What is wrong with every member that it tries is raised."""
    if names is None or not (names := checked_names(names)):
        return None
    errors = []
    for k in evenly(len(members), TRIED_MEMBERS).tolist():
        try:
            parameters = checked_parameters(members.problem(common, k), names)
        except Exception as error:
            errors.append(error)
        else:
            return parameters.shapes if parameters else None
    raise errors[0]


def add_sensitivities(part: Batch, solution: Solution, shapes: Shapes) -> None:
    """To the `part` of one member, which has its roots already. A run that failed may have none."""
    assert part.sensitivities is not None
    axes, events = solution.y.ndim, part.roots.events
    at_events = np.full((len(events), part.y.shape[-1] + 1, count_of(shapes)), np.nan)
    if solution.sensitivities is not None:
        if (own_shapes := shapes_of(solution.sensitivities, axes)) != shapes:
            message = f"ValueError: its parameters have the shapes {own_shapes}, but the others' have {shapes}"
            part.messages[int(part.members[0])], part.y[:] = message, np.nan
            part.roots = Roots()
            return
        part.sensitivities[0, : solution.t.size] = rows_of(solution)
        if len(events):
            pairs = zip(solution.t_event_sensitivities or (), solution.y_event_sensitivities or (), strict=True)
            at_events = np.concatenate([_event_rows(of_t, of_y, axes) for of_t, of_y in pairs])
    if len(events):
        part.roots = part.roots._replace(events=np.hstack([events, at_events.reshape(len(events), -1)]))
    if solution.stats.sensitivities == "differences":
        part.why_differences = solution.stats.sensitivities_reason


def _event_rows(of_time: dict[Any, Array], of_states: dict[Any, Array], axes: int) -> Array:
    return np.concatenate([as_directions(of_time, 1)[0][:, None], real_rows(as_directions(of_states, axes)[0])], axis=1)


def ensemble_fields(problem: Problem, shapes: Shapes, results: Results, n_events: int | None) -> dict[str, Any]:
    """Those of an `Ensemble`."""
    assert results.sensitivities is not None
    fields = {"sensitivities": by_name(np.moveaxis(of_state(results.sensitivities, problem), 1, -2), shapes)}
    if n_events is None:
        return fields
    log, (count, _, size, directions) = Roots.joined(results.roots).events, results.sensitivities.shape
    each = [by_member(log, i, count, slice(STATE + size, None), (size + 1, directions)) for i in range(n_events)]
    return fields | event_fields(problem, shapes, each)
