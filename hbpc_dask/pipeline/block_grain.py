"""The block grain: one Dask task for each block.

A run is a series of separate graphs, and the pipeline drains between them. Were they chained, the scheduler would
keep every task of the run. Blocks are long at this grain, so every try ends in an edge.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Any

import dask

from hbpc_dask.pipeline.graph import WindowGraph
from hbpc_dask.pipeline.job import Edge, Job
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
    bench = (
        Workbench(job, lenient=True) if crew is None else _scatter(crew, Workbench(wrap(job), lenient=True), workers)
    )
    while True:
        if crew is None:
            results = _here(WindowGraph(job, edge, 1, layout, None, (bench, edge)))
        else:
            tries = length if job.n_steps is None else min(length, job.n_steps - edge.progress.n_steps)
            inputs = bench, _scatter(crew, edge, workers)
            results = _pinned(crew, WindowGraph(job, edge, tries, layout, placement_of(layout, workers), inputs), tries)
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
                reports[i] = dataclasses.replace(report, ends=edge.levels[report.effort.levels])
            elif report.effort.steps:
                worked(report.effort)
        verdicts.append((place, reports[-1].verdicts[0][1]))
        reports[-1].verdicts = verdicts[-len(reports) :]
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
            yield crew.result(crew.fetch([futures.popleft() for _ in graph.layout]))
    finally:
        for future in futures:
            future.release()


def _scatter(crew: Any, value: Any, workers: Sequence[str]) -> Any:
    scatter = crew.client.scatter
    return crew.result(crew.start(scatter, [value], workers=list(workers), hash=False, asynchronous=True))[0]
