"""Building the `Ensemble` from the members' results."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.api.ensemble.sensitivities import ensemble_fields
from hbpc_dask.api.ensemble.solver import Solver
from hbpc_dask.api.provenance import describe
from hbpc_dask.api.sensitivities.result import how_found
from hbpc_dask.core.ensemble import Ensemble, EnsembleStats
from hbpc_dask.core.problem import fields_of
from hbpc_dask.method.events.tables import STATE
from hbpc_dask.stepping.ensemble.batches import Results
from hbpc_dask.stepping.ensemble.roots import Roots, by_member

NOT_REACHED = "The run stopped before this member was solved."


def ensemble_of(solver: Solver, members: Members, results: Results, seconds: float, page: str | None) -> Ensemble:
    problem, messages, success = solver.common, [""] * len(members), results.is_done.copy()
    for k, message in [*((k, NOT_REACHED) for k in np.flatnonzero(~success).tolist()), *results.messages.items()]:
        messages[k], success[k] = message, False
    stats = EnsembleStats(
        problem=problem.name,
        method=describe(solver.method),
        n_steps=results.counts[:, 0],
        n_rejected=results.counts[:, 1],
        wall_time=seconds,
        backend="compiled" if solver.is_traced and results.is_compiled else "numpy",
        backend_reason=solver.reason,
        workers=tuple(filter(None, results.workers)),
        threads=results.threads,
        resumed=results.resumed,
        recoveries=tuple(results.recoveries),
        dashboard=page,
        **how_found(results.why_differences) if solver.shapes else {},
    )
    (shape, names, coords), parameters = fields_of(problem), members.parameters(problem)
    t = np.array(solver.t_eval_of(members))
    y, labels = results.y.reshape(len(members), *shape, t.shape[-1]), (names, solver.provenance(parameters))
    fields, events = _roots(solver, results), solver.request.events
    if solver.shapes:
        fields |= ensemble_fields(problem, solver.shapes, results, None if events is None else len(events))
    return Ensemble(t, y, success, tuple(messages), stats, parameters, *labels, coords=coords, **fields)


def _roots(solver: Solver, results: Results) -> dict[str, Any]:
    problem, count, (events, resets) = solver.common, len(results.y), Roots.joined(results.roots)
    found = {"t_resets": [by_member(resets, i, count) for i in range(len(problem.resets))] or None}
    if solver.request.events is not None:
        kinds, size = range(len(solver.request.events)), problem.y0.nbytes // 8
        states = (by_member(events, i, count, slice(STATE, STATE + size), (size,)) for i in kinds)
        found["y_events"] = [y.view(problem.y0.dtype).reshape(*y.shape[:2], *fields_of(problem).shape) for y in states]
        found["t_events"] = [by_member(events, i, count) for i in kinds]
    return found
