"""What the tasks of the block graph compute."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.kernels.protocol import ROWS, Kernel
from hbpc_dask.pipeline.blocks import Block, Step, compute_block, computing
from hbpc_dask.pipeline.in_task import workers_turn
from hbpc_dask.pipeline.job import Edge, Job, Progress
from hbpc_dask.pipeline.output import Chunk, join
from hbpc_dask.pipeline.parcel import unwrap, wrap
from hbpc_dask.pipeline.reports import Report, Tally
from hbpc_dask.pipeline.stepper import Judge, Stepper, Verdict
from hbpc_dask.pipeline.tuning import quick_thread_switches


class Workbench:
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
        return _workbench, (self._job if isinstance(self._job, bytes) else wrap(self._job), self.lenient)

    @property
    def job(self) -> Job:
        with self._lock:
            if isinstance(self._job, bytes):
                job = unwrap(self._job)
                job.threads = job.threads or 1  # The other cores belong to other workers.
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


def _workbench(parcel: bytes, lenient: bool) -> Workbench:
    return Workbench(parcel, lenient=lenient)


@dataclasses.dataclass
class Judged:
    """The top level's state after one try."""

    progress: Progress
    last: Array | None
    """The last accepted point. Summaries leave it out."""
    epoch: int
    verdict: Verdict
    chunk: Chunk
    tries: Array | None


@dataclasses.dataclass
class Proposal:
    step: Step
    stepper: Stepper | None
    """Fixed steps are known beforehand, so only one at an edge needs it."""


def propose(bench: Workbench, before: Proposal | Edge, level_1: Block | None, top: Block | None) -> Proposal:
    stepper = Stepper(before.control) if isinstance(before, Edge) else _noted(before, level_1)
    if top is not None:
        stepper.hear(top.judged.verdict)
    return Proposal(stepper.propose(bench.job.breakpoints), stepper)


def _noted(proposal: Proposal, level_1: Block | None) -> Stepper:
    assert proposal.stepper is not None
    stepper = proposal.stepper.copy()
    if level_1 is not None:
        stepper.note(level_1)
    return stepper


def block(bench: Workbench, level: int, source: Block | Edge, below: Block | Proposal) -> Block:
    """Block (n, level), from (n − 1, source(level)) or the edge, and from (n, level − 1) or the proposed step."""
    job, step = bench.job, below.step
    base = source.ends[job.source(level)] if isinstance(source, Edge) else source.end
    with bench.kernel(level, step.number) as kernel, workers_turn(), quick_thread_switches, computing(job):
        result = compute_block(job, kernel, step, level, base, below if isinstance(below, Block) else None)
        if result.points is None and isinstance(source, Block):
            result.failure = result.failure or source.failure
        if level == job.k_max:  # The top level is its own source, so its blocks can hand the judge's state on.
            if isinstance(source, Edge):
                judge = Judge(job, source.progress, source.ends[-1])
            else:
                judge = Judge(job, source.judged.progress, source.judged.last, source.judged.epoch)
            verdict = judge(result, kernel)
            result.judged = Judged(
                judge.progress, judge.last, judge.epoch, verdict, judge.recorder.take(), judge.take_tries()
            )
    if result.failure and result.failure.error and not bench.lenient:
        raise result.failure.error
    return result


@dataclasses.dataclass
class Summary:
    """What is left of one lane's blocks of one try, once their stages are no longer needed."""

    blocks: list[Block]
    ends: Array | None
    stepper: Stepper | None


def summarize(bench: Workbench, at_edge: bool, proposal: Proposal | None, *blocks: Block) -> Summary:
    job, interval, ends = bench.job, blocks[0].step.interval, None
    if interval and at_edge:
        ends = np.array([np.full((ROWS, job.size), np.nan) if b.end is None else b.end for b in blocks])
    stepper = _noted(proposal, blocks[1] if job.adaptive else None) if proposal and proposal.stepper else None
    bare = [dataclasses.replace(b, points=None, trail=(), step=b.step._replace(restart=None)) for b in blocks]
    if bare[-1].judged:
        bare[-1].judged = dataclasses.replace(bare[-1].judged, last=None)
    return Summary(bare, ends, stepper)


def lane_report(summaries: Sequence[Summary], size: int) -> Report:
    """One lane's report, from its summaries of consecutive tries."""
    levels = range(summaries[0].blocks[0].level, summaries[0].blocks[-1].level + 1)
    tally, ends = Tally(levels), np.broadcast_to(np.nan, (len(levels), ROWS, size))
    computed = [b for summary in summaries for b in summary.blocks if b.started]
    for b in computed:
        tally.add(b)
    for summary in summaries:
        ends = ends if summary.ends is None else summary.ends
    started = min((b.started for b in computed), default=0.0)
    ended = max((b.started + b.seconds for b in computed), default=0.0)
    report = Report(
        tally.effort(started, ended, max(0.0, ended - started - sum(tally.seconds))),
        ends,
        summaries[-1].stepper,
    )
    if judged := [summary.blocks[-1].judged for summary in summaries if summary.blocks[-1].judged]:
        report.progress, report.chunk = judged[-1].progress, join(j.chunk for j in judged)
        report.verdicts = list(enumerate(j.verdict for j in judged))
        report.tries = None if judged[0].tries is None else np.concatenate([j.tries for j in judged])
    return report
