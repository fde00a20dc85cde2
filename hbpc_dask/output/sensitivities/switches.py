"""Where the right side jumps at a time that moves with the parameters, and what that does to the sensitivities.

If the state's rate jumps from V⁻ to V⁺ at the time τ, they gain (V⁻ − V⁺) dτ. A switch turns where its *level* passes
a threshold, so dτ is minus the level's change at a fixed time, over its rate.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import has_constraints
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.point import F_DOT, F, Y
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.request import JobLike
from hbpc_dask.output.sensitivities.directions import CannotFollow
from hbpc_dask.output.steps import Accepted, Ends
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import ID, Program
from hbpc_dask.tracing.switches import sides
from hbpc_dask.tracing.tangents import Seeds, nodes_that_read, tangents
from hbpc_dask.tracing.transforms.rolling import rolled

SECTIONS, ROUNDS = 32, 8
"""A crossing is cut into so many, so often. That leaves 1e-12 of the time between two stages."""
NO_JUMP = 1e-9
"""Across that, a right side that is continuous changes by less than this share of its change from stage to stage."""
ALIKE = 1e-6
"""Switches that turn together must move alike to this share. Chosen."""
COMPLEX_STEP = 1e-150


class Crossing(NamedTuple):
    """Two times and states on either side of some switches, which are the same but for rounding."""

    t: Array
    y: Array
    rates: Array
    """The state's on either side."""
    velocity: Array
    """That with which it arrives."""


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
        t_both, y_both = t + np.copysign(smallest_step(t), h) * np.array([-1.0, 1.0]), np.array([y, y])
        return self._crossing(t_both, y_both, None) if np.ptp(self._sides(t_both, y_both), axis=1).any() else None

    def inside(self, steps: Accepted, ends: Ends) -> Iterator[Crossing]:
        """Those between the stages of these steps, in order."""
        (start, h, end), (count, s) = steps.times.T, steps.points.shape[:2]
        t = start[:, None] + h[:, None] * np.linspace(0, 1, s)
        for column, edge, way in ((0, start, h), (-1, end, -h)):
            is_breakpoint = np.isin(edge, [*self._job.breakpoints[1::2], self._job.problem.t_span[0]])
            nudge = np.minimum(smallest_step(1.0) * np.abs(edge) + smallest_step(0.0), 0.25 * np.abs(h))
            t[:, column] = edge + is_breakpoint * np.copysign(nudge, way)
        found = self._sides(t.ravel(), steps.points[:, :, Y].reshape(t.size, -1)).reshape(-1, count, s)
        for step, stage in np.argwhere(np.diff(found).any(axis=0)).tolist():
            for crossing in self._between(t[step, stage : stage + 2], steps.points[step, stage : stage + 2]):
                if ends.t[step] == end[step]:
                    yield crossing
                elif abs(ends.t[step] - crossing.t[0]) < ALIKE * abs(h[step]):
                    raise CannotFollow(f"the right side jumps just where a root ends a step, at t={ends.t[step]:g}")
                elif (ends.t[step] - crossing.t[0]) / h[step] > 0:
                    yield crossing

    def _between(self, t: Array, points: Array) -> Iterator[Crossing]:
        """The path leaves the first stage as Taylor's series does, which no later jump has touched."""
        length, (y, slope, bend) = t[1] - t[0], points[0, Y:]
        terms = [y, length * slope, 0.5 * length * length * bend]
        terms.append(points[1, Y] - sum(terms))

        def path(x: Array) -> tuple[Array, Array]:
            states = np.vander(x, len(terms), increasing=True) @ terms
            return np.where(x == 1, t[1], t[0] + x * length), np.where(x[:, None] == 1, points[1, Y], states)

        low, least = 0.0, NO_JUMP * np.abs(points[1, F] - slope)
        while bracket := self._next_bracket(path, low):
            low, velocity = bracket[1], slope + bracket[0] * length * points[0, F_DOT]
            crossing = self._crossing(*path(np.array(bracket)), velocity)
            if not (np.abs(crossing.rates[1] - crossing.rates[0]) <= least).all():
                yield crossing

    def _next_bracket(self, path: Any, low: float) -> tuple[float, float] | None:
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
        nodes, (before, after) = self._trace.program.nodes, self._sides(crossing.t, crossing.y).T
        turning, moves, shifts = (
            set(self._owners[before != after].tolist()),
            with_flow(sensitivities, crossing.velocity),
            [],
        )
        for index in (k for k in sorted(turning) if turning.isdisjoint(nodes.needed(nodes[k].inputs))):
            node, level = nodes[index], OPERATIONS[nodes[index].name].level
            assert level is not None
            values, changes = tangents(self._trace, self._seeds, node.inputs, crossing.t[0], crossing.y[0], moves)
            shifted = (
                value[:, None] + 1j * COMPLEX_STEP * change for value, change in zip(values, changes, strict=True)
            )
            of_level = np.broadcast_to(level(*shifted).imag / COMPLEX_STEP, (node.length, moves.shape[1]))
            shifts.append(time_shifts(of_level[(before != after)[self._owners == index]]))
        shift = np.concatenate(shifts)
        if not np.isfinite(shift).all():
            raise CannotFollow(f"the solution only touches a switch at t={crossing.t[0]:g}")
        if (np.ptp(shift, axis=0) > ALIKE * np.abs(shift).max(axis=0)).any():
            raise CannotFollow(f"several switches turn at t={crossing.t[0]:g}, and would not with other parameters")
        return np.outer(crossing.rates[0] - crossing.rates[1], shift[0])
