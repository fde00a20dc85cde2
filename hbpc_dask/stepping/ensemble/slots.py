"""Python's side of the compiled loop over members."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.signals import check_called_off
from hbpc_dask.engine.events.linking import CompiledEvents
from hbpc_dask.engine.members.state import Members, Result
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import REASONS
from hbpc_dask.engine.units import MEMBERS
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg.small.state import pack_counts
from hbpc_dask.method.events.tables import KIND, STATE, TALLY, Tables
from hbpc_dask.method.options import Newton
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.stepping.job import Job

MOST_MEMBER_TRIES = 20_000
"""An adaptive member that needs more without a reset is deferred. By itself it has all slots, and is watched for
chattering."""
EXAMINED_CUBES = 1 << 24
"""Eigenvalues take a time that grows with the cube of the unknowns. A member with a looped LU is deferred once the
cubes of its suspect tries add up to this, which takes about as long as a `solve` with suspect steps."""
UNKNOWNS_A_CALL = 1 << 19
"""One call computes so many in all of its blocks. Python sees Ctrl-C only between calls."""


class Inputs(NamedTuple):
    """What the members of one program differ in. Each array has a row for each."""

    numbers: Array
    trigger_numbers: Array
    starts: Array
    """Their real states."""

    def some(self, members: Array) -> Inputs:
        return Inputs(*(rows[members] for rows in self))


class Times(NamedTuple):
    """Each of these is there for every member, or else once for all."""

    controls: Array
    t_eval: Array
    breakpoints: Tables
    schedules: Tables


class Solved(NamedTuple):
    y: Array
    """Real states by member and time; NaN where there is none."""
    results: Array
    """Each member's `Result`."""
    last_states: Array
    """The real state from which each failed member could not go on."""
    starts: Array
    """Each member's real start, with its algebraic unknowns mended."""
    log: Array
    """The rows of the triggers."""


def solve_in_slots(job: Job, inputs: Inputs, times: Times, first_step: float) -> Solved:
    """Members of an unrolled `job`. A `first_step` of 0 has it chosen."""
    assert job.trace is not None
    kernel, count = SlotKernel(job.problem, job.trace, job.method, job.accuracy), len(inputs.starts)
    n, width, levels, n_times = kernel.n, kernel.width, job.k_max + 1, times.t_eval.shape[1]
    outputs, results = np.full((count, n_times, n), np.nan), np.zeros(count, np.dtype(Result))
    solved = Solved(outputs, results, np.empty((count, n)), inputs.starts.copy(), np.zeros((0, STATE + n)))
    packs = {"ends": levels * ROWS * n, "one_member": inputs.numbers.shape[1], "controls": job.control.size}
    packs["tallies"] = len(job.triggers) * TALLY
    v = Members(**{name: aligned_zeros(length, width) for name, length in packs.items()})
    v.set(n=n, workspace=kernel.address, kernel=kernel.entry.address, between=kernel.between())
    v.set(k_max=job.k_max, sources=np.array([job.source(level) for level in range(levels)]))
    v.set(has_switches=bool(job.trace.program.switches[1]), members=np.zeros(width, np.int64))
    v.set(has_slack=job.method.newton == Newton(), most_tries=MOST_MEMBER_TRIES if job.adaptive else 1 << 62)
    v.set(count=count, numbers=inputs.numbers, n_numbers=inputs.numbers.shape[1], starts=solved.starts)
    v.set(trigger_numbers=inputs.trigger_numbers, n_trigger_numbers=inputs.trigger_numbers.shape[1])
    v.set(first_controls=times.controls, control_size=job.control.size, first_step=first_step)
    v.set(controls_apart=job.control.size * (len(times.controls) > 1))
    v.set(t_eval=times.t_eval, n_times=n_times, times_apart=n_times * (len(times.t_eval) > 1))
    v.set(breakpoints=_addresses(times.breakpoints, count), schedules=_addresses(times.schedules, count))
    v.set(outputs=solved.y, results=solved.results, last_states=solved.last_states)
    v.most_examined = EXAMINED_CUBES // n**3
    if kernel.workspace.keep and job.adaptive and v.has_slack:
        kernel.workspace.factors_apart = apart = pack_counts(n)["factors"]
        kept_factors = aligned_zeros((kernel.s - 1) * apart, width)
        kernel.workspace.kept_factors = address(kept_factors)
    v.ticks = UNKNOWNS_A_CALL // (n * levels) + 1
    events = job.trigger_trace and CompiledEvents(kernel, job.trigger_trace, job.triggers)
    v.set(events=events and events.address)
    logs, goes_on = [solved.log], True
    while goes_on:
        goes_on = entry(MEMBERS).call(address(v), 0)
        if events:
            logs.append((log := events.take_log())[log[:, KIND] >= 0])
        check_called_off()
    return solved._replace(log=np.concatenate(logs))


def _addresses(tables: Tables, count: int) -> Array:
    return np.full(count, address(tables.floats) + tables.floats.itemsize * tables.starts, np.int64)


def failure_of(job: Job, result: np.void) -> Failure:
    place = float(result["t"]), int(result["steps"]), int(result["level"])
    return Failure(REASONS[int(result["status"])], *place, hopeless=job.adaptive)
