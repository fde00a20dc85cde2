"""Telling whether a checkpoint belongs to a job.

Functions are compared by their values, at states that the saved run passed through. So editing a comment does no
harm, and a changed global or closure is noticed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, as_written, fields_of
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.method import control
from hbpc_dask.method.events.tables import ENTRY, STOP, TRIGGER
from hbpc_dask.method.options import ADAPTIVE_METHOD, HBPC
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.stepping.job import Job

GROUPS = 16
AGREEMENT = 1e-11
"""Another machine may round differently."""

FORMER_DEFAULTS = [
    HBPC(order=6, k_max=7, theta=(0.32, 0.09)),
    HBPC(order=8, k_max=7, theta=(0.28, 0.045)),
    HBPC(order=6, k_max=7, theta=(0.32, 0.09), predictor="chained"),
    HBPC(order=8, k_max=7, theta=(0.3, 0.06), predictor="chained"),
]
"""An adaptive run that an earlier release began with its default goes on with this one's, which has the same levels."""


def settings(job: Job) -> dict[str, Any]:
    """What must be the same to the letter, under the name that a message gives it."""
    problem, method, request, c = job.problem, job.method, job.request, job.control
    steps = [job.tolerance.rtol, _digest(job.tolerance.atol), str(c[control.MAX_STEP])] if job.adaptive else None
    breakpoints = job.breakpoints if job.given_breakpoints is None else job.given_breakpoints
    return {
        "problem (y0)": [problem.y0.dtype.kind, _digest(problem.y0)],
        "problem (shape of y0)": list(shape) if len(shape := fields_of(problem).shape) > 1 else None,
        "list of names": fields_of(problem).names,
        "problem (t_span)": list(problem.t_span),
        "problem (args)": _digest(np.array([a for a in problem.args if isinstance(a, numbers.Complex)], complex)),
        "list of resets": _resets(job, problem.t_span[1]),
        "method": [type(method).__name__, method.order, method.k_max, method.coupling, *method.theta],
        "method (predictor)": None if method.predictor == "taylor" else method.predictor,
        "method (newton)": [method.newton.rtol, method.newton.atol, job.accuracy.paper],
        "step size or tolerance": steps or [int(c[control.N_STEPS] + breakpoints[-1]), float(c[control.FIXED_H])],
        "list of breakpoints": _digest(breakpoints) if breakpoints[0] else None,
        "t_eval": None if request.t_eval is None else _digest(request.t_eval),
        "dense_output": request.dense,
        "keep_levels": request.keep_levels,
        "list of events": request.events and [[event.direction, event.terminal] for event in request.events],
        "list of sensitivities": request.sensitivities and [*request.sensitivities.items()],
    }


def _resets(job: Job, end: float) -> list[Any] | None:
    """Each one's direction, or its times up to that `end`."""
    entries, start = job.schedule[1:].reshape(-1, ENTRY), job.problem.t_span[0]
    entries = entries[np.abs(entries[:, STOP] - start) <= abs(end - start)]
    times = (_digest(entries[entries[:, TRIGGER] == k, STOP]) for k in range(len(job.problem.resets)))
    return [
        reset.direction if reset.when else own for reset, own in zip(job.problem.resets, times, strict=True)
    ] or None


def difference(job: Job, saved: dict[str, Any]) -> str:
    """The name of a setting that `saved` has otherwise; empty if there is none."""
    methods = [job.method, *FORMER_DEFAULTS] if job.adaptive and job.method == ADAPTIVE_METHOD else [job.method]
    differences = []
    for method in methods:
        now = json.loads(json.dumps(settings(dataclasses.replace(job, method=method))))
        now |= _before_a_later_end(job, saved)
        differences.append([name for name, value in now.items() if saved.get(name) != value])
    fewest = min(differences, key=len)
    return fewest[0] if fewest else ""


def _before_a_later_end(job: Job, saved: dict[str, Any]) -> dict[str, Any]:
    """If the job ends later than the saved run: those saved settings that it agrees with as far as that run goes."""
    (start, end), (saved_start, saved_end) = job.problem.t_span, saved["problem (t_span)"]
    if start != saved_start or not min(start, end) < saved_end < max(start, end):
        return {}
    steps = saved["step size or tolerance"]
    given = job.breakpoints if job.given_breakpoints is None else job.given_breakpoints
    pairs, way = given[1:].reshape(-1, 2), np.sign(end - start)
    earlier = pairs[way * pairs[:, 0] < way * saved_end].ravel()
    layouts = [earlier]
    if saved_end in pairs[:, 0]:  # It added no step there.
        layouts.append(np.append(earlier, [saved_end, earlier[-1] if earlier.size else 0]))
    digests = [_digest(np.append(layout.size // 2, layout)) if layout.size else None for layout in layouts]
    agrees = {
        "problem (t_span)": True,
        "step size or tolerance": not job.adaptive
        and len(steps) == 2
        and math.isclose(steps[1], job.control[control.FIXED_H], rel_tol=1e-9),
        "list of resets": saved.get("list of resets") == _resets(job, saved_end),
        "list of breakpoints": saved.get("list of breakpoints") in digests,
        "t_eval": (saved["t_eval"] is None) == (job.request.t_eval is None),  # The saved output shows the rest.
    }
    return {name: saved.get(name) for name in agrees if agrees[name]}


def _digest(array: Array) -> str:
    return hashlib.sha256((array + 0.0).tobytes()).hexdigest()


class Fingerprints:
    """Mixes of the functions' values at and near a state. The recipe is part of the checkpoint's format."""

    def __init__(self, problem: Problem, events: Sequence[Any] | None = None, times: Sequence[Array] = ()) -> None:
        """Each array of `times` counts as a constant function."""
        problem = as_written(problem)
        dtype, size = problem.y0.dtype, problem.y0.nbytes // 8
        self._functions: list[Any] = [
            UserFunction(problem, name) if getattr(problem, name) else lambda t, y: 0 * y
            for name in ("implicit", "explicit")
        ]
        self._functions.append(lambda t, y: y if problem.mass is None else as_real(problem.mass @ y.view(dtype)))
        rooted = [event.function for event in events or ()] + [reset.when for reset in problem.resets if reset.when]
        self._functions += [lambda t, y, g=g: np.real(g(t, y.copy().view(dtype), *problem.args)) for g in rooted]
        self._functions += [UserFunction(problem, "to", reset.to) for reset in problem.resets]
        self._functions += [lambda t, y, own=own: np.sum(own * np.arange(1, len(own) + 1)) + len(own) for own in times]
        index = np.arange(1, size + 1, dtype=np.uint64)  # Whole numbers, so that every machine gets the same.
        mix = index * index * np.uint64(2654435761) % np.uint64(1 << 32) / (1 << 32) - 0.5
        self._mix = mix + np.copysign(0.5, mix)
        self._starts = np.unique(np.arange(GROUPS) * size // GROUPS)

    @np.errstate(all="ignore")
    def take(self, t: float, y: Array) -> Array:
        """For each function and group of components: the mix at y, that near y, and what rounding scales with."""
        nearby = y + 1e-3 * self._mix * (np.abs(y) + (1e-3 * np.abs(y).max() or 1.0))
        values = np.full((2, len(self._functions), y.size), np.nan)
        for rows, state in zip(values, (y, nearby), strict=True):
            for row, function in zip(rows, self._functions, strict=True):
                with contextlib.suppress(Exception):  # The solution need not pass through this state.
                    row[:] = function(t, state)
        values[np.isinf(values)] = np.nan
        # Terms may cancel at y, but hardly near it as well.
        sizes = np.nansum(np.abs(values), axis=0, keepdims=True)
        return np.add.reduceat(np.concatenate([values * self._mix, sizes]), self._starts, axis=2)


def fingerprints_agree(saved: Array, now: Array) -> bool:
    """Where a function failed then, it may give anything now: the user may have mended it."""
    if not saved.size or saved.shape != now.shape:
        return not saved.size
    return bool((np.isnan(saved[:2]) | (np.abs(saved[:2] - now[:2]) <= AGREEMENT * (saved[2] + now[2]))).all())
