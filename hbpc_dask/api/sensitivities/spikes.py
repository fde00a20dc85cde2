"""Checking sensitivities that were far larger between the outputs than at them.

Their errors are a share of that peak. Where they have decayed since, their errors have too. But across the jump of a
relaxation oscillation they only cancel, and the errors stay. A second, finer run tells the two apart.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from hbpc_dask.api.arguments.steps import tolerance_options
from hbpc_dask.api.sensitivities.parameters import Parameters
from hbpc_dask.api.sensitivities.result import rows_of
from hbpc_dask.core.checks import Array
from hbpc_dask.core.solution import Solution
from hbpc_dask.core.thread_warnings import depth_of_caller, filtered_here
from hbpc_dask.stepping.run_state import RunState

LEAST_SPIKE = 1e3
"""A spike is so many times as large as the sensitivities at the start and at the outputs. Chosen."""
MOST_MISS = 0.01
"""Sensitivities that may be off by more than this share of their size are checked, and warned of if they are."""
STAYED = 0.1
"""An error that has stayed is at least this share of the peak's tolerance. Measured on van der Pol's oscillator."""
FINER, FINEST_RTOL = 0.01, 1e-13
"""The second run has this share of the tolerances, down to this `rtol`."""


def check_spikes(
    parameters: Parameters, solve: Callable[..., Solution], run_state: RunState, solution: Solution
) -> Solution:
    """Warn of those that are off at the last output, and return the `solution`. `solve` has the run's options."""
    job, carried = run_state.job, run_state.progress.sensitivities
    rtol, atol = job.tolerance
    if not (job.adaptive and job.directions and carried and solution.t.size) or FINER * rtol < FINEST_RTOL:
        return solution
    found, weights = rows_of(solution), carried.weights
    peak, size = _sizes(carried.peaks[None], weights), _sizes(found, weights)
    is_suspect = (rtol * peak > MOST_MISS * size) & (size > STAYED * rtol * peak)
    is_suspect &= peak > LEAST_SPIKE * np.maximum(size, _sizes(job.directions.start[None], weights))
    if not is_suspect.any():
        return solution
    options = tolerance_options(parameters.problem, FINER * rtol, FINER * atol)
    with filtered_here("ignore"):
        finer = solve(parameters.problem, t_eval=solution.t[-1:], sensitivities=list(parameters.shapes), **options)
    misses = np.where(is_suspect, _sizes(found[-1:] - rows_of(finer), weights), 0.0)
    if (misses > np.maximum(MOST_MISS * size, STAYED * rtol * peak)).any():
        worst = int(np.argmax(misses / np.where(is_suspect, size, 1.0)))
        message = (
            f"The sensitivities to {parameters.label(worst)} are off by about {misses[worst] / size[worst]:.0%}. "
            f"Between the outputs they are {peak[worst] / size[worst]:.0e} times as large, and their errors stay. "
            "Lower rtol."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=depth_of_caller())
    return solution


def _sizes(rows: Array, weights: Array) -> Array:
    """Each direction's largest ratio to the size of an unknown."""
    return np.asarray((np.abs(rows).max(axis=0, initial=0) * weights[:, None]).max(axis=0))
