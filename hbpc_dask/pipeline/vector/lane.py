"""Python's side of the compiled wavefront: it lays out the levels, runs windows and records their steps."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from typing import NamedTuple

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.compiled.entry import entry
from hbpc_dask.kernels.compiled.kernel import CompiledKernel
from hbpc_dask.kernels.compiled.workspace import address, aligned_zeros
from hbpc_dask.kernels.protocol import NO_CONVERGENCE, NOT_FINITE, ROWS, Y
from hbpc_dask.method.coupling import Coupling
from hbpc_dask.method.tableau import error_weights
from hbpc_dask.pipeline.blocks import SETTLED
from hbpc_dask.pipeline.failure import Failure
from hbpc_dask.pipeline.job import Edge, Job
from hbpc_dask.pipeline.output import Accepted, Recorder
from hbpc_dask.pipeline.reports import Report
from hbpc_dask.pipeline.stepper import TOO_INEXACT, Stepper
from hbpc_dask.pipeline.vector.state import DIVERGED, INEXACT, INFINITE, TIMES, WAVEFRONT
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


@functools.lru_cache(maxsize=64)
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


class VectorLane:
    """A `Runner` for all levels."""

    def __init__(self, job: Job, edge: Edge) -> None:
        assert job.trace is not None
        self.job, self.stepper = job, Stepper(edge.control)
        self.progress = dataclasses.replace(edge.progress)
        self.recorder = Recorder(job, self.progress)
        self._kernel = CompiledKernel(job.trace, job.method, job.accuracy)
        self._loop = entry(LOOP)
        n, s, width = job.size, self._kernel.s, self._kernel.width
        self._arranged = depth, groups, places, lanes, tables = arrange(job.coupling, job.k_max, width)
        step_bytes = 8 * n * (ROWS * s + job.request.keep_levels * (job.k_max + 1))
        self._capacity = max(1, min(BUFFER_BYTES // step_bytes, MAX_BLOCKS_A_CALL // (job.k_max + 1)))
        self._ends = aligned_zeros((depth * groups + 1) * ROWS * n, width).reshape(-1, ROWS, n, width)
        counters = aligned_zeros(2 * depth * groups, width)
        counters[2 * places + 1, lanes] = np.reciprocal(self._kernel.slacks)
        self._iterations = counters[::2]
        self._times = np.empty((self._capacity, 3))
        self._tries = np.empty((self._capacity, 3))
        self._points = np.empty((self._capacity, s, ROWS, n))
        self._trails = np.empty((self._capacity, job.k_max + 1, n)) if job.request.keep_levels else None
        self._arrays = tables | {
            "control": self.stepper.control,
            "error_weights": error_weights(job.method.order),
            "atol": job.tolerance.atol,
            "points": aligned_zeros(groups * s * ROWS * n, width),
            "times": aligned_zeros(groups * TIMES, width),
            "before": aligned_zeros(n, width),
            "active": np.zeros(groups, np.int64),
            "ends": self._ends,
            "iterations": self._iterations,
            "out_times": self._times,
            "out_tries": self._tries,
            "out_points": self._points,
        }
        fields = {name: address(array) for name, array in self._arrays.items()} | {
            "out_trails": 0 if self._trails is None else address(self._trails),
            "workspace": self._kernel.address,
            "kernel": self._kernel.entry.address,
            "groups": groups,
            "depth": depth,
            "k_max": job.k_max,
            "adaptive": job.adaptive,
            "settles": job.method.k_max == "auto",
            "settled": SETTLED,
            "rtol": job.tolerance.rtol,
        }
        self._memory = np.array([tuple([fields.get(name, 0) for name in WAVEFRONT.names or ()])], WAVEFRONT)
        self._record = self._memory[0]
        if edge.progress.n_steps:
            for place, lane, y in zip(places, lanes, edge.levels, strict=True):
                self._ends[place, :, :, lane] = self._kernel.point(edge.progress.t, y, 0.0)
        else:
            self._ends[:] = self._kernel.point(edge.progress.t, edge.progress.y, 0.0)[..., None]

    def run(self, tries: int, seconds: float = math.inf) -> Report:
        started, first, logs = time.time(), self.progress.n_steps, []
        self._iterations[:] = 0
        while tries and not self.progress.over and time.time() - started <= seconds:
            # Steps past a terminal event are wasted, so look for events soon at first.
            batch = min(tries, self._capacity, max(32, self.progress.n_steps) if self.job.request.events else tries)
            logs.append(self._call(batch))
            tries -= batch
        ended, (_, _, places, lanes, _) = time.time(), self._arranged
        iterations = self._iterations[places, lanes].astype(np.int64)
        shares = (ended - started) / max(iterations.sum(), 1) * iterations
        steps = range(first, self.progress.n_steps)
        effort = Effort(range(len(places)), steps, started, ended, 0.0, shares, iterations, _NO_BLOCKS)
        report = Report(
            effort, self._ends[places, Y, :, lanes], self.stepper.copy(), dataclasses.replace(self.progress)
        )
        report.chunk = self.recorder.take()
        report.tries = np.concatenate(logs) if self.job.adaptive and logs else None
        return report

    def _call(self, tries: int) -> Array:
        record, progress = self._record, self.progress
        record["tries_left"], record["first_number"] = tries, progress.n_steps
        record["accepted"] = record["judged"] = record["rejected"] = 0
        self._loop.call(address(self._memory), 0)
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
