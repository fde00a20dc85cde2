"""The block grain: one Dask task for each block.

Each window is a graph of its own, and the pipeline drains at its edge. Were windows chained, the scheduler would
keep every task of the run.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import dask

from hbpc_dask.pipeline.graph import WindowGraph
from hbpc_dask.pipeline.job import Edge, Job
from hbpc_dask.pipeline.layout import Layout, placement_of
from hbpc_dask.pipeline.pace import Pace
from hbpc_dask.pipeline.parcel import wrap
from hbpc_dask.pipeline.reports import Window, close_window
from hbpc_dask.pipeline.tasks import Summary, Workbench, lane_report
from hbpc_dask.pipeline.watch import Effort

MAX_BLOCKS_A_WINDOW = 1000

Tries = Generator[list[Summary]]
"""For each try of a window, every lane's summary."""


def block_windows(
    job: Job, edge: Edge, crew: Any, layout: Layout, workers: Sequence[str], worked: Callable[[Effort], None]
) -> Generator[Window]:
    """Without a `crew`, the graph runs on Dask's synchronous scheduler."""
    most = MAX_BLOCKS_A_WINDOW // (job.k_max + 1)
    pace = Pace(job, edge.progress.n_steps, seconds=4.0, least=4 * len(layout) - 3, most=most)
    bench = Workbench(job if crew is None else wrap(job), lenient=True)
    if crew is not None:
        bench = _scatter(crew, bench, workers[: len(layout)])
    while tries := pace.take():
        if crew is None:
            results = _here(WindowGraph(job, edge, tries, layout, None, (bench, edge)), tries)
        else:
            inputs = bench, _scatter(crew, edge, workers[: len(layout)])
            results = _pinned(crew, WindowGraph(job, edge, tries, layout, placement_of(layout, workers), inputs), tries)
        done = list(_until_over(job, results, worked))
        reports = [lane_report(lane, job.size) for lane in zip(*done, strict=True)]
        pace.learn(tries, reports)
        window = close_window(reports)
        edge = window.edge
        yield window


def _until_over(job: Job, results: Tries, worked: Callable[[Effort], None]) -> Iterator[list[Summary]]:
    try:
        for summaries in results:
            for summary in summaries:
                if any(block.started for block in summary.blocks):
                    worked(lane_report([summary], job.size).effort)
            yield summaries
            if summaries[-1].blocks[-1].judged.progress.over:
                return
    finally:
        results.close()


def _here(graph: WindowGraph, tries: int) -> Tries:
    keys: Any = [graph.summaries(n) for n in range(tries)]
    yield from dask.get(graph.tasks, keys)


def _pinned(crew: Any, graph: WindowGraph, tries: int) -> Tries:
    lanes = len(graph.layout)
    keys = [key for n in range(tries) for key in graph.summaries(n)]
    futures = crew.client.get(graph.layers, keys, sync=False)
    try:
        for n in range(tries):
            yield crew.result(crew.fetch(futures[n * lanes : (n + 1) * lanes]))
    finally:
        for future in futures:
            future.release()


def _scatter(crew: Any, value: Any, workers: Sequence[str]) -> Any:
    scatter = crew.client.scatter
    return crew.result(crew.start(scatter, [value], workers=list(workers), hash=False, asynchronous=True))[0]
