"""Where the right side jumps at a time that moves with the parameters, and what that does to the sensitivities.

If the state's rate jumps from V⁻ to V⁺ at the time τ, they gain (V⁻ − V⁺) dτ. A switch turns where its *level* passes
a threshold, so dτ is minus the level's change at a fixed time, over its rate.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import StageFailure
from hbpc_dask.core.problem import has_constraints
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.point import F, Y
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.dense import DenseOutput
from hbpc_dask.output.pieces import pieces_of
from hbpc_dask.output.request import JobLike
from hbpc_dask.output.sensitivities.directions import CannotFollow
from hbpc_dask.output.steps import Accepted
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import ID, Node, Program
from hbpc_dask.tracing.switches import sides
from hbpc_dask.tracing.tangents import Seeds, nodes_that_read, tangents
from hbpc_dask.tracing.transforms.rolling import rolled

SECTIONS, ROUNDS = 32, 8
"""A crossing is cut into so many, so often. That leaves 1e-12 of the time between two stages."""
NO_JUMP = 1e-9
"""Across that, a right side that is continuous changes by less than this share of its change from stage to stage."""
FAR = 100.0
"""Taylor's series misses a stage by far if it does so by more tolerances. Chosen."""
ALIKE = 1e-6
"""Switches that turn together must move alike to this share. Chosen."""
COMPLEX_STEP = 1e-150
BOTH_SIDES = np.array([-1.0, 1.0])

Path = Callable[[Array], tuple[Array, Array]]
"""The times and states at some shares of the way from one stage to the next."""


class Crossing(NamedTuple):
    """Two times and states on either side of some switches, which are the same but for rounding."""

    t: Array
    y: Array
    rates: Array
    """The state's on either side."""
    velocity: Array
    """That with which it arrives."""
    jumps: bool = True
    """Whether the state's rate does. That of the sensitivities may anyway, as where a parameter is 0."""


@functools.lru_cache(maxsize=16)
def _jumping(program: Program, places: bytes) -> list[int]:
    """The switches that can make the right side jump; none unless some of them can move."""
    nodes = program.nodes
    timed, of_state = (
        [k for k in kind if OPERATIONS[nodes[k].name].jumps or nodes[k].name == "search"] for kind in program.switches
    )
    if of_state or (timed and not nodes_that_read(program, np.frombuffer(places, ID)).isdisjoint(timed)):
        return sorted(timed + of_state)
    return []


def moving_switches(job: JobLike, kernel: Kernel, seeds: Seeds) -> Switches | None:
    assert job.trace is not None
    indices = _jumping(rolled(job.trace.program), seeds.places.tobytes())
    return Switches(job, kernel, seeds, indices) if indices else None


def time_shifts(changes: Array) -> Array:
    """The dτ of levels that have these `changes` by rows, and their rates in the last column."""
    with np.errstate(all="ignore"):
        return np.where(changes[:, :-1] == 0, 0.0, -changes[:, :-1] / changes[:, -1:])


def with_flow(sensitivities: Array, velocity: Array) -> Array:
    """The moves of t and the state for `tangents`: at a fixed time in each direction, and then along the solution."""
    moves = np.zeros((len(velocity) + 1, sensitivities.shape[1] + 1))
    moves[1:, :-1], moves[0, -1], moves[1:, -1] = sensitivities, 1.0, velocity
    return moves


class Switches:
    def __init__(self, job: JobLike, kernel: Kernel, seeds: Seeds, indices: list[int]) -> None:
        assert job.trace is not None
        self._job, self._kernel, self._seeds, self._indices = job, kernel, seeds, indices
        self._trace = job.trace._replace(program=rolled(job.trace.program))
        self._owners = np.repeat(indices, [self._trace.program.nodes[k].length for k in indices])

    def _sides(self, t: Array, y: Array) -> Array:
        return np.nan_to_num(sides(self._trace, t, y, self._indices))

    def at(self, t: float, h: float, y: Array) -> Crossing | None:
        """That of the switches which turn at this very time, if any do."""
        t_both, y_both = t + np.copysign(smallest_step(t), h) * BOTH_SIDES, np.array([y, y])
        return self._crossing(t_both, y_both, None) if np.ptp(self._sides(t_both, y_both), axis=1).any() else None

    def inside(self, steps: Accepted) -> dict[int, list[Crossing]]:
        """Those between the stages of these steps, by step and in order."""
        (start, h, end), (count, s) = steps.times.T, steps.points.shape[:2]
        t = start[:, None] + h[:, None] * np.linspace(0, 1, s)
        for column, edge, way in ((0, start, h), (-1, end, -h)):
            is_breakpoint = np.isin(edge, [*self._job.breakpoints[1::2], self._job.problem.t_span[0]])
            nudge = np.minimum(smallest_step(1.0) * np.abs(edge) + smallest_step(0.0), 0.25 * np.abs(h))
            t[:, column] = edge + is_breakpoint * np.copysign(nudge, way)
        found = self._sides(t.ravel(), steps.points[:, :, Y].reshape(t.size, -1)).reshape(-1, count, s)
        crossings = collections.defaultdict[int, list[Crossing]](list)
        for step, stage in np.argwhere(np.diff(found).any(axis=0)).tolist():
            both, own = slice(stage, stage + 2), Accepted(steps.times[[step]], steps.points[[step]], None)
            crossings[step] += self._between(t[step, both], steps.points[step, both], own)
        return crossings

    def _between(self, t: Array, points: Array, step: Accepted) -> Iterator[Crossing]:
        """Those between two stages of this one `step`.

        The path leaves the first stage as Taylor's series does, which no later jump has touched. If that misses the
        second by far, no jump has shortened the step, and its dense output serves.
        """
        length, (y, slope, bend) = t[1] - t[0], points[0, Y:]
        terms = [y, length * slope, 0.5 * length * length * bend]
        terms.append(points[1, Y] - sum(terms))
        dense = self._dense(step) if self._job.adaptive and self._job.tolerance.norm(terms[-1], y, y) > FAR else None

        def path(x: Array) -> tuple[Array, Array]:
            times = np.where(x == 1, t[1], t[0] + x * length)
            states = dense(times).T if dense else np.vander(x, len(terms), increasing=True) @ terms
            states[x == 0], states[x == 1] = points[:, Y]
            return times, states

        low, least = 0.0, NO_JUMP * np.abs(points[1, F] - slope)
        while bracket := self._next_bracket(path, low):
            low, velocity = bracket[1], None if dense else slope + bracket[0] * length * bend
            crossing = self._crossing(*path(np.array(bracket)), velocity)
            yield crossing._replace(jumps=not (np.abs(crossing.rates[1] - crossing.rates[0]) <= least).all())

    def _dense(self, step: Accepted) -> DenseOutput | None:
        try:
            pieces = pieces_of(self._job, self._kernel, step.times, step.points)
        except StageFailure:
            return None
        return DenseOutput(np.append(pieces.starts[0], pieces.ends), pieces.values)

    def _next_bracket(self, path: Path, low: float) -> tuple[float, float] | None:
        high = 1.0
        for _ in range(ROUNDS):
            found = self._sides(*path(x := np.linspace(low, high, SECTIONS + 1)))
            if not (has_turned := (found != found[:, :1]).any(axis=0)).any():
                return None
            low, high = x[has_turned.argmax() - 1 :][:2].tolist()
        return low, high

    def _crossing(self, t: Array, y: Array, velocity: Array | None) -> Crossing:
        points = np.array([self._kernel.point(*each, 0.0) for each in zip(t, y, strict=True)])
        if has_constraints(self._job.problem) and not np.ptp(self._sides(t, points[:, Y]), axis=1).any():
            raise CannotFollow(f"a switch on an algebraic unknown turns at t={t[0]:g}")
        return Crossing(t, y, points[:, F], points[0, F] if velocity is None else velocity)

    def jump(self, crossing: Crossing, sensitivities: Array) -> Array:
        """What the `sensitivities` gain there. A switch that only follows another's jump has no time of its own."""
        nodes, has_turned = self._trace.program.nodes, np.ptp(self._sides(crossing.t, crossing.y), axis=1) > 0
        turning, moves = set(self._owners[has_turned].tolist()), with_flow(sensitivities, crossing.velocity)
        leading = [k for k in sorted(turning) if turning.isdisjoint(nodes.needed(nodes[k].inputs))]
        changes = [self._level_changes(nodes[k], crossing, moves)[has_turned[self._owners == k]] for k in leading]
        shift = time_shifts(np.concatenate(changes))
        if not np.isfinite(shift).all():
            raise CannotFollow(f"the solution only touches a switch at t={crossing.t[0]:g}")
        if (np.ptp(shift, axis=0) > ALIKE * np.abs(shift).max(axis=0)).any():
            raise CannotFollow(f"several switches turn at t={crossing.t[0]:g}, and would not with other parameters")
        return np.outer(crossing.rates[0] - crossing.rates[1], shift[0])

    def _level_changes(self, node: Node, crossing: Crossing, moves: Array) -> Array:
        """A row for each element of a switch, and a column for each of the `moves`."""
        level = OPERATIONS[node.name].level
        assert level is not None
        values, changes = tangents(self._trace, self._seeds, node.inputs, crossing.t[0], crossing.y[0], moves)
        shifted = (value[:, None] + 1j * COMPLEX_STEP * change for value, change in zip(values, changes, strict=True))
        return np.broadcast_to(level(*shifted).imag / COMPLEX_STEP, (node.length, moves.shape[1]))
