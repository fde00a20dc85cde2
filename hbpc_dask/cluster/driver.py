"""Running a job window by window, on whatever workers there are."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from hbpc_dask.cluster.balance import Balance
from hbpc_dask.cluster.in_task import seceded
from hbpc_dask.cluster.serial_trial import Speeds, serial_trial
from hbpc_dask.core.machine import Split
from hbpc_dask.core.signals import held_back
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.layout import Layout, layout_of, placement_of
from hbpc_dask.stepping.local import HERE, run_here
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.watch import Effort

if TYPE_CHECKING:
    from hbpc_dask.cluster.supervisor import Supervisor

MAX_LOSSES_IN_A_ROW = 5


class Plan(NamedTuple):
    grain: str
    reason: str
    on_cluster: bool
    placement: Sequence[Any] | None = None
    """The user's choice of each level's worker: a number or an address."""
    serial_iteration: float | None = None
    """The seconds of a Newton iteration in this process, or NaN if unknown. None if the run must not move here."""
    workers: int | None = None
    """How many to start, if not all that could be used."""
    may_move: bool = False
    """Whether a run that starts in this process is to look again at the cluster, once it has seen some steps."""
    split: Split | None = None
    """How threads would share its blocks, if that was measured."""


class GaveUp(Exception):
    """The cluster cannot finish the run."""


def drive(job: Job, plan: Plan, client: Any, run_state: RunState) -> None:
    """Fill `run_state` until the run is over."""
    if plan.on_cluster and not run_state.progress.over:
        with supervising(client, wanted_workers(job, plan)) as supervisor:
            _supervise(job, plan, supervisor, run_state)
        if not run_state.left_cluster:
            return
    else:
        run_state.place((HERE,) * (job.k_max + 1))
    if plan.grain == "block":
        from hbpc_dask.cluster.blocks.grain import run_blocks_here

        run_blocks_here(job, run_state)
    elif not run_state.progress.over:
        run_here(job, run_state)


@contextlib.contextmanager
def supervising(client: Any, workers: int) -> Iterator[Supervisor]:
    """Ask a cluster for so many workers. A loss that the block does not recover from raises `GaveUp`."""
    from hbpc_dask.cluster.supervisor import ClusterLost, Supervisor, WorkersLost

    with seceded(), held_back() as deliver_signals:
        supervisor = Supervisor(client, deliver_signals)
        try:
            supervisor.check_scheduler()
            with supervisor.asking_for(workers):
                yield supervisor
        except (ClusterLost, WorkersLost) as loss:
            raise GaveUp(str(loss)) from loss


def _supervise(job: Job, plan: Plan, supervisor: Supervisor, run_state: RunState) -> None:
    from hbpc_dask.cluster.supervisor import WorkersLost

    losses, balance = collections.Counter[int](), Balance(job)
    speeds = None if plan.serial_iteration is None else Speeds(plan.serial_iteration)
    workers = supervisor.find_workers()
    while not run_state.progress.over:
        try:
            if _run_on(job, plan, supervisor, workers, run_state, balance, speeds) and speeds:
                serial_trial(job, run_state, speeds, supervisor.while_waiting)
        except WorkersLost as loss:
            losses[run_state.progress.n_steps] += 1
            workers = _recover(supervisor, run_state, loss, losses[run_state.progress.n_steps])
        else:
            if run_state.left_cluster or run_state.progress.over:
                return
            workers = supervisor.find_workers()


def _recover(supervisor: Supervisor, run_state: RunState, loss: Exception, in_a_row: int) -> list[str]:
    """The workers to go on with, after so many losses with no step finished in between."""
    from hbpc_dask.cluster.supervisor import MORE_PATIENCE, ClusterLost

    assigned = supervisor.assigned
    if in_a_row > 1 and not supervisor.heartbeats.silent.isdisjoint(assigned):
        supervisor.heartbeats.patience *= MORE_PATIENCE
    try:
        workers = supervisor.find_workers() if in_a_row < MAX_LOSSES_IN_A_ROW else []
    except ClusterLost as end:
        missing = supervisor.heartbeats.missing(assigned)
        raise GaveUp(f"It {missing}. {end}" if missing else str(end)) from loss
    # A lane often misses its neighbour before the scheduler does, so only now is it known who has gone.
    cause = supervisor.heartbeats.missing(assigned) or str(loss)
    if not workers:
        raise GaveUp(
            f"It lost workers {in_a_row} times in a row there; the last time: {cause}. The problem's functions may "
            "crash them or need more memory than they have, or the workers may be unable to reach each other."
        ) from loss
    run_state.recover(f"step {run_state.progress.n_steps}: {cause}")
    return workers


def _run_on(
    job: Job,
    plan: Plan,
    supervisor: Supervisor,
    workers: list[str],
    run_state: RunState,
    balance: Balance,
    speeds: Speeds | None,
) -> bool:
    """Run on these workers until the run is over, or until more workers or another layout would help.

    Returns True if it stopped because they seem slower than this process.
    """
    from hbpc_dask.cluster.lanes.block_tasks import BlockTasks
    from hbpc_dask.cluster.lanes.grain import WindowTasks, lane_windows

    layout, chosen = _lay_out(job, plan, workers, balance, strict=not run_state.placement)
    supervisor.assigned = chosen
    run_state.place(placement_of(layout, chosen))
    tasks = BlockTasks if plan.grain == "block" else WindowTasks

    def worked(effort: Effort) -> None:
        balance.note(effort)
        if speeds:
            speeds.note(effort)
        run_state.worked(effort)

    if speeds:
        speeds.begin()
    with contextlib.closing(lane_windows(job, run_state.restart, supervisor, layout, chosen, worked, tasks)) as windows:
        while not run_state.progress.over:
            with supervisor.blaming_losses():
                window = next(windows)
            run_state.add(window)
            if len(supervisor.available()) > len(workers) and len(layout) < wanted_workers(job, plan):
                break
            if speeds and not run_state.progress.over and speeds.calls_for_a_trial(run_state):
                return True
            if plan.placement is None and balance.should_move(run_state.progress.n_steps):
                break
    return False


def wanted_workers(job: Job, plan: Plan) -> int:
    if plan.placement is not None:
        return len(layout_of(plan.placement))
    return 1 if plan.grain == "fused" else plan.workers or job.coupling.useful_workers(job.k_max)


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
