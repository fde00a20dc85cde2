"""Python's side of the compiled wavefront: it lays out the levels, runs windows and records their steps."""

from __future__ import annotations

import functools
import math
import time
from typing import NamedTuple

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.compiled.entry import entry
from hbpc_dask.kernels.compiled.kernel import BLOCKS, CompiledKernel
from hbpc_dask.kernels.compiled.workspace import Blueprint, Memory, address
from hbpc_dask.kernels.protocol import NO_CONVERGENCE, NOT_FINITE, ROWS, Y
from hbpc_dask.method.coupling import COUPLINGS, Coupling
from hbpc_dask.method.options import HBPC, top_level
from hbpc_dask.method.tableau import error_weights
from hbpc_dask.pipeline.blocks import SETTLED
from hbpc_dask.pipeline.failure import Failure
from hbpc_dask.pipeline.job import Edge, Job
from hbpc_dask.pipeline.output import Accepted, Recorder
from hbpc_dask.pipeline.reports import Report
from hbpc_dask.pipeline.stepper import TOO_INEXACT, Stepper
from hbpc_dask.pipeline.vector.state import DIVERGED, INEXACT, INFINITE, TIMES, WAVEFRONT
from hbpc_dask.pipeline.vector.team import Team
from hbpc_dask.pipeline.watch import Effort

LOOP = "hbpc_dask.pipeline.vector.loop"

BUFFER_BYTES = 1 << 22
MAX_BLOCKS_A_CALL = 1 << 18
"""Python sees Ctrl-C only between calls."""

_REASONS = {DIVERGED: NO_CONVERGENCE, INFINITE: NOT_FINITE, INEXACT: TOO_INEXACT}
_NO_BLOCKS = np.zeros((0, 5))


class Arrangement(NamedTuple):
    """Which level is in which phase and lane, and where it finds its base."""

    depth: int
    groups: int
    places: Array
    lanes: Array
    """Both for each level. A place is a phase of a group."""
    tables: dict[str, Array]


def arrange(coupling: Coupling, k_max: int, width: int) -> Arrangement:
    depth = max(coupling.levels_per_worker(k_max), min(2, k_max + 1))
    groups = k_max // depth // width + 1
    lane, phase = np.divmod(np.arange(k_max + 1), depth)
    places = phase * groups + lane // width
    tables = {
        name: np.zeros(depth * groups, np.int64) for name in ("present", "own_base", "source_phase", "source_above")
    }
    for level in range(k_max + 1):
        source, bit = coupling.source(level, k_max), 1 << lane[level] % width
        tables["present"][places[level]] |= bit
        if source == level:
            tables["own_base"][places[level]] |= bit
        else:
            tables["source_phase"][phase[level]] = phase[source]
            tables["source_above"][phase[level]] = lane[source] > lane[level]
    return Arrangement(depth, groups, places, lane % width, tables)


@functools.lru_cache(maxsize=64)
def _blueprint(method: HBPC, n: int, width: int, adaptive: bool) -> tuple[Blueprint, Arrangement]:
    k_max, s = top_level(method), method.order // 2
    arranged = depth, groups, _, _, tables = arrange(COUPLINGS[method.coupling], k_max, width)
    packs = {
        "points": groups * s * ROWS * n,
        "times": groups * TIMES,
        "before": n,
        "ends": (depth * groups + 1) * ROWS * n,
        "iterations": 2 * depth * groups,  # Every other one, so that no two threads write to one cache line.
    }
    values = {
        "kernel": entry(BLOCKS).address,
        "groups": groups,
        "last_group": groups,
        "depth": depth,
        "k_max": k_max,
        "adaptive": adaptive,
        "settles": method.k_max == "auto",
        "settled": SETTLED,
    }
    lengths = {name: count * width for name, count in packs.items()} | {"active": groups, "atol": n}
    return Blueprint(WAVEFRONT, lengths, values, tables | {"error_weights": error_weights(method.order)}), arranged


class VectorLane:
    """A `Runner` for all levels."""

    def __init__(self, job: Job, edge: Edge) -> None:
        assert job.trace is not None
        self.job, self.stepper = job, Stepper(edge.control)
        self.progress = edge.progress.copy()
        self.recorder = Recorder(job, self.progress)
        self._kernel = kernel = CompiledKernel(job.trace, job.method, job.accuracy)
        self._loop = entry(LOOP)
        blueprint, self._arranged = _blueprint(job.method, job.size, kernel.width, job.adaptive)
        self._memory = memory = Memory(blueprint)
        self._record = record = memory.record
        self._ends = memory["ends"].reshape(-1, ROWS, job.size, kernel.width)
        self._iterations = memory["iterations"].reshape(-1, kernel.width)[::2]
        memory["atol"][:], record["rtol"] = job.tolerance.atol, job.tolerance.rtol
        record["workspace"], record["control"] = kernel.address, address(self.stepper.control)
        self._make_buffers()
        self._load(edge)
        self._team = None
        if (threads := min(job.threads, self._arranged.groups)) > 1 and not job.adaptive:
            kernels = [CompiledKernel(job.trace, job.method, job.accuracy) for _ in range(threads)]
            self._team = Team(self._loop, memory.records, kernels, [self._ends, self._iterations, self.stepper.control])

    def _make_buffers(self) -> None:
        """Room for the steps of one call."""
        job, n, levels = self.job, self.job.size, len(self._arranged.places)
        widths = {
            "times": 3,
            "tries": 3,
            "points": self._kernel.s * ROWS * n,
            "trails": job.request.keep_levels * levels * n,
        }
        self._capacity = rows = max(1, min(BUFFER_BYTES // (8 * sum(widths.values())), MAX_BLOCKS_A_CALL // levels))
        floats, buffers = np.empty(rows * sum(widths.values())), {}
        start, used = address(floats), 0
        for name, width in widths.items():
            self._record[f"out_{name}"] = start + 8 * used if width else 0
            buffers[name] = floats[used : (used := used + rows * width)].reshape(rows, width)
        self._times, self._tries = buffers["times"], buffers["tries"]
        self._points = buffers["points"].reshape(rows, -1, ROWS, n)
        self._trails = buffers["trails"].reshape(rows, levels, n) if job.request.keep_levels else None

    def _load(self, edge: Edge) -> None:
        if edge.progress.n_steps:
            for place, lane, y in zip(self._arranged.places, self._arranged.lanes, edge.levels, strict=True):
                self._ends[place, :, :, lane] = self._kernel.point(edge.progress.t, y, 0.0)
        else:
            self._ends[:] = self._kernel.point(edge.progress.t, edge.progress.y, 0.0)[..., None]

    def run(self, tries: int, seconds: float = math.inf) -> Report:
        started, first, logs = time.time(), self.progress.n_steps, []
        self._iterations[:] = 0
        while tries and not self.progress.over and time.time() - started <= seconds:
            # Start with short calls if steps past a terminal event would be wasted, or threads are yet to be tried.
            batch = min(
                tries,
                self._capacity,
                max(32, 4 * self.job.k_max, self.progress.n_steps) if self.job.request.events or self._team else tries,
            )
            logs.append(self._call(batch))
            tries -= batch
        ended, (_, _, places, lanes, _) = time.time(), self._arranged
        iterations = self._iterations[places, lanes].astype(np.int64)
        shares = (ended - started) / max(iterations.sum(), 1) * iterations
        steps = range(first, self.progress.n_steps)
        effort = Effort(range(len(places)), steps, started, ended, 0.0, shares, iterations, _NO_BLOCKS)
        report = Report(effort, self._ends[places, Y, :, lanes], self.stepper.copy(), self.progress.copy())
        report.chunk = self.recorder.take()
        report.tries = np.concatenate(logs) if self.job.adaptive and logs else None
        return report

    def _call(self, tries: int) -> Array:
        record, progress = self._record, self.progress
        record["tries_left"], record["first_number"] = tries, progress.n_steps
        record["accepted"] = record["judged"] = record["rejected"] = 0
        alone = functools.partial(self._loop.call, self._memory.address, 0)
        if self._team and self.job.n_steps:
            self._team.call(min(tries, self.job.n_steps - progress.n_steps) + self.job.k_max // 2, alone)
        else:
            alone()
        self._kernel.use_own_memory()
        progress.n_rejected += int(record["rejected"])
        progress.last_level = int(record["last_level"])
        self._keep(0, int(record["accepted"]))
        if record["failure"] and not progress.over:
            place = float(record["failed_start"]), int(record["failed_number"]), int(record["failed_level"])
            progress.failure = Failure(_REASONS[record["failure"]], *place, hopeless=self.job.adaptive)
        return self._tries[: record["judged"]].copy()

    def _keep(self, first: int, last: int) -> None:
        """Record these steps. If one of them makes that fail, record those before it."""
        if first == last or self.progress.over:
            return
        trails = None if self._trails is None else self._trails[first:last]
        try:
            self.recorder.record(Accepted(self._times[first:last], self._points[first:last], trails), self._kernel)
        except Exception as error:
            if last - first == 1:
                self.progress.failure = Failure.caught(error, self.progress.t, self.progress.n_steps, self.job.k_max)
            else:
                self._keep(first, (first + last) // 2)
                self._keep((first + last) // 2, last)
