"""Sensitivities from the differences of whole runs. They see all that a parameter does, however it is read."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.api.arguments.steps import Adaptive, Fixed, tolerance_options
from hbpc_dask.api.sensitivities.parameters import Parameters
from hbpc_dask.api.sensitivities.quotients import NoValue, missed_by_stairs, of_runs
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.signals import CalledOff
from hbpc_dask.core.solution import IntegrationError, Solution
from hbpc_dask.core.thread_warnings import depth_of_caller, filtered_here
from hbpc_dask.method.events.rules import coincidence
from hbpc_dask.method.stages.protocol import as_real
from hbpc_dask.output.chunks import Chunk

FINER, FINEST_RTOL = 1e-4, 1e-12
"""The runs that are compared have this share of the tolerances, down to this `rtol`. Chosen."""
FIXED_NOISE, FIXED_ERROR = 1e-13, 1e-8
"""Runs with the same fixed steps are smooth in a parameter to the first share. Their quotients aim at the second."""
FIXED_FLOOR = 1e-3
"""With fixed steps, no unknown counts as smaller than this share of the largest. Chosen."""
MOST_MISS = 100.0
"""A quotient gets a warning if it may err by so many times what was aimed at."""
EXTRAPOLATION = np.array([5.0, -10.0, 10.0, -5.0, 1.0])
"""The weights of five equally spaced values in the one that goes before them."""
FOR_FIXED_STEPS = " If it moves a jump, give rtol, since fixed steps do not follow that."


class Outputs(NamedTuple):
    """What the run itself has given."""

    t: Array
    solution: Solution
    has_both_sides: bool
    """Whether the time of a reset stands twice."""


def by_differences(
    parameters: Parameters, steps: Fixed | Adaptive, outputs: Outputs, solve: Callable[..., Solution]
) -> Chunk:
    """The arrays of a chunk, with the events in their list's order. `solve` has the run's options, but no output."""
    problem, noise, wanted = parameters.problem, FIXED_NOISE, FIXED_ERROR
    if isinstance(steps, Adaptive):
        rtol, atol = steps.tolerance
        noise = min(max(FINER * rtol, FINEST_RTOL), rtol)
        wanted = max(rtol, noise**0.75)
        solve = functools.partial(solve, **tolerance_options(problem, noise, noise / rtol * atol))
    rows_of = functools.partial(_rows, outputs, solve, problem.t_span[0])
    try:
        rows = rows_of(problem)
    except IntegrationError as failure:
        failure.add_note("The run itself had ended well. This was a finer one, for the sensitivities' differences.")
        raise
    sizes = _sizes(rows, problem, steps)

    def at(direction: int, value: float) -> Array:
        try:
            return (rows_of(parameters.problem_at(direction, value)) / sizes).ravel()
        except (CalledOff, MemoryError):
            raise
        except Exception as error:
            raise NoValue(f"with the value {value!r}, {error!s:.200}") from None

    found, centre = np.zeros((*rows.shape, len(parameters.values))), (rows / sizes).ravel()
    advice = FOR_FIXED_STEPS * isinstance(steps, Fixed)
    for direction, value in enumerate(parameters.values.tolist() if rows.size else ()):
        function = functools.partial(at, direction)
        try:
            slopes, error = of_runs(function, value, centre, noise, wanted)
        except NoValue as reason:
            cause = f"{str(reason).removesuffix('.')}.{advice}"
            raise refusal(ValueError(f"There are no sensitivities to {parameters.label(direction)}: {cause}")) from None
        found[..., direction], size = slopes.value.reshape(rows.shape) * sizes, np.abs(slopes.value).max()
        if isinstance(steps, Fixed):  # A jump that moves changes the run only as it passes a stage.
            error = max(error, missed_by_stairs(function, value, centre, slopes))
        if size and error > MOST_MISS * wanted * size and error * (abs(value) or 1.0) > wanted:
            _warn_of_error(parameters.label(direction), error / size, advice)
    return {"sensitivities": found[: len(outputs.t), 1:], "event_sensitivities": found[len(outputs.t) :]}


def _warn_of_error(label: str, error: float, advice: str) -> None:
    message = f"The sensitivities to {label} come from differences, and may be off by {error:.0e} of their size."
    warnings.warn(message + advice, RuntimeWarning, stacklevel=depth_of_caller())


def _sizes(rows: Array, problem: Problem, steps: Fixed | Adaptive) -> Array:
    """A positive one for the time and for each unknown. The runs' noise is a share of it."""
    sizes = np.abs(rows).max(axis=0, initial=0)
    sizes[0] += abs(problem.t_span[1] - problem.t_span[0])
    if isinstance(steps, Adaptive):
        sizes[1:] += steps.tolerance.atol / steps.tolerance.rtol
    else:
        sizes[1:] += FIXED_FLOOR * sizes[1:].max()
    return np.where(sizes, sizes, 1.0)


def _rows(outputs: Outputs, solve: Callable[..., Solution], own_start: float, problem: Problem) -> Array:
    """A time and a real state for each output, and then for each root of an event."""
    own, size = outputs.solution, problem.y0.size
    is_smooth = not problem.resets and own.t_events is None and problem.t_span[0] == own_start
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
    way = 1.0 if problem.t_span[1] >= problem.t_span[0] else -1.0
    t, start, end = way * outputs.t, way * run.t[0], way * run.t[-1]
    is_before = np.append(t[1:] == t[:-1], False)[: len(t)] & outputs.has_both_sides
    resets = zip(outputs.solution.t_resets or (), run.t_resets or (), strict=True)
    low, high = _between_resets(t, is_before, [(way * own, way * moved) for own, moved in resets])
    is_first = is_before & (high == start)
    low, high = np.maximum(low, start), np.minimum(np.nextafter(high, -np.inf), end)
    edge = np.clip(t, low, high)

    def states(times: Array) -> Array:
        assert run.sol is not None
        return run.sol(way * times).reshape(problem.y0.size, len(times)).T

    found, beyond = states(np.maximum(edge, start)), np.flatnonzero((t != edge) & ~is_first)
    if beyond.size:
        inside = edge[beyond] + np.outer(np.arange(len(EXTRAPOLATION)), (edge - t)[beyond])
        if ((inside < low[beyond]) | (inside > high[beyond])).any():
            raise NoValue("a reset moves past another")
        found[beyond] = sum(weight * states(times) for weight, times in zip(EXTRAPOLATION, inside, strict=True))
    found[is_first] = run.y[..., 0].reshape(-1)
    return found


def _between_resets(t: Array, is_before: Array, resets: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """For each of the ascending times, when another run has had just the resets that the own one has had by then.

    Each of the `resets` has its times in both runs. A time that `is_before` comes before the resets that it has itself.
    """
    slack, low, high = coincidence(t, 0.0), np.full(len(t), -np.inf), np.full(len(t), np.inf)
    for own, moved in resets:
        passed = np.where(is_before, own.searchsorted(t - slack), own.searchsorted(t + slack, side="right"))
        if passed.max(initial=0) > len(moved):
            raise NoValue("a reset occurs less often")
        edges = np.concatenate([[-np.inf], moved, [np.inf]])
        low, high = np.maximum(low, edges[passed]), np.minimum(high, edges[passed + 1])
    return low, high
