"""The block grain: one Dask task for each block.

A run is a series of separate graphs, and the pipeline drains between them. Were they chained, the scheduler would
keep every task of the run. Blocks are long at this grain, so every try ends in a restart state.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import dask

from hbpc_dask.cluster.blocks.graph import WindowGraph
from hbpc_dask.cluster.blocks.tasks import Summary, WorkerJob, lane_outcome
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.stepping.job import Job, RestartState
from hbpc_dask.stepping.lane import result_lag
from hbpc_dask.stepping.layout import Layout, placement_of
from hbpc_dask.stepping.watch import Effort
from hbpc_dask.stepping.windows import Window, close_window

BLOCKS_A_GRAPH = 800

Tries = Generator[Sequence[Summary]]
"""For each try of a graph, every lane's summary."""


def block_windows(
    job: Job,
    restart: RestartState,
    supervisor: Any,
    layout: Layout,
    workers: Sequence[str],
    worked: Callable[[Effort], None],
) -> Generator[Window]:
    """Without a `supervisor`, the graphs run on Dask's synchronous scheduler, a try at a time."""
    length = max(BLOCKS_A_GRAPH // (job.k_max + 1), 8 * len(layout))
    with contextlib.ExitStack() as stack:
        sent = job if supervisor is None else pickle_job(job)
        worker_jobs = [stack.enter_context(_sent(supervisor, WorkerJob(sent, lenient=True), [w])) for w in workers]
        while True:
            tries = length if job.n_steps is None else min(length, job.n_steps - restart.progress.n_steps)
            with _sent(supervisor, restart, workers) as start:
                if supervisor is None:
                    results = _here(WindowGraph(job, restart, 1, layout, None, start, worker_jobs))
                else:
                    graph = WindowGraph(job, restart, tries, layout, placement_of(layout, workers), start, worker_jobs)
                    results = _pinned(supervisor, graph, tries)
                with contextlib.closing(results):
                    for window in _windows(job, restart, results, worked):
                        restart = window.restart
                        yield window


def _windows(job: Job, restart: RestartState, results: Tries, worked: Callable[[Effort], None]) -> Generator[Window]:
    step_results = []
    for place, summaries in enumerate(results):
        outcomes = [lane_outcome([summary], job.size) for summary in summaries]
        for i, outcome in enumerate(outcomes):
            if summaries[i].ends is None:  # There was nothing to try.
                outcomes[i] = dataclasses.replace(outcome, ends=restart.ends[outcome.effort.levels])
            elif outcome.effort.steps:
                worked(outcome.effort)
        step_results.append((place, outcomes[-1].step_results[0][1]))
        outcomes[-1].step_results = step_results[-result_lag(job, len(outcomes)) :]
        window = close_window(outcomes)
        restart = window.restart
        yield window


def _here(graph: WindowGraph) -> Tries:
    keys: Any = graph.summaries(0)
    yield dask.get(graph.tasks, keys)


def _pinned(supervisor: Any, graph: WindowGraph, tries: int) -> Tries:
    keys = [key for n in range(tries) for key in graph.summaries(n)]
    futures = collections.deque(supervisor.client.get(graph.layers, keys, sync=False))
    try:
        while futures:
            summaries = supervisor.result(supervisor.fetch([futures[lane] for lane in range(len(graph.layout))]))
            for _ in summaries:
                futures.popleft().release()
            yield summaries
    finally:
        for future in futures:  # A traceback that the user keeps would keep them too.
            future.release()


@contextlib.contextmanager
def _sent(supervisor: Any, value: Any, workers: Sequence[str]) -> Iterator[Any]:
    """A future of `value`, or the value itself without a `supervisor`."""
    if supervisor is None:
        yield value
    else:
        with supervisor.scattering([value], workers) as pending:
            yield supervisor.result(pending)[0]
