"""The (n, k) graph as one layer of Dask tasks. Chaining `dask.delayed` calls would take quadratic time."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

from hbpc_dask.cluster.blocks import tasks
from hbpc_dask.cluster.dask_internals import span_annotation
from hbpc_dask.method.events.tables import ENTRY, STOP
from hbpc_dask.method.options import MAX_K_MAX
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.layout import Layout
from hbpc_dask.stepping.stepper import Stepper

Key = tuple[str, int, int]


class WindowGraph:
    """So many tries from a restart state. Every key is a name, a step and a level, and the level decides the worker.

    Its steps are proposed beforehand, so an adaptive run's graph has only one try.
    `worker_jobs` has one for each lane.
    """

    def __init__(
        self,
        job: Job,
        restart: RestartState,
        tries: int,
        layout: Layout,
        placement: Sequence[str] | None,
        worker_jobs: Sequence[tasks.WorkerJob],
        block_task: Callable[..., Any] = tasks.block,
    ) -> None:
        self.job, self.layout, self.first = job, layout, restart.progress.n_steps
        self._block_task = block_task
        token = uuid.uuid4().hex
        self._names = {kind: f"hbpc-{kind}-{token}" for kind in ("block", "summary", "input", "result")}
        self.tasks: dict[Key, Any] = {}
        self._restart = self._input(0, 0, restart)
        self.worker_jobs = [
            self._input(1, levels.start, worker_job) for levels, worker_job in zip(layout, worker_jobs, strict=True)
        ]
        self.afresh = [0]
        """The tries in which all levels start from one point."""
        stepper, stops = Stepper(restart.control), set(job.schedule[1 + STOP :: ENTRY].tolist() if tries > 1 else ())
        for n in range(tries):
            at_restart = n == tries - 1
            step = stepper.propose(job.breakpoints)
            follows_reset = n > 0 and step.interval is not None and step.interval.start in stops
            self.afresh += [n] * follows_reset
            self._add_try(n, at_restart, follows_reset, tasks.Proposal(step, stepper.copy() if at_restart else None))
        self.layers = one_layer(self._names["block"], self.tasks, placement, priority=_priority)

    def key(self, kind: str, n: int, level: int) -> Key:
        return self._names[kind], self.first + n, level

    def delayed(self, key: Key) -> Delayed:
        return Delayed(key, self.layers, layer=self._names["block"])

    def compute_here(self, keys: Any) -> Any:
        """On Dask's synchronous scheduler."""
        return dask.get(self.tasks, keys)

    def summaries(self, n: int) -> list[Key]:
        return [self.key("summary", n, levels.start) for levels in self.layout]

    def all_summaries(self, tries: int) -> list[TaskRef]:
        return [TaskRef(key) for n in range(tries) for key in self.summaries(n)]

    def add(self, key: Key, function: Callable[..., Any], *args: Any) -> TaskRef:
        self.tasks[key] = Task(key, function, *args)
        return TaskRef(key)

    def _input(self, index: int, level: int, value: Any) -> TaskRef:
        key = self.key("input", -1 - index, level)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def _block(self, n: int, level: int) -> TaskRef | None:
        return TaskRef(self.key("block", n, level)) if n >= 0 else None

    def _add_try(self, n: int, at_restart: bool, follows_reset: bool, proposal: tasks.Proposal) -> None:
        below: Any = proposal
        for levels, worker_job, summary in zip(self.layout, self.worker_jobs, self.summaries(n), strict=True):
            blocks = []
            for k in levels:
                source = self._block(n - 1, self.job.k_max if follows_reset else self.job.source(k)) or self._restart
                below = self.add(self.key("block", n, k), self._block_task, worker_job, k, source, below)
                blocks.append(below)
            self.add(summary, tasks.summarize, worker_job, at_restart, None if levels.start else proposal, *blocks)


def one_layer(name: str, specs: dict[Key, Any], workers: Sequence[str] | None, **annotations: Any) -> HighLevelGraph:
    """A graph in which the last part of each key says which of `workers` runs the task."""
    if workers is not None:
        annotations |= {"workers": _Pinning(workers), **span_annotation()}
    return HighLevelGraph({name: MaterializedLayer(specs, annotations=annotations)}, {name: set()})


def _priority(key: Key) -> int:
    """Summaries first, as they free memory; then blocks step by step, which fills the pipeline soonest."""
    return -((MAX_K_MAX + 1) * key[1] + key[2]) if key[0].startswith("hbpc-block") else 1


class _Pinning:
    def __init__(self, placement: Sequence[str]) -> None:
        self.placement = placement

    def __call__(self, key: Key) -> list[str]:
        return [self.placement[key[2]]]
