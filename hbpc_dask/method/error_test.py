"""The error of a step, and whether the step is accepted, tried again or given up.

The functions use nothing but arithmetic, so Python and compiled code both run them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.method.control import smallest_step
from hbpc_dask.method.controller import CONTROLLER

ACCEPT, RETRY, GIVE_UP = range(3)


class Tolerance(NamedTuple):
    """What errors are measured against."""

    rtol: float
    atol: Array

    def norm(self, error: Array, before: Array, after: Array) -> Any:
        """The weighted root mean square along the last axis, for a step from `before` to `after`."""
        scaled = in_tolerances(error, np.maximum(np.abs(before), np.abs(after)), self.rtol, self.atol)
        return np.sqrt(np.add.reduce(scaled * scaled, -1) / scaled.shape[-1])  # BLAS would wake its threads.


def in_tolerances(error: Any, size: Any, rtol: float, atol: Any) -> Any:
    """For components of this `size`."""
    return error / (atol + rtol * size)


def step_error(change: float, top: float, second: float, fourth: float, unseen: float = 0.0) -> float:
    """A step's error from the sizes of its last correction and of the estimates from its block, all in tolerances.

    The top coefficient of F's interpolant may vanish by chance. So the first one that the interpolant lacks is
    estimated too, from the decay of those two and four places below it.
    """
    if not change + top + second + fourth + unseen < np.inf:
        return np.inf
    missing = second * min(CONTROLLER.decay * second / max(fourth, 1e-100), 1.0)
    return max(max(change, unseen), max(top, missing))


def decision(error: float, may_shorten: bool, start: float, h: float) -> int:
    """What becomes of a step with this error in tolerances. An infinite one stands for a failure."""
    if error <= 1:
        return ACCEPT
    return RETRY if may_shorten and abs(h) >= 2 * smallest_step(start) else GIVE_UP
