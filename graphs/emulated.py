"""Emulating a big node on a small one, with blocks that sleep.

A sleeping block needs no core, so 36 worker processes can keep a pipeline full on two. It solves no equation: it
scales its base by the exact solution of y' = −y, so that the answer is right only if every block gets its base. All
else is real: `solve`, the scheduler, the lanes and their messages. An emulation shows what scheduling and latency cost.
It cannot show cores competing for memory bandwidth, or slowing down when all are busy.

    with cluster(36) as client:
        run = emulate(hb.HBPC(order=4, k_max=71), 300, 0.05, client)
    print(run.speedup, run.bound)
"""

import functools
import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

import hbpc_dask as hb
from hbpc_dask.cluster.clients import embedded as cluster
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.point import Y
from hbpc_dask.stepping.job import Job

__all__ = ["Emulation", "cluster", "emulate", "sleeping"]

SIGNS = np.array([0, 0, 1, -1, 1])
"""Of I, İ, Y, F and Ḟ."""

if __name__ in sys.modules:  # Workers cannot import this file.
    cloudpickle.register_pickle_by_value(sys.modules[__name__])


class Emulation(NamedTuple):
    solution: hb.Solution
    wall_time: float
    """Of the whole call of `solve`."""
    serial_time: float
    """The sum of all blocks' times. It is not measured, so it holds no overhead that would flatter the speed-up."""
    bound: float
    """The coupling's best speed-up, for equal blocks and as many workers as it can use."""

    @property
    def speedup(self) -> float:
        return self.serial_time / self.wall_time


def emulate(
    method: hb.HBPC,
    n_steps: int,
    block_seconds: float | Sequence[float],
    client: Any,
    **options: Any,
) -> Emulation:
    """Solve with blocks that take `block_seconds`: one time for all levels, or one for each.

    The grain is "lane" unless `options`, which go to `solve`, say otherwise. To use fewer workers than `client`
    has, give a `placement`.
    """
    seconds = np.broadcast_to(block_seconds, method.k_max + 1)
    options = {"grain": "lane", "progress": False} | options
    padded = sleeping(seconds)
    started = time.perf_counter()
    solution = hb.solve(padded, method, n_steps=n_steps, client=client, backend="numpy", **options)
    wall_time = time.perf_counter() - started
    bound = COUPLINGS[method.coupling].best_speedup(n_steps, method.k_max)
    return Emulation(solution, wall_time, n_steps * float(seconds.sum()), bound)


def sleeping(block_seconds: float | Sequence[float], size: int = 1) -> hb.Problem:
    """y' = −y from y(0) = 1 to t = 1, whose blocks sleep for their level's time. Use ``backend="numpy"``.

    Levels beyond the list take its last time.
    """
    problem = hb.Problem(explicit=lambda t, y: -y, y0=np.ones(size), t_span=(0, 1), name="decay (emulation)")
    vars(problem).update(naps=_Naps(np.atleast_1d(block_seconds).tolist()))
    return problem


class _Naps:
    """Each level's block time. Wherever one is made or unpickled, kernels learn to keep to it."""

    def __init__(self, seconds: list[float]) -> None:
        self.seconds = seconds
        if not hasattr(Job.kernel_without_threads, "naps"):
            Job.kernel_without_threads = _with_naps(Job.kernel_without_threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.seconds,)


def _with_naps(make_kernel: Any) -> Any:
    # A problem's functions cannot tell which level calls them, so the sleep has to go into the kernel.
    def kernel(job: Job) -> Any:
        naps = getattr(job.problem, "naps", None)
        if naps and job.is_unrolled:
            raise ValueError("compiled blocks cannot sleep: give backend='numpy'")
        if not naps:
            return make_kernel(job)
        job.route, job.spare = job.route.degraded(job.route.reason), []  # The engine has no Python between blocks.
        return _SleepingKernel(make_kernel(job), naps.seconds)

    kernel.naps = True
    return kernel


class _SleepingKernel:
    def __init__(self, kernel: Any, seconds: list[float]) -> None:
        self._kernel, self._seconds = kernel, seconds
        self._decay = functools.lru_cache(1)(lambda h: np.multiply.outer(np.exp(-kernel.c * h), SIGNS)[..., None])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._kernel, name)

    def block(self, level: int, step: Any, base: Any, below: Any) -> Any:
        due = time.perf_counter() + self._seconds[min(level, len(self._seconds) - 1)]
        points = self._decay(step.h) * base[Y]
        time.sleep(max(due - time.perf_counter(), 0))
        return points, 0
