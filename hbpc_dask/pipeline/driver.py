"""Running a job window by window, on whatever workers there are."""

from __future__ import annotations

import collections
import contextlib
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from hbpc_dask.pipeline.balance import Balance
from hbpc_dask.pipeline.job import Job
from hbpc_dask.pipeline.lane import whole_lane
from hbpc_dask.pipeline.layout import Layout, layout_of, placement_of
from hbpc_dask.pipeline.ledger import Ledger
from hbpc_dask.pipeline.reports import close_window
from hbpc_dask.pipeline.signals import held_back
from hbpc_dask.pipeline.watch import Effort

if TYPE_CHECKING:
    from hbpc_dask.pipeline.crew import Crew

HERE = "local"
WINDOW_SECONDS = 0.2
MAX_LOSSES_IN_A_ROW = 5


class Plan(NamedTuple):
    grain: str
    reason: str
    on_cluster: bool
    placement: Sequence[Any] | None = None
    """The user's choice of each level's worker: a number or an address."""


class GaveUp(Exception):
    """The cluster cannot finish the run."""


def drive(job: Job, plan: Plan, client: Any, ledger: Ledger) -> None:
    """Fill `ledger` until the run is over."""
    if ledger.edge.progress.over:
        ledger.place((HERE,) * (job.k_max + 1))
    elif plan.on_cluster:
        _drive_cluster(job, plan, client, ledger)
    else:
        ledger.place((HERE,) * (job.k_max + 1))
        (_drive_blocks_here if plan.grain == "block" else _drive_here)(job, ledger)


def _drive_here(job: Job, ledger: Ledger) -> None:
    runner = whole_lane(job, ledger.edge)
    while not ledger.edge.progress.over:
        report = runner.run(sys.maxsize, WINDOW_SECONDS)
        ledger.worked(report.effort)
        ledger.add(close_window([report]))


def _drive_blocks_here(job: Job, ledger: Ledger) -> None:
    from hbpc_dask.pipeline.block_grain import block_windows

    layout = (range(job.k_max + 1),)
    with contextlib.closing(block_windows(job, ledger.edge, None, layout, [HERE], ledger.worked)) as windows:
        while not ledger.edge.progress.over:
            ledger.add(next(windows))


def _drive_cluster(job: Job, plan: Plan, client: Any, ledger: Ledger) -> None:
    from hbpc_dask.pipeline.crew import ClusterLost, Crew, WorkersLost

    with held_back() as deliver_signals:
        crew, losses, balance = Crew(client, deliver_signals), collections.Counter[int](), Balance(job)
        try:
            workers = crew.muster()
            while not ledger.edge.progress.over:
                try:
                    _employ(job, plan, crew, workers, ledger, balance)
                except WorkersLost as loss:
                    losses[ledger.edge.progress.n_steps] += 1
                    workers = _recover(crew, ledger, loss, losses[ledger.edge.progress.n_steps])
                else:
                    workers = workers if ledger.edge.progress.over else crew.muster()
        except (ClusterLost, WorkersLost) as loss:
            raise GaveUp(str(loss)) from loss


def _recover(crew: Crew, ledger: Ledger, loss: Exception, in_a_row: int) -> list[str]:
    """The workers to go on with, after so many losses with no step finished in between."""
    from hbpc_dask.pipeline.crew import MORE_PATIENCE, ClusterLost

    employed = crew.employed
    if in_a_row > 1 and not crew.roll.silent.isdisjoint(employed):
        crew.roll.patience *= MORE_PATIENCE
    try:
        workers = crew.muster() if in_a_row < MAX_LOSSES_IN_A_ROW else []
    except ClusterLost as end:
        missing = crew.roll.missing(employed)
        raise GaveUp(f"It {missing}. {end}" if missing else str(end)) from loss
    # A lane often misses its neighbour before the scheduler does, so only now is it known who has gone.
    cause = crew.roll.missing(employed) or str(loss)
    if not workers:
        raise GaveUp(
            f"It lost workers {in_a_row} times in a row there; the last time: {cause}. The problem's functions may "
            "crash them or need more memory than they have, or the workers may be unable to reach each other."
        ) from loss
    ledger.recover(f"step {ledger.edge.progress.n_steps}: {cause}")
    return workers


def _employ(job: Job, plan: Plan, crew: Crew, workers: list[str], ledger: Ledger, balance: Balance) -> None:
    """Run on these workers until the run is over, or until more workers or another layout would help."""
    from hbpc_dask.pipeline.block_grain import block_windows
    from hbpc_dask.pipeline.lane_grain import lane_windows

    layout, chosen = _lay_out(job, plan, workers, balance, strict=not ledger.placement)
    crew.employed = chosen
    ledger.place(placement_of(layout, chosen))
    grain = block_windows if plan.grain == "block" else lane_windows

    def worked(effort: Effort) -> None:
        balance.note(effort)
        ledger.worked(effort)

    with contextlib.closing(grain(job, ledger.edge, crew, layout, chosen, worked)) as windows:
        while not ledger.edge.progress.over:
            with crew.blaming_losses():
                window = next(windows)
            ledger.add(window)
            if len(crew.available()) > len(workers) and len(layout) < wanted_workers(job, plan):
                return
            if plan.placement is None and balance.should_move(ledger.edge.progress.n_steps):
                return


def wanted_workers(job: Job, plan: Plan) -> int:
    if plan.placement is not None:
        return len(layout_of(plan.placement))
    return 1 if plan.grain == "fused" else job.coupling.useful_workers(job.k_max)


def _lay_out(job: Job, plan: Plan, workers: list[str], balance: Balance, *, strict: bool) -> tuple[Layout, list[str]]:
    if plan.placement is not None:
        layout = layout_of(plan.placement)
        named = [plan.placement[levels.start] for levels in layout]
        if not (unknown := [w for w in named if w not in workers and w not in range(len(workers))]):
            return layout, [w if isinstance(w, str) else workers[w] for w in named]
        if strict:
            raise ValueError(f"placement names the worker {unknown[0]!r}, but the cluster has only {workers}")
    layout = balance.layout(min(len(workers), wanted_workers(job, plan)))
    return layout, workers[: len(layout)]
