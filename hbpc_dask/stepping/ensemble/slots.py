"""Python's side of the compiled loop over members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.signals import check_called_off
from hbpc_dask.engine.members.state import Members, Result
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import REASONS
from hbpc_dask.engine.units import MEMBERS
from hbpc_dask.jit.entry import entry
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.method.options import Newton
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.tableau import weight_series
from hbpc_dask.stepping.job import Job

MOST_MEMBER_TRIES = 20_000
"""An adaptive member that needs more is deferred. By itself it has all slots, and is watched for chattering."""
UNKNOWNS_A_CALL = 1 << 19
"""One call computes so many in all of its blocks. Python sees Ctrl-C only between calls."""


class Solved(NamedTuple):
    y: Array
    """Real states by member and time; NaN where there is none."""
    results: Array
    """Each member's `Result`."""
    last_states: Array
    """The real state from which each failed member could not go on."""
    starts: Array
    """Each member's real start, with its algebraic unknowns mended."""


def solve_in_slots(job: Job, numbers: Array, starts: Array, breakpoints: Sequence[Array], first_step: float) -> Solved:
    """Members of an unrolled `job`, each with a row of `numbers` and of `starts`. They may share one `breakpoints`."""
    assert job.trace is not None and job.request.t_eval is not None
    kernel, times, count = SlotKernel(job.problem, job.trace, job.method, job.accuracy), job.request.t_eval, len(starts)
    n, width, levels = kernel.n, kernel.width, job.k_max + 1
    outputs, results = np.full((count, times.size, n), np.nan), np.zeros(count, np.dtype(Result))
    solved = Solved(outputs, results, np.empty((count, n)), starts.copy())
    at_start = solved.results["outputs"] = np.count_nonzero(times == job.problem.t_span[0])
    packs = {"ends": levels * ROWS * n, "one_member": numbers.shape[1], "controls": job.control.size}
    packs |= {"between": 4 * n, "its_stage": 3, "weights": 8 * kernel.s}
    v = Members(**{name: aligned_zeros(length, width) for name, length in packs.items()})
    v.set(n=n, workspace=kernel.address, kernel=kernel.entry.address, members=np.zeros(width, np.int64))
    v.set(k_max=job.k_max, sources=np.array([job.source(level) for level in range(levels)]))
    v.set(has_switches=bool(job.trace.program.switches[1]), has_implicit=job.problem.implicit is not None)
    v.set(has_slack=job.method.newton == Newton(), most_tries=MOST_MEMBER_TRIES if job.adaptive else 1 << 62)
    v.set(first_control=job.control, control_size=job.control.size, first_step=first_step)
    v.set(t_eval=times, n_times=times.size, series=weight_series(job.method.order))
    v.set(count=count, numbers=numbers, n_numbers=numbers.shape[1], starts=solved.starts)
    v.set(breakpoints=np.resize(np.array([address(each) for each in breakpoints]), count))
    v.set(outputs=solved.y, results=solved.results, last_states=solved.last_states)
    v.ticks = UNKNOWNS_A_CALL // (n * levels) + 1
    while entry(MEMBERS).call(address(v), 0):
        check_called_off()
    solved.y[:, :at_start] = solved.starts[:, None]
    return solved


def failure_of(job: Job, result: np.void) -> Failure:
    place = float(result["t"]), int(result["steps"]), int(result["level"])
    return Failure(REASONS[int(result["status"])], *place, hopeless=job.adaptive)
