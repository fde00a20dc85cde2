"""Running a job window by window, on whatever workers there are."""

from __future__ import annotations

import collections
import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from hbpc_dask.pipeline.balance import Balance
from hbpc_dask.pipeline.job import Job
from hbpc_dask.pipeline.lane import Runner, whole_lane
from hbpc_dask.pipeline.layout import Layout, layout_of, placement_of
from hbpc_dask.pipeline.ledger import Ledger
from hbpc_dask.pipeline.reports import close_window
from hbpc_dask.pipeline.serial_trial import TRIAL_SECONDS, TRIAL_STEPS, Speeds, work_so_far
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
    serial_iteration: float | None = None
    """The seconds of a Newton iteration in this process, or NaN if unknown. None if the run must not move here."""


class GaveUp(Exception):
    """The cluster cannot finish the run."""


def drive(job: Job, plan: Plan, client: Any, ledger: Ledger) -> None:
    """Fill `ledger` until the run is over."""
    if plan.on_cluster and not ledger.edge.progress.over:
        _drive_cluster(job, plan, client, ledger)
        if not ledger.left_cluster:
            return
    else:
        ledger.place((HERE,) * (job.k_max + 1))
    if not ledger.edge.progress.over:
        (_drive_blocks_here if plan.grain == "block" else _drive_here)(job, ledger)


def _drive_here(job: Job, ledger: Ledger) -> None:
    runner = whole_lane(job, ledger.edge)
    while not ledger.edge.progress.over:
        _window_here(runner, ledger, sys.maxsize)


def _window_here(runner: Runner, ledger: Ledger, tries: int) -> None:
    report = runner.run(tries, WINDOW_SECONDS)
    ledger.worked(report.effort)
    ledger.add(close_window([report]))


def _serial_trial(job: Job, ledger: Ledger, speeds: Speeds, between_windows: Callable[[], None]) -> None:
    """Take the run's next steps in this process, and tell `ledger` if that is faster."""
    ledger.place((HERE,) * (job.k_max + 1))
    _window_here(runner := whole_lane(job, ledger.edge), ledger, 1)
    before = work_so_far(ledger)
    while not ledger.edge.progress.over:
        between_windows()
        _window_here(runner, ledger, sys.maxsize)
        trial = work_so_far(ledger).since(before)
        if trial.seconds > TRIAL_SECONDS and trial.steps >= TRIAL_STEPS:
            if speeds.serial_wins(trial):
                ledger.left_cluster = (
                    f"left the cluster at step {ledger.edge.progress.n_steps}: "
                    f"it ran at {speeds.serial / speeds.cluster:.2f}× the speed of a trial in this process"
                )
            return


def _drive_blocks_here(job: Job, ledger: Ledger) -> None:
    from hbpc_dask.pipeline.block_grain import block_windows

    layout = (range(job.k_max + 1),)
    with contextlib.closing(block_windows(job, ledger.edge, None, layout, [HERE], ledger.worked)) as windows:
        while not ledger.edge.progress.over:
            ledger.add(next(windows))


def _drive_cluster(job: Job, plan: Plan, client: Any, ledger: Ledger) -> None:
    from hbpc_dask.pipeline.crew import ClusterLost, Crew, WorkersLost
    from hbpc_dask.pipeline.in_task import seceded

    with seceded(), held_back() as deliver_signals:
        crew = Crew(client, deliver_signals)
        try:
            crew.check_scheduler()
            with crew.asking_for(wanted_workers(job, plan)):
                _supervise(job, plan, crew, ledger)
        except (ClusterLost, WorkersLost) as loss:
            raise GaveUp(str(loss)) from loss


def _supervise(job: Job, plan: Plan, crew: Crew, ledger: Ledger) -> None:
    from hbpc_dask.pipeline.crew import WorkersLost

    losses, balance = collections.Counter[int](), Balance(job)
    speeds = None if plan.serial_iteration is None else Speeds(plan.serial_iteration)
    workers = crew.muster()
    while not ledger.edge.progress.over:
        try:
            if _employ(job, plan, crew, workers, ledger, balance, speeds) and speeds:
                _serial_trial(job, ledger, speeds, crew.while_waiting)
        except WorkersLost as loss:
            losses[ledger.edge.progress.n_steps] += 1
            workers = _recover(crew, ledger, loss, losses[ledger.edge.progress.n_steps])
        else:
            if ledger.left_cluster or ledger.edge.progress.over:
                return
            workers = crew.muster()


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


def _employ(
    job: Job, plan: Plan, crew: Crew, workers: list[str], ledger: Ledger, balance: Balance, speeds: Speeds | None
) -> bool:
    """Run on these workers until the run is over, or until more workers or another layout would help.

    Returns True if it stopped because they seem slower than this process.
    """
    from hbpc_dask.pipeline.block_grain import block_windows
    from hbpc_dask.pipeline.lane_grain import lane_windows

    layout, chosen = _lay_out(job, plan, workers, balance, strict=not ledger.placement)
    crew.employed = chosen
    ledger.place(placement_of(layout, chosen))
    grain = block_windows if plan.grain == "block" else lane_windows

    def worked(effort: Effort) -> None:
        balance.note(effort)
        if speeds:
            speeds.note(effort)
        ledger.worked(effort)

    if speeds:
        speeds.begin()
    with contextlib.closing(grain(job, ledger.edge, crew, layout, chosen, worked)) as windows:
        while not ledger.edge.progress.over:
            with crew.blaming_losses():
                window = next(windows)
            ledger.add(window)
            if len(crew.available()) > len(workers) and len(layout) < wanted_workers(job, plan):
                break
            if speeds and not ledger.edge.progress.over and speeds.calls_for_a_trial(ledger):
                return True
            if plan.placement is None and balance.should_move(ledger.edge.progress.n_steps):
                break
    return False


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
