"""All that is shown of an ensemble at one moment. Its size does not grow with the members."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.sizes import evenly

MOST_MEMBERS, MOST_COMPONENTS, MOST_TIMES = 400, 8, 64


@dataclasses.dataclass(frozen=True)
class EnsembleSnapshot:
    problem: str
    method: str
    began: float
    state: str
    members: int
    components: Array
    labels: tuple[str, ...]
    t_last: float
    """The last output time; NaN if there is none."""
    last: Array
    """The values then of a sample of the members that have succeeded, by member and component."""
    t: Array
    curves: Array
    """Those of such a sample, by member, component and time."""
    failure: str | None = None
    seconds: float = 0.0
    set_up: float = math.nan
    """Those of the `seconds` that passed before the members were handed out."""
    done: int = 0
    resumed: int = 0
    failed: int = 0
    first_failure: str = ""
    recoveries: tuple[str, ...] = ()
    workers: dict[str, tuple[int, float]] = dataclasses.field(default_factory=dict)
    """The members that each has solved, and the seconds that its threads took."""


def shown_part(y: Array, members: Array) -> Array:
    """Of these members' states, by member, component and time. A complex state gives its magnitude."""
    part = y[np.ix_(members, evenly(y.shape[1], MOST_COMPONENTS), evenly(y.shape[2], MOST_TIMES))]
    return np.abs(part) if np.iscomplexobj(part) else part
