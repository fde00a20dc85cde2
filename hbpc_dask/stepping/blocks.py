"""Block (n, k): the unit of work, the same at every grain."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.blas import blas_threads
from hbpc_dask.core.machine import thread_times
from hbpc_dask.core.problem import fields_of
from hbpc_dask.core.process_settings import memory_kept
from hbpc_dask.core.solution import IntegrationError
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import Interval, Kernel, is_bare
from hbpc_dask.stepping.job import Job

SETTLED = 0.1
"""With k_max="auto", a correction of fewer tolerances than this is the last."""


_NO_SETTINGS = contextlib.nullcontext()


class Step(NamedTuple):
    """One try at a step. It travels up the levels with its blocks."""

    number: int
    interval: Interval | None
    """None while there is nothing to try, because the last step is yet to be tested."""
    epoch: int = 0
    """The rejections that were known when it was proposed."""
    retry_from: Array | None = None
    """After a rejection, the point that every level starts from."""


@dataclasses.dataclass(eq=False)
class Block:
    """One level's stages of one step."""

    step: Step
    level: int
    dtype: Any
    points: Array | None = None
    failure: Failure | None = None
    change: float = np.inf
    """How many tolerances this level moved the step's result, where that is needed."""
    trail: tuple[Array, ...] = ()
    """The last stages of the levels up to this one, with ``keep_levels``."""
    verified: str = ""
    iterations: int = 0
    threads: int = 1
    started: float = 0.0
    seconds: float = 0.0
    in_system: float = 0.0
    without_core: float = 0.0
    """Both are parts of `seconds`."""
    shape: tuple[int, ...] = (-1,)
    """Of a state."""
    ends_window: bool = False
    tested: Any = None
    """In the block graph, what the top level made of this block."""
    why_numpy: str = ""
    """In a graph that began on machine code, why this block did without."""

    @property
    def stages(self) -> Array:
        """The stage values, of shape (s, *y0.shape)."""
        if self.points is None:
            raise IntegrationError(str(self.failure), None)  # type: ignore[arg-type]  # One block has no steps.
        return self.points[:, Y].copy().view(self.dtype).reshape(len(self.points), *self.shape)

    @property
    def end(self) -> Array | None:
        """The last stage, as the base of another block."""
        return None if self.points is None else self.points[-1].copy()

    def __sizeof__(self) -> int:
        return 200 + (0 if self.points is None else self.points.nbytes)

    def __repr__(self) -> str:
        return f"Block(step={self.step.number}, level={self.level})"


def computing(job: Job) -> contextlib.AbstractContextManager[None]:
    """The settings under which blocks are computed. A small system's need none."""
    return _NO_SETTINGS if job.is_unrolled else _settings(job)


@contextlib.contextmanager
def _settings(job: Job) -> Iterator[None]:
    asked, uses_blas = job.threads if job.route.calls_python else None, job.route.calls_python or job.useful_threads > 1
    with memory_kept, blas_threads(asked, job.cores) if uses_blas else _NO_SETTINGS:
        yield


def compute_block(job: Job, kernel: Kernel, step: Step, level: int, base: Array | None, below: Block | None) -> Block:
    """A block from its two inputs. `base` is a point, or None after a failure."""
    block = Block(step, level, job.problem.y0.dtype, failure=below.failure if below else None)
    block.shape = fields_of(job.problem).shape
    if step.retry_from is not None:
        base = step.retry_from
    under = None if below is None else below.points
    if step.interval is None or base is None or (below is not None and under is None):
        return block
    block.started, clock, used = time.time(), time.perf_counter(), thread_times()
    try:
        if is_bare(base) or step.interval.first != step.interval.start:
            base = kernel.point(step.interval.first, base[Y], step.interval.h)
        kernel.verified = below.verified if below else ""
        is_measured = job.method.k_max == "auto" or (job.adaptive and level in (1, job.k_max))
        before = under[[0, -1], Y] if under is not None and is_measured else None  # The kernel may overwrite it.
        points, block.iterations = kernel.block(level, step.interval, base, under)
    except Exception as error:
        block.failure = Failure.caught(error, step.interval.start, step.number, level)
    else:
        block.points, block.verified, block.threads = points, kernel.verified, kernel.threads
        if before is not None:
            change = points[-1, Y] - before[1]
            if job.source(level) != job.source(level - 1):
                change -= points[0, Y] - before[0]
            block.change = job.tolerance.norm(change, points[0, Y], points[-1, Y])
        if job.request.keep_levels:
            block.trail = (*(below.trail if below else ()), points[-1, Y].copy())
    after, block.seconds = thread_times(), time.perf_counter() - clock
    block.in_system, block.without_core = after.system - used.system, block.seconds - (after.total - used.total)
    return block
