"""The block grain: one Dask task for each block.

A run is a series of separate graphs, and the pipeline drains between them. Were they chained, the scheduler would
keep every task of the run. Blocks are long at this grain, so every try ends in an edge.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import dask

from hbpc_dask.pipeline.graph import WindowGraph
from hbpc_dask.pipeline.job import Edge, Job
from hbpc_dask.pipeline.lane import verdict_lag
from hbpc_dask.pipeline.layout import Layout, placement_of
from hbpc_dask.pipeline.parcel import wrap
from hbpc_dask.pipeline.reports import Window, close_window
from hbpc_dask.pipeline.tasks import Summary, Workbench, lane_report
from hbpc_dask.pipeline.watch import Effort

BLOCKS_A_GRAPH = 800

Tries = Generator[Sequence[Summary]]
"""For each try of a graph, every lane's summary."""


def block_windows(
    job: Job, edge: Edge, crew: Any, layout: Layout, workers: Sequence[str], worked: Callable[[Effort], None]
) -> Generator[Window]:
    """Without a `crew`, the graphs run on Dask's synchronous scheduler, a try at a time."""
    length = max(BLOCKS_A_GRAPH // (job.k_max + 1), 8 * len(layout))
    with contextlib.ExitStack() as stack:
        sent = job if crew is None else wrap(job)
        benches = [stack.enter_context(_sent(crew, Workbench(sent, lenient=True), [w])) for w in workers]
        while True:
            tries = length if job.n_steps is None else min(length, job.n_steps - edge.progress.n_steps)
            with _sent(crew, edge, workers) as start:
                if crew is None:
                    results = _here(WindowGraph(job, edge, 1, layout, None, start, benches))
                else:
                    graph = WindowGraph(job, edge, tries, layout, placement_of(layout, workers), start, benches)
                    results = _pinned(crew, graph, tries)
                with contextlib.closing(results):
                    for window in _windows(job, edge, results, worked):
                        edge = window.edge
                        yield window


def _windows(job: Job, edge: Edge, results: Tries, worked: Callable[[Effort], None]) -> Generator[Window]:
    verdicts = []
    for place, summaries in enumerate(results):
        reports = [lane_report([summary], job.size) for summary in summaries]
        for i, report in enumerate(reports):
            if summaries[i].ends is None:  # There was nothing to try.
                reports[i] = dataclasses.replace(report, ends=edge.ends[report.effort.levels])
            elif report.effort.steps:
                worked(report.effort)
        verdicts.append((place, reports[-1].verdicts[0][1]))
        reports[-1].verdicts = verdicts[-verdict_lag(job, len(reports)) :]
        window = close_window(reports)
        edge = window.edge
        yield window


def _here(graph: WindowGraph) -> Tries:
    keys: Any = graph.summaries(0)
    yield dask.get(graph.tasks, keys)


def _pinned(crew: Any, graph: WindowGraph, tries: int) -> Tries:
    keys = [key for n in range(tries) for key in graph.summaries(n)]
    futures = collections.deque(crew.client.get(graph.layers, keys, sync=False))
    try:
        while futures:
            summaries = crew.result(crew.fetch([futures[lane] for lane in range(len(graph.layout))]))
            for _ in summaries:
                futures.popleft().release()
            yield summaries
    finally:
        for future in futures:  # A traceback that the user keeps would keep them too.
            future.release()


@contextlib.contextmanager
def _sent(crew: Any, value: Any, workers: Sequence[str]) -> Iterator[Any]:
    """A future of `value`, or the value itself without a `crew`."""
    if crew is None:
        yield value
    else:
        with crew.scattering([value], workers) as pending:
            yield crew.result(pending)[0]
