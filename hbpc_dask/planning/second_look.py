"""Choosing the grain again, by the steps that a run has made in this process.

Before it starts, an adaptive run does not know how many steps it has, and a small system not what they cost.
"""

from __future__ import annotations

from hbpc_dask.cluster.current import Cluster
from hbpc_dask.cluster.driver import Plan
from hbpc_dask.cluster.serial_trial import Work, work_so_far
from hbpc_dask.planning.costs import Costs, thread_speed, tries_left
from hbpc_dask.planning.grain import plan_for, threads_here
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.layout import usual_costs
from hbpc_dask.stepping.local import HERE, window_here
from hbpc_dask.stepping.run_state import RunState
from hbpc_dask.stepping.runners import whole_lane

FIRST_TRIES = 8
"""Each later window has as many as all before it, unless the clock ends it sooner."""
LEAST_SECONDS = 5e-3
"""In a shorter window, the time is not that of the steps."""
MOST_FORESIGHT = 8
"""Steps that still grow seem far too many. So it counts on no more than this multiple of those that were made."""


def run_until_lanes_pay(job: Job, plan: Plan, cluster: Cluster, run_state: RunState) -> Plan:
    """Returns the plan for the rest of the run, or the same `plan` once that is over."""
    run_state.place((HERE,) * (job.k_max + 1))
    runner, first, seconds = whole_lane(job, run_state.restart), run_state.progress.tries, 0.0
    while True:
        earlier, before, made = run_state.progress, work_so_far(run_state), run_state.progress.tries - first
        seconds = window_here(job, runner, run_state, max(made, FIRST_TRIES), seconds)
        if run_state.progress.over:
            return plan
        work, left = work_so_far(run_state).since(before), tries_left(job, earlier, run_state.progress)
        if made and work.seconds > LEAST_SECONDS:  # The first steps pay for the factors.
            left = min(left, MOST_FORESIGHT * (made + work.steps)) if job.adaptive else left
            better = _plan_from(job, plan, cluster, work, left)
            if better.on_cluster:
                return better


def _plan_from(job: Job, plan: Plan, cluster: Cluster, work: Work, left: int) -> Plan:
    """The steps that are `left` are taken to cost what those of this `work` did."""
    speed = thread_speed(job, plan.split, threads_here(job))
    step_seconds, shape = speed * work.seconds / max(work.steps, 1), usual_costs(job)
    levels = shape * (step_seconds / shape.sum() / job.share_in_one_process)
    iteration = speed * work.an_iteration
    costs = Costs(
        left * step_seconds, levels, levels, left, rejected=0, busy=1.0, iteration=iteration, split=plan.split
    )
    return plan_for(job, cluster, costs, "the first blocks took")
