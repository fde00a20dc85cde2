"""What a run is asked to keep, and how far it has come."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import Shapes
from hbpc_dask.core.problem import Problem
from hbpc_dask.method.error_test import Tolerance
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.stages.failure import Failure
from hbpc_dask.method.stages.protocol import Accuracy
from hbpc_dask.output.events.triggers import Trigger
from hbpc_dask.output.sensitivities.directions import Carried, Directions, Followed
from hbpc_dask.tracing.program import Trace


class Event(NamedTuple):
    function: Callable[..., Any]
    direction: float
    terminal: int
    """The run stops at this root of it; never if 0."""


class Request(NamedTuple):
    """What is to be kept. Output times that are a step's but for rounding are exactly that here."""

    t_eval: Array | None = None
    dense: bool = False
    events: tuple[Event, ...] | None = None
    keep_levels: bool = False
    sensitivities: Shapes | None = None

    def outputs_up_to(self, t: float, span: tuple[float, float]) -> int:
        """How many of `t_eval` a run has passed at time t."""
        assert self.t_eval is not None
        if span[0] <= span[1]:
            return int(self.t_eval.searchsorted(t, side="right"))
        return self.t_eval.size - int(self.t_eval[::-1].searchsorted(t))


Sink = Callable[[int, Array], None]
"""Takes the place in `t_eval` of some real states, and those. It may be given the same place again."""


class JobLike(Protocol):
    """What output needs to know of a `stepping.job.Job`, which says what each of these is."""

    problem: Problem
    method: HBPC
    tolerance: Tolerance
    request: Request
    trace: Trace | None
    comparisons: int
    unlisted: Array | None
    sink: Sink | None
    accuracy: Accuracy
    control: Array
    breakpoints: Array
    schedule: Array
    triggers: tuple[Trigger, ...]
    trigger_trace: Trace | None
    directions: Directions | None
    first_sensitivities: Followed | None

    def threads_here(self) -> int: ...

    def follower(self) -> Any: ...

    @property
    def first_time(self) -> float: ...

    @property
    def adaptive(self) -> bool: ...

    @property
    def y0(self) -> Array: ...

    @property
    def k_max(self) -> int: ...


@dataclasses.dataclass
class Progress:
    """How far the top level has come."""

    t: float
    y: Array
    n_steps: int = 0
    n_rejected: int = 0
    tallies: Array | None = None
    """One for each trigger, if there are any. They are replaced, and never changed."""
    last_level: int | None = None
    """Where the last step's corrections ended, if k_max is "auto"."""
    finished: bool = False
    """At the end of the span, or at a terminal event."""
    at_event: bool = False
    failure: Failure | None = None
    damped_by: float | None = None
    """A time by which fixed steps were seen to damp a growing mode. A checkpoint does not keep it."""
    sensitivities: Carried | None = None

    def copy(self) -> Progress:
        return Progress(*vars(self).values())

    @property
    def tries(self) -> int:
        return self.n_steps + self.n_rejected

    @property
    def over(self) -> bool:
        return self.finished or self.failure is not None
