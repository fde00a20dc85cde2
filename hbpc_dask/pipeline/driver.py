"""Running a job window by window, on whatever workers there are."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING, Any

from hbpc_dask.pipeline.job import Job
from hbpc_dask.pipeline.lane import whole_lane
from hbpc_dask.pipeline.layout import Layout, even_layout, layout_of, placement_of
from hbpc_dask.pipeline.ledger import Ledger
from hbpc_dask.pipeline.reports import Window, close_window

if TYPE_CHECKING:
    from hbpc_dask.pipeline.crew import Crew

HERE = "local"
WINDOW_SECONDS = 0.2
MAX_LOSSES_IN_A_ROW = 4


@dataclasses.dataclass(frozen=True)
class Plan:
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
        with contextlib.closing(_local_windows(job, plan, ledger)) as windows:
            while not ledger.edge.progress.over:
                ledger.add(next(windows))


def _local_windows(job: Job, plan: Plan, ledger: Ledger) -> Generator[Window]:
    if plan.grain == "block":
        from hbpc_dask.pipeline.block_grain import block_windows

        yield from block_windows(job, ledger.edge, None, (range(job.k_max + 1),), [HERE], ledger.worked)
    runner = whole_lane(job, ledger.edge)
    while True:
        report = runner.run(sys.maxsize, WINDOW_SECONDS)
        ledger.worked(report.effort)
        yield close_window([report])


def _drive_cluster(job: Job, plan: Plan, client: Any, ledger: Ledger) -> None:
    from hbpc_dask.pipeline.crew import ClusterLost, Crew, WorkersLost

    crew, losses, reached = Crew(client), 0, -1
    try:
        workers = crew.muster()
        while not ledger.edge.progress.over:
            try:
                _employ(job, plan, crew, workers, ledger)
            except WorkersLost as loss:
                step = ledger.edge.progress.n_steps
                losses, reached = losses + 1 if step == reached else 1, step
                if losses == MAX_LOSSES_IN_A_ROW:
                    raise GaveUp(
                        f"Workers were lost {losses} times in a row at this step ({loss}). The problem's functions "
                        "may crash them, hold the GIL for long, or need more memory than they have."
                    ) from loss
                employed, workers = crew.employed, crew.muster()
                gone = ", ".join(worker for worker in employed if worker not in workers)
                ledger.recover(f"step {step}: {f'lost {gone}' if gone else loss}")
            else:
                workers = workers if ledger.edge.progress.over else crew.muster()
    except (ClusterLost, WorkersLost) as loss:
        raise GaveUp(str(loss)) from loss


def _employ(job: Job, plan: Plan, crew: Crew, workers: list[str], ledger: Ledger) -> None:
    """Run on these workers until the run is over, or until more have come that would help."""
    from hbpc_dask.pipeline.block_grain import block_windows
    from hbpc_dask.pipeline.lane_grain import lane_windows

    layout, chosen = _lay_out(job, plan, workers, strict=not ledger.recoveries)
    crew.employed = chosen
    ledger.place(placement_of(layout, chosen))
    grain = block_windows if plan.grain == "block" else lane_windows
    with contextlib.closing(grain(job, ledger.edge, crew, layout, chosen, ledger.worked)) as windows:
        while not ledger.edge.progress.over:
            ledger.add(next(windows))
            if len(crew.available()) > len(workers) and len(layout) < wanted_workers(job, plan):
                return


def wanted_workers(job: Job, plan: Plan) -> int:
    if plan.placement is not None:
        return len(layout_of(plan.placement))
    return 1 if plan.grain == "fused" else job.coupling.useful_workers(job.k_max)


def _lay_out(job: Job, plan: Plan, workers: list[str], *, strict: bool) -> tuple[Layout, list[str]]:
    if plan.placement is not None:
        layout = layout_of(plan.placement)
        named = [plan.placement[levels.start] for levels in layout]
        if not (unknown := [w for w in named if w not in workers and w not in range(len(workers))]):
            return layout, [w if isinstance(w, str) else workers[w] for w in named]
        if strict:
            raise ValueError(f"placement names the worker {unknown[0]!r}, but the cluster has only {workers}")
    layout = even_layout(job.coupling, job.k_max, min(len(workers), wanted_workers(job, plan)))
    return layout, workers[: len(layout)]
