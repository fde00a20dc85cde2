"""Sensitivities from the differences of whole runs. They see all that a parameter does, however it is read."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive, Fixed
from hbpc_dask.api.sensitivities.parameters import Parameters
from hbpc_dask.api.sensitivities.quotients import NoValue, of_runs
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.core.signals import CalledOff
from hbpc_dask.core.solution import Solution
from hbpc_dask.core.thread_warnings import depth_of_caller, filtered_here
from hbpc_dask.method.events.rules import coincidence
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.output.chunks import Chunk

FINER, FINEST_RTOL = 1e-4, 1e-12
"""The runs that are compared have this share of the tolerances, down to this `rtol`. Chosen."""
FIXED_NOISE, FIXED_ERROR = 1e-13, 1e-8
"""Runs with the same fixed steps are smooth in a parameter to the first share, and their quotients aim at the second."""
MOST_MISS = 100.0
"""A quotient gets a warning if it may err by so many times what was aimed at."""
EXTRAPOLATION = np.array([5.0, -10.0, 10.0, -5.0, 1.0])
"""The weights of five equally spaced values in the one that goes before them."""


class Outputs(NamedTuple):
    """What the run itself has given."""

    t: Array
    solution: Solution
    has_both_sides: bool
    """Whether the time of a reset stands twice."""


def by_differences(
    parameters: Parameters, steps: Fixed | Adaptive, outputs: Outputs, solve: Callable[..., Solution]
) -> Chunk:
    """The arrays of a chunk, with the events in their list's order. `solve` has the run's options but for its output."""
    problem, noise, wanted, floor = parameters.problem, FIXED_NOISE, FIXED_ERROR, 0.0
    if isinstance(steps, Adaptive):
        (rtol, atol), shape = steps.tolerance, fields_of(problem).shape
        noise = min(max(FINER * rtol, FINEST_RTOL), rtol)
        finer = noise / rtol * atol[:: atol.size // problem.y0.size].reshape(shape)
        solve, wanted, floor = functools.partial(solve, rtol=noise, atol=finer), max(rtol, noise**0.75), atol / rtol
    rows_of = functools.partial(_rows, outputs, solve)
    rows = rows_of(problem)
    sizes = np.abs(rows).max(axis=0, initial=0) + np.append(
        abs(problem.t_span[1] - problem.t_span[0]), floor + 0 * rows[:1, 1:].sum(axis=0)
    )
    sizes = sizes + (0.0 if isinstance(steps, Adaptive) else 1e-3 * sizes[1:].max())
    sizes[sizes == 0] = 1.0

    def at(direction: int, value: float) -> Array:
        try:
            return (rows_of(parameters.problem_at(direction, value)) / sizes).ravel()
        except (CalledOff, MemoryError):
            raise
        except Exception as error:
            raise NoValue(f"with the value {value!r}, {error!s:.200}") from None

    found = np.zeros((*rows.shape, len(parameters.values)))
    for direction, value in enumerate(parameters.values.tolist() if rows.size else ()):
        label = parameters.label(direction)
        try:
            slopes, error = of_runs(functools.partial(at, direction), value, (rows / sizes).ravel(), noise, wanted)
        except NoValue as reason:
            raise refusal(ValueError(f"There are no sensitivities to {label}: {reason}")) from None
        found[..., direction] = slopes.reshape(rows.shape) * sizes
        if error > MOST_MISS * wanted and error * np.abs(slopes).max() * (abs(value) or 1.0) > wanted:
            message = (
                f"The sensitivities to {label} come from differences, and may be off by {error:.0e} of their size."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=depth_of_caller())
    return {"sensitivities": found[: len(outputs.t), 1:], "event_sensitivities": found[len(outputs.t) :]}


def _rows(outputs: Outputs, solve: Callable[..., Solution], problem: Problem) -> Array:
    """A time and a real state for each output, and then for each root of an event."""
    own, size = outputs.solution, problem.y0.size
    is_smooth = not problem.resets and own.t_events is None and problem.t_span[0] == own.provenance["t_span"][0]  # type: ignore[index]
    with filtered_here("ignore"):
        run = solve(problem, t_eval=outputs.t) if is_smooth else solve(problem, dense_output=True)
    states = run.y.reshape(size, -1).T if is_smooth else _on_the_same_sides(outputs, run, problem)
    rows = [np.column_stack([outputs.t, as_real(states)])]
    for times, t, y in zip(own.t_events or (), run.t_events or (), run.y_events or (), strict=True):
        if len(t) < len(times):
            raise NoValue("an event has fewer roots")
        rows.append(np.column_stack([t, as_real(y.reshape(len(t), size))])[: len(times)])
    return np.concatenate(rows)


def _on_the_same_sides(outputs: Outputs, run: Solution, problem: Problem) -> Array:
    """The `run`'s states at the output times. Where a reset has moved past one, the solution is continued up to it."""
    assert run.sol is not None
    way, dense = 1.0 if problem.t_span[1] >= problem.t_span[0] else -1.0, run.sol
    t = way * outputs.t
    is_before = np.append(t[1:] == t[:-1], False)[: len(t)] & outputs.has_both_sides
    reach = t + np.where(is_before, -1.0, 1.0) * coincidence(t, 0.0)
    low, high = np.full(len(t), way * run.t[0]), np.full(len(t), np.inf)
    for own, moved in zip(outputs.solution.t_resets or (), run.t_resets or (), strict=True):
        passed = (
            (way * own).searchsorted(reach, side="right")
            if not is_before.any()
            else np.where(is_before, (way * own).searchsorted(reach), (way * own).searchsorted(reach, side="right"))
        )
        if passed.max(initial=0) > len(moved):
            raise NoValue("a reset occurs less often")
        edges = np.concatenate([[-np.inf], way * moved, [np.inf]])
        low, high = np.maximum(low, edges[passed]), np.minimum(high, edges[passed + 1])
    is_first = is_before & (high == way * run.t[0])
    high = np.minimum(np.nextafter(high, -np.inf), way * run.t[-1])
    edge = np.clip(t, low, high)

    def states(times: Any) -> Array:
        return np.asarray(dense(way * times)).reshape(problem.y0.size, len(times)).T

    found, beyond = states(edge), np.flatnonzero((t != edge) & ~is_first)
    if beyond.size:
        inside = edge[beyond] + np.outer(np.arange(len(EXTRAPOLATION)), (edge - t)[beyond])
        if ((inside < low[beyond]) | (inside > high[beyond])).any():
            raise NoValue("a reset moves past another")
        found[beyond] = sum(weight * states(times) for weight, times in zip(EXTRAPOLATION, inside, strict=True))
    found[is_first] = run.y[..., 0].reshape(-1)
    return found
