"""The block grain in this process: each try is a graph for Dask's synchronous scheduler."""

from __future__ import annotations

from hbpc_dask.cluster.blocks.graph import WindowGraph
from hbpc_dask.cluster.blocks.tasks import WorkerJob, lane_outcome
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.windows import close_window


def run_blocks_here(job: Job, run_state: RunState) -> None:
    layout, worker_jobs = (range(job.k_max + 1),), [WorkerJob(job, lenient=True)]
    while not run_state.progress.over:
        graph = WindowGraph(job, run_state.restart, 1, layout, None, worker_jobs)
        outcome = lane_outcome(graph.compute_here(graph.summaries(0)), job.size)
        run_state.worked(outcome.effort)
        run_state.add(close_window([outcome]))
