"""What the tasks of the block graph compute."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hbpc_dask.cluster.in_task import workers_threads, workers_turn
from hbpc_dask.core.checks import Array
from hbpc_dask.core.pickling import pickle_job, unpickle_job
from hbpc_dask.core.process_settings import quick_thread_switches
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.protocol import Kernel
from hbpc_dask.output.chunks import Chunk, join
from hbpc_dask.output.request import Progress
from hbpc_dask.stepping.blocks import Block, Step, compute_block, computing
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.stepper import ErrorTest, Stepper, StepResult
from hbpc_dask.stepping.windows import EffortSum, LaneOutcome


class WorkerJob:
    """The job, and a cache of each level's kernel that stays behind when it is sent.

    Each worker gets one under a key of its own, since Dask drops the replicas of a key when they are idle.
    """

    def __init__(self, job: Job | bytes, *, lenient: bool) -> None:
        self._job = job
        self.lenient = lenient
        """Whether the user's exceptions travel as failures, for a driver to raise."""
        self._kernels: dict[int, tuple[int, Kernel]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _worker_job, (self.pickled, self.lenient)

    @property
    def pickled(self) -> bytes:
        return self._job if isinstance(self._job, bytes) else pickle_job(self._job)

    @property
    def job(self) -> Job:
        with self._lock:
            if isinstance(self._job, bytes):
                job = unpickle_job(self._job)
                job.cores = workers_threads()  # The other cores belong to other workers.
                self._job = job
            return self._job

    @contextlib.contextmanager
    def kernel(self, level: int, number: int) -> Iterator[Kernel]:
        """A kernel remembers its blocks, so one that starts over gets a new one, and gives the same bits again."""
        last, kernel = self._kernels.pop(level, (0, None))
        if kernel is None or (number <= last and not self.job.adaptive):
            kernel = self.job.kernel()
        yield kernel
        self._kernels[level] = number, kernel


def _worker_job(pickled: bytes, lenient: bool) -> WorkerJob:
    return WorkerJob(pickled, lenient=lenient)


@dataclasses.dataclass
class Tested:
    """The top level's state after one try."""

    progress: Progress
    last: Array | None
    """The last accepted point. Summaries leave it out."""
    step_result: StepResult
    chunk: Chunk
    tries: Array | None


@dataclasses.dataclass
class Proposal:
    step: Step
    stepper: Stepper | None
    """Only a step at a restart state needs it."""


def block(worker_job: WorkerJob, level: int, source: Block | RestartState, below: Block | Proposal) -> Block:
    """Block (n, level). Its base is in `source`, and `below` is block (n, level − 1) or the proposed step."""
    with worker_job.kernel(level, below.step.number) as kernel:
        return block_from(kernel, worker_job, level, source, below)


def block_from(
    kernel: Kernel, worker_job: WorkerJob, level: int, source: Block | RestartState, below: Block | Proposal
) -> Block:
    job, step = worker_job.job, below.step
    base = source.ends[job.source(level)] if isinstance(source, RestartState) else _base_in(source)
    with workers_turn(), quick_thread_switches, computing(job):
        result = compute_block(job, kernel, step, level, base, below if isinstance(below, Block) else None)
        if result.points is None and isinstance(source, Block):
            result.failure = result.failure or source.failure
        if level == job.k_max:  # The top level is its own source, so its blocks can hand the error test's state on.
            if isinstance(source, RestartState):
                error_test = ErrorTest(job, source.progress, source.ends[-1])
            else:
                error_test = ErrorTest(job, source.tested.progress, source.tested.last)
            step_result = error_test(result, kernel)
            chunk, tries = error_test.recorder.take(), error_test.take_tries()
            result.tested = Tested(error_test.progress, error_test.last, step_result, chunk, tries)
    if result.failure and result.failure.error and not worker_job.lenient:
        raise result.failure.error
    return result


def _base_in(source: Block) -> Array | None:
    """After a reset, the top level's block has the new point."""
    reset = source.tested and source.tested.step_result.retry_from
    return source.end if reset is None else reset.copy()


@dataclasses.dataclass
class Summary:
    """What is left of one lane's blocks of one try, once their stages are no longer needed."""

    blocks: list[Block]
    ends: Array | None
    stepper: Stepper | None


def summarize(worker_job: WorkerJob, at_restart: bool, proposal: Proposal | None, *blocks: Block) -> Summary:
    job, interval, ends = worker_job.job, blocks[0].step.interval, None
    if interval and at_restart:
        ends = np.array([np.full((ROWS, job.size), np.nan) if b.end is None else b.end for b in blocks])
    stepper = proposal.stepper.copy() if proposal and proposal.stepper else None
    if stepper and job.adaptive:
        stepper.note(blocks[1])
    bare = [dataclasses.replace(b, points=None, trail=(), step=b.step._replace(retry_from=None)) for b in blocks]
    if bare[-1].tested:
        result = bare[-1].tested.step_result
        result = result if at_restart else result._replace(retry_from=None, number=-1)
        bare[-1].tested = dataclasses.replace(bare[-1].tested, last=None, step_result=result)
    return Summary(bare, ends, stepper)


def lane_outcome(summaries: Sequence[Summary], size: int) -> LaneOutcome:
    """One lane's outcome, from its summaries of consecutive tries."""
    levels = range(summaries[0].blocks[0].level, summaries[0].blocks[-1].level + 1)
    effort_sum, ends = EffortSum(levels), np.broadcast_to(np.nan, (len(levels), ROWS, size))
    computed = [b for summary in summaries for b in summary.blocks if b.started]
    for b in computed:
        effort_sum.add(b)
    for summary in summaries:
        ends = ends if summary.ends is None else summary.ends
    started = min((b.started for b in computed), default=0.0)
    ended = max((b.started + b.seconds for b in computed), default=0.0)
    waited = max(0.0, ended - started - sum(effort_sum.seconds))
    outcome = LaneOutcome(effort_sum.effort(started, ended, waited), ends, summaries[-1].stepper)
    if tested := [summary.blocks[-1].tested for summary in summaries if summary.blocks[-1].tested]:
        outcome.progress, outcome.chunk = tested[-1].progress, join(j.chunk for j in tested)
        outcome.step_results = list(enumerate(j.step_result for j in tested))
        outcome.tries = None if tested[0].tries is None else np.concatenate([j.tries for j in tested])
    return outcome
