"""Python's side of the compiled loop over members."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.signals import check_called_off
from hbpc_dask.engine.members.state import DIVERGED, INEXACT, INFINITE, RESULT, SLOTS
from hbpc_dask.engine.slots.kernel import SlotKernel
from hbpc_dask.engine.state import address, aligned_zeros
from hbpc_dask.engine.units import MEMBERS_KEY
from hbpc_dask.jit.entry import entry
from hbpc_dask.method.continuation import weight_series
from hbpc_dask.method.options import Newton
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import NO_CONVERGENCE, NOT_FINITE
from hbpc_dask.stepping.job import Job
from hbpc_dask.stepping.stepper import TOO_INEXACT

MOST_TRIES = 20_000
"""An adaptive member that needs more is deferred. By itself it has all slots, and is watched for chattering."""
HURRIED_ITERATIONS = 8
"""All slots wait for the slowest Newton iteration. One that needs more fails, and its step is shortened."""
SLACK = 1e-3
"""Below the top two levels, an update is the last if it is this share of the first. Later levels correct the rest."""
UNKNOWNS_A_CALL = 1 << 19
"""In all of its blocks. Python sees Ctrl-C only between calls."""

_REASONS = {DIVERGED: NO_CONVERGENCE, INFINITE: NOT_FINITE, INEXACT: TOO_INEXACT}


class Solved(NamedTuple):
    y: Array
    """Real states by member and time; NaN where there is none."""
    results: Array
    """Of RESULT."""
    last_states: Array
    """The real state from which each failed member could not go on."""


def solve_in_slots(job: Job, numbers: Array, starts: Array, breakpoints: Sequence[Array], first_step: float) -> Solved:
    """Members of an unrolled `job`, each with a row of `numbers` and of `starts`. They may share one `breakpoints`."""
    assert job.trace is not None and job.request.t_eval is not None
    kernel, times, count = SlotKernel(job.trace, job.method, job.accuracy), job.request.t_eval, len(starts)
    kernel.struct["hurried_iterations"] = HURRIED_ITERATIONS
    n, s, width, levels = kernel.n, kernel.s, kernel.width, job.k_max + 1
    y, results = np.full((count, times.size, n), np.nan), np.zeros(count, RESULT)
    at_start = results["outputs"] = np.count_nonzero(times == job.problem.t_span[0])
    y[:, :at_start] = starts[:, None]
    packs = {"ends": levels * ROWS * n, "times": 5, "points": s * ROWS * n, "atol": n, "one_member": numbers.shape[1]}
    packs |= {"equation": 3 + 4 * n, "iterations": levels + 1, "weights": 8 * s, "controls": job.control.size}
    arrays = {name: aligned_zeros(length, width) for name, length in packs.items()}
    arrays["atol"].T[:] = job.tolerance.atol
    arrays |= {"members": np.zeros(width, np.int64), "results": results, "outputs": y, "t_eval": times}
    arrays |= {"numbers": numbers, "starts": starts, "first_control": job.control}
    arrays["last_states"] = np.empty((count, n))
    arrays["breakpoints"] = np.resize(np.array([address(each) for each in breakpoints]), count)
    arrays["series"] = weight_series(job.method.order)
    arrays["sources"] = np.array([job.source(level) for level in range(levels)])
    assert all(array.flags.c_contiguous for array in arrays.values())
    fields = {name: address(array) for name, array in arrays.items()} | {
        "workspace": kernel.address,
        "kernel": kernel.entry.address,
        "count": count,
        "ticks": UNKNOWNS_A_CALL // (n * levels) + 1,
        "k_max": job.k_max,
        "n_numbers": numbers.shape[1],
        "n_times": times.size,
        "control_size": job.control.size,
        "most_tries": MOST_TRIES if job.adaptive else 1 << 62,
        "adaptive": job.adaptive,
        "has_switches": bool(job.trace.program.switches[1]),
        "has_implicit": job.problem.implicit is not None,
        "rtol": job.tolerance.rtol,
        "first_step": first_step,
        "slack": SLACK**2 * (job.method.newton == Newton()),
    }
    struct, loop = np.array([tuple(fields.get(name, 0) for name in SLOTS.names or ())], SLOTS), entry(*MEMBERS_KEY)
    while loop.call(address(struct), 0):
        check_called_off()
    return Solved(y, results, arrays["last_states"])


def failure_of(job: Job, result: np.void) -> Failure:
    place = float(result["t"]), int(result["steps"]), int(result["level"])
    return Failure(_REASONS[int(result["status"])], *place, hopeless=job.adaptive)
