"""Getting the cluster that `solve` was told of, choosing the grain, and running the job there."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from hbpc_dask.api.arguments.where import Where
from hbpc_dask.cluster.current import Cluster, cluster_of
from hbpc_dask.cluster.driver import Plan, drive, wanted_workers
from hbpc_dask.core.machine import cores
from hbpc_dask.core.pickling import pickle_job
from hbpc_dask.planning.grain import Division, automatic_plan, within_limits
from hbpc_dask.planning.second_look import run_until_lanes_pay
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.run_state import RunState


class Venue:
    """Where a run takes place: its plan, and the client if it has one."""

    def __init__(self, job: Job, plan: Plan, client: Any = None) -> None:
        self._job, self.plan, self.client = job, plan, client

    def run(self, run_state: RunState) -> None:
        drive(self._job, self.plan, self.client, run_state)


class ClusterVenue(Venue):
    """What it starts or connects to, the `stack` closes."""

    def __init__(self, job: Job, where: Where, stack: contextlib.ExitStack) -> None:
        from hbpc_dask.cluster import clients

        self._job, self._where, self._stack = job, where, stack
        self.client = where.client
        if isinstance(where.client, str):
            self.client = stack.enter_context(clients.connected(where.client))
        if where.grain != "auto" or where.placement is not None:
            self._follow(Plan("lane" if where.grain == "auto" else where.grain, "asked for", True, where.placement))
            return
        self._cluster = Cluster(where.workers, embedded=True) if where.workers else cluster_of(self.client)
        self._follow_automatic(automatic_plan(job, self._cluster))

    def run(self, run_state: RunState) -> None:
        if self.plan.may_move and not run_state.progress.over:
            self._follow_automatic(run_until_lanes_pay(self._job, self.plan, self._cluster, run_state))
            if run_state.progress.over:
                return
        super().run(run_state)

    def _follow_automatic(self, plan: Plan) -> None:
        """On one worker the lane grain is the fused one, but it can use those that join."""
        may_grow = plan.on_cluster and self._cluster.workers == 1 < self._job.coupling.useful_workers(self._job.k_max)
        self._follow(plan._replace(grain="lane") if may_grow else plan)

    def _follow(self, plan: Plan) -> None:
        from hbpc_dask.cluster import clients

        self.plan, job, where = plan, self._job, self._where
        if where.workers and plan.on_cluster:
            pickle_job(job)  # If that fails, let it do so at once.
            count = where.workers if where.placement else min(where.workers, wanted_workers(job, plan))
            threads = within_limits(job, Division(count, max(cores() // count, 1))).threads
            self.client = self._stack.enter_context(clients.embedded(count, threads))


@contextlib.contextmanager
def cluster_venue(job: Job, where: Where) -> Iterator[Venue]:
    with contextlib.ExitStack() as stack:
        yield ClusterVenue(job, where, stack)
