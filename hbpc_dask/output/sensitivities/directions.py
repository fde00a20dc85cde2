"""What a run's sensitivities are by, and what it carries of them from step to step.

A *direction* is one number of a parameter. Arrays have the directions along their last axis.
"""

from __future__ import annotations

from typing import NamedTuple

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.tracing.program import Trace
from hbpc_dask.tracing.tangents import Seeds


class CannotFollow(Mismatch):
    """The trace does not give the sensitivities, so they must come from differences. The message says why."""


class Directions(NamedTuple):
    values: Array
    """Those of the parameters."""
    start: Array
    """The rates of the real y0."""
    seeds: Seeds
    """Those of the job's trace."""
    trigger_trace: Trace | None
    """That of all the triggers' functions."""
    trigger_seeds: Seeds | None
    given_times: dict[int, tuple[Array, Array]]
    """For each trigger whose given times move: those in ascending order, and a row of rates for each."""


class Carried(NamedTuple):
    """Its arrays are replaced, and never changed."""

    point: Array
    """The sensitivities with their terms, which are NaN after a jump."""
    peaks: Array
    """The largest size of each so far."""
    scales: Array
    """Each direction's σ."""
    weights: Array
    """The inverse of each unknown's size."""
    longest: float
    """No part of the next step is to be longer than this share of it."""


class Followed(NamedTuple):
    """The sensitivities of some steps."""

    carried: Carried
    values: Array
    """At the times that were asked for, and there before any reset."""
    after: Array
    """After the resets, for each step that ends in one."""
    events: Array
    """For each root of an event, those of its time and then those of the state there, which moves with the root."""
