"""What tells an ensemble's checkpoint from another's."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from typing import Any

import numpy as np

from hbpc_dask.api.arguments.breakpoints import stops_of_resets
from hbpc_dask.api.arguments.steps import Adaptive
from hbpc_dask.api.ensemble.members import Members
from hbpc_dask.api.ensemble.solver import Solver
from hbpc_dask.api.provenance import describe
from hbpc_dask.core.checks import Array
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.stepping.ensemble.batches import Results

TIMES = 8
"""At so many, between its start and its end, a member's functions are tried."""


def checkpointing(
    path: Any, solver: Solver, members: Members, results: Results
) -> contextlib.AbstractContextManager[None]:
    if path is None:
        return contextlib.nullcontext()
    from hbpc_dask.storage import ensemble_checkpoint

    fingerprint = functools.partial(_fingerprint, solver, members)
    parameters = members.parameters(solver.common)
    settings, provenance = _settings(solver, members, parameters), solver.provenance(parameters)
    return ensemble_checkpoint.checkpointing(results, path, settings, provenance, fingerprint)


def _digest(*arrays: Array) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array if array.dtype.kind in "Uc" else array + 0.0).tobytes())
    return digest.hexdigest()


def _settings(solver: Solver, members: Members, parameters: dict[str, Array]) -> dict[str, Any]:
    problem, steps = solver.common, solver.steps
    if isinstance(steps, Adaptive):
        sizes = [steps.tolerance.rtol, _digest(steps.tolerance.atol), str(steps.max_step)]
    else:
        sizes = [steps.n_steps, steps.h]
    return {
        "list of members": [len(members), _digest(*parameters.values())],
        "problem (y0)": _digest(problem.y0),
        "problem (t_span)": list(problem.t_span),
        "method": describe(solver.method),
        "step size or tolerance": sizes,
        "list of breakpoints": _digest(steps.breakpoints),
        "t_eval": _digest(solver.t_eval_of(members)),
        "list of events": solver.request.events and [[each.direction, each.terminal] for each in solver.request.events],
        "list of resets": [reset.direction if reset.when else "at" for reset in problem.resets] or None,
        "list of sensitivities": solver.shapes and list(solver.shapes.items()),
    }


def _fingerprint(solver: Solver, members: Members, member: int, states: Array | None) -> Array:
    from hbpc_dask.storage.identity import Fingerprints

    try:
        problem = members.problem(solver.common, member)
        given = [stops.times[np.isfinite(stops.times)] for stops in stops_of_resets([problem])]
    except Exception:  # The member has failed for it.
        return np.zeros(0)
    last = states[-1] if states is not None and len(states) and np.isfinite(states[-1]).all() else as_real(problem.y0)
    fingerprints, shares = Fingerprints(problem, solver.request.events, given), np.linspace(0, 1, TIMES)
    times, way = np.linspace(*problem.t_span, TIMES), last - as_real(problem.y0)
    return np.stack([fingerprints.take(t, last - (1 - x) * way) for t, x in zip(times, shares, strict=True)], axis=-1)
