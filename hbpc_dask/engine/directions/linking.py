"""The compiled loop over the sensitivities, as Python sees it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, mass_of, solves_in_python
from hbpc_dask.engine import units
from hbpc_dask.engine.directions.state import (
    DirectionMatrix,
    DirectionWorkspace,
    Following,
    StateKernel,
    StateStage,
)
from hbpc_dask.engine.kernel import EngineKernel, method_values, new_between, workspace_shapes
from hbpc_dask.engine.rows.kernel import RowKernel
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import ALL_MEMBERS
from hbpc_dask.functions.compiled.state import Linearised
from hbpc_dask.functions.differences import scattered
from hbpc_dask.jit import native
from hbpc_dask.jit.entry import entry, load
from hbpc_dask.jit.memory import Blueprint, Memory, aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.jit.threads.team import Team
from hbpc_dask.linalg.small.state import pack_counts
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.newton_tuning import RTOL_SHARE
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.protocol import Accuracy
from hbpc_dask.method.stages.sensitivities import METHOD
from hbpc_dask.method.tableau import path_series, sampling_nodes
from hbpc_dask.tracing.linearised import LinearisedCode, linearised_code
from hbpc_dask.tracing.looped import Looped
from hbpc_dask.tracing.program import Trace
from hbpc_dask.tracing.tangents import Seeds

STAGES = METHOD.order // 2
UNKNOWNS_A_CALL = 1 << 21
"""One call tries parts with so many in all their directions. Python sees Ctrl-C only between calls."""


class Equations(NamedTuple):
    """What the sensitivity equations are made from."""

    problem: Problem
    trace: Trace
    seeds: Seeds
    order: int
    """That of the state's steps."""
    accuracy: Accuracy
    """That of the state's stages."""
    tolerance: Tolerance
    breakpoints: Array
    sampling: float
    """The coefficients are sampled at most so far apart in time."""


def load_units(traced: Trace, seeds: Seeds) -> None:
    """Raises `CannotCompile` or `Untraceable`."""
    of_state = units.STATE_IN_SLOTS if traced.program.is_unrolled else units.STATE_ALONG_ROWS
    own_code = functools.partial(linearised_code, traced.program, seeds.places.tobytes())
    load([units.DIRECTIONS, of_state], "sensitivities", own_code)


@functools.lru_cache(maxsize=8)
def _blueprint(code: LinearisedCode, n: int) -> Blueprint:
    width, rows = native.vector_width(), code.matrix["rows"]
    shapes = workspace_shapes(n, STAGES, width, {})
    shapes |= {
        "largest": (width,),
        "forcings": (STAGES + 1, rows, width),
        "auxiliary": (rows - code.matrix["auxiliary_row"], width),
    }
    values = {"n": n, "unknowns": n, "active": (1 << width) - 1, "slot": ALL_MEMBERS}
    values |= method_values(METHOD, True) | code.matrix
    return Blueprint((DirectionWorkspace, Linearised, DirectionMatrix), shapes, values)


@functools.cache
def _state_method(order: int) -> HBPC:
    """Any weights serve the equations for states inside a step. These share their matrix with the sensitivities."""
    return HBPC(order=order, k_max=1, theta=METHOD.theta)


class CompiledDirections:
    """It has the sensitivities at one time, and moves them on. Arrays have the directions along their last axis."""

    def __init__(self, equations: Equations, most_threads: Callable[[], int]) -> None:
        problem, traced, seeds = equations[:3]
        self.n, self.count, self._width = traced.program.size, seeds.rates.shape[1], native.vector_width()
        self._groups = groups = -(-self.count // self._width)
        self._code = code = linearised_code(traced.program, seeds.places.tobytes())
        self._blueprint, self._team, self._entry = _blueprint(code, self.n), Team(), entry(units.DIRECTIONS)
        threads = self.n * self.count // sizes.LEAST_FOR_A_THREAD
        threads = min(threads, most_threads()) if threads > 1 else 1  # Counting the cores takes as long as some steps.
        self.threads = 1 if solves_in_python(problem) else min(threads, groups)
        self._team.enlarge(self.threads)
        self.struct = f = Following(n=self.n, s=STAGES, directions=self.count, groups=groups, threads=self.threads)
        self.kernel = self._link_kernel(equations, threads if self.threads == 1 else 1)
        self._link_stages(traced.program.is_unrolled)
        self._link_jacobian(traced, seeds)
        self._link_sampling(equations.sampling)
        self._memories = [self._workspace(equations) for _ in range(self.threads)]
        f.set(team=self._team.address, workspaces=np.array([memory.address for memory in self._memories]))
        f.set(breakpoints=equations.breakpoints, state_stages=equations.order // 2)
        self._link_groups(equations.tolerance)

    def __del__(self) -> None:
        if hasattr(self, "_memories"):
            self._blueprint.give_back(self._memories[0])

    def _link_kernel(self, equations: Equations, threads: int) -> EngineKernel:
        """It is not the run's own, so that the state's steps stay what they are without sensitivities."""
        problem, traced, method, n = equations.problem, equations.trace, _state_method(equations.order), self.n
        self._state_kernel = state = StateKernel()
        if traced.program.is_unrolled:
            kernel: EngineKernel = SlotKernel(problem, traced, method, equations.accuracy)
            state.set(entry=entry(units.STATE_IN_SLOTS).address, length=n)
        else:
            kernel = rows = RowKernel(problem, method, equations.accuracy, equations.breakpoints[1::2], traced)
            rows.use_threads(min(threads, max(n // sizes.LEAST_FOR_A_THREAD, 1)))
            rows.serve_directions()
            state.set(entry=entry(units.STATE_ALONG_ROWS).address, length=rows.n * rows.width)
        state.set(workspace=kernel.address, between=kernel.between().set(series=path_series(equations.order)))
        self.struct.set(kernel=state)
        return kernel

    def _link_stages(self, is_small: bool) -> None:
        """A large system's factors are its kernel's, which puts their addresses in place of these."""
        length = self._state_kernel.length
        self._stages = stages = (StateStage * (STAGES + 1))()
        self._stage_points = aligned_zeros(len(stages) * ROWS, length).reshape(len(stages), ROWS, -1)
        self._entries = np.empty((len(stages), len(self._code.places) + 1))
        packs = pack_counts(self.n)["lu"] if is_small else 1
        self._factors = aligned_zeros(len(stages) * packs, self._width)
        self._swaps = np.zeros((len(stages), packs), np.int64)
        tables = {"point": self._stage_points, "entries": self._entries}
        for name, table in (tables | {"factors": self._factors, "pivoting": self._swaps}).items():
            first, apart = address(table), table.nbytes // len(stages)
            for number, stage in enumerate(stages):
                setattr(stage, name, first + number * apart)
        self.struct.set(stages=stages)

    def _link_groups(self, tolerance: Tolerance) -> None:
        f, groups, row = self.struct, self._groups, (self.n, self._width)
        self._blocks = aligned_zeros(groups * STAGES * ROWS * self.n, self._width).reshape(groups, STAGES, ROWS, *row)
        self._peaks = aligned_zeros(groups * self.n, self._width).reshape(groups, *row)
        self.scales, self.weights = np.zeros(groups * self._width), np.zeros(self.n)
        f.set(points=self._blocks, peaks=self._peaks, errors=np.zeros(groups))
        f.set(scales=self.scales, new_scales=self.scales.copy(), least_scales=self.scales.copy())
        f.set(rtol=tolerance.rtol, atol=tolerance.atol, doubts=tolerance.atol * scattered(self.n), weights=self.weights)

    def _link_jacobian(self, traced: Trace, seeds: Seeds) -> None:
        code, f, n_rates = self._code, self.struct, len(seeds.places)
        values = Looped(traced, code).memories[0]
        values[code.layout.state + 2 * self.n :][:n_rates] = traced.numbers[seeds.places]
        f.set(jacobian=code.addresses["jacobian"], index=code.indices["jacobian"], values=values, tables=traced.tables)
        f.set(time=code.layout.time, state=code.layout.state, places=code.places, n_entries=len(code.places))
        rates = np.zeros((self._groups, max(n_rates, 1), self._width))
        self._into_groups(rates[:, :n_rates], seeds.rates)
        f.set(is_of_slope=code.is_of_slope, rates=rates, n_rates=rates.shape[1])

    def _link_sampling(self, sampling: float) -> None:
        f = self.struct.set(sampling=sampling)
        if sampling < np.inf:
            sampled = np.flatnonzero(self._code.is_of_slope == 0)
            f.set(sampled=sampled, n_sampled=len(sampled), sampled_signs=scattered(len(sampled)))
            f.set(sampled_weights=np.empty(len(sampled)), sums=np.empty(METHOD.order))
            f.set(sampling_nodes=sampling_nodes(METHOD.order))

    def _workspace(self, equations: Equations) -> Memory:
        memory, mass = self._blueprint.take(), mass_of(equations.problem)
        workspace, calls, matrix = memory.structs
        workspace.atol = workspace.negligible = workspace.error_atol
        workspace.error_rtol, workspace.rtol = equations.tolerance.rtol, RTOL_SHARE * equations.tolerance.rtol
        between = new_between(self.n, STAGES, self._width).set(has_implicit=True)
        workspace.set(stages=address(self._stages), between=between)
        matrix.kernel, matrix.is_shared = address(self._state_kernel), self.threads > 1
        if isinstance(self.kernel, RowKernel):
            matrix.set(by_direction=aligned_zeros(2 * self._width, self._state_kernel.length))
        if mass:
            workspace.set(has_mass=True, has_constraints=mass.is_singular, projects=bool(equations.trace.reduction))
            memory.arrays["differential"][0].T[:], memory.arrays["free"][0].T[:] = mass.is_differential, mass.free
            starts, columns = mass.real.indptr.astype(np.int64), mass.real.indices.astype(np.int32)
            calls.set(mass_starts=starts, mass_columns=columns, mass_entries=mass.real.data)
        return memory

    def _into_groups(self, packs: Array, values: Array) -> None:
        for group, first in enumerate(range(0, self.count, self._width)):
            some = values[..., first : first + self._width]
            packs[group, ..., : some.shape[-1]] = some

    def _out_of_groups(self, packs: Array) -> Array:
        return np.concatenate(packs, axis=-1)[..., : self.count]

    @property
    def peaks(self) -> Array:
        return self._out_of_groups(self._peaks)

    @peaks.setter
    def peaks(self, values: Array) -> None:
        self._into_groups(self._peaks, values)

    def rows(self, rows: int | slice) -> Array:
        """A copy of these of the sensitivities' point."""
        return self._out_of_groups(self._blocks[:, 0, rows])

    def set_rows(self, rows: int | slice, values: Array) -> None:
        self._into_groups(self._blocks[:, 0, rows], values)

    def stage_point(self, number: int) -> Array:
        """The state's, at a stage of the last part."""
        return self._stage_points[number, :, : self.n]

    def set_first_stage(self, t: float, point: Array) -> None:
        self._stages[0].t, self.stage_point(0)[:] = t, point

    def take_steps(self, times: Array, ends: Array, points: Array, out_times: Array) -> Array:
        """Let it follow these steps. Returns the array that gets the sensitivities at the `out_times`."""
        apart = points.strides[2]  # Rows may be padded, but must be evenly spaced.
        if points.strides != (points.shape[1] * ROWS * apart, ROWS * apart, apart, points.itemsize):
            points = np.array(points, order="C")
        outputs = np.empty((len(out_times), self.n, self._groups * self._width))
        self._points, self._state_kernel.rows_apart = points, points.strides[2] // points.itemsize
        f = self.struct.set(times=np.ascontiguousarray(times), ends=ends, blocks=points.ctypes.data)
        f.set(step=0, loaded=-1, tries=0, t=float(times[0, 0]))
        f.set(out_times=np.ascontiguousarray(out_times), n_outputs=len(out_times), next_output=0, outputs=outputs)
        return outputs[..., : self.count]

    def call(self, task: int, most_tries: int) -> int:
        """Returns how it has ended. What a solver of the user's raises is raised."""
        self.struct.tries_left = min(UNKNOWNS_A_CALL // (self.n * self.count) + 1, most_tries)
        self._state_kernel.needs_python = False
        self._team.wake()
        outcome = self.kernel.call(self._entry, address(self.struct), task)
        if self._state_kernel.needs_python and isinstance(self.kernel, RowKernel):
            self.kernel.serve_directions()
        return outcome
