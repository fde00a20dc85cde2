"""A run's events and resets as one list, and calling their functions on real states."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import EventFailure, ResetFailure, refusal
from hbpc_dask.core.problem import Problem
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.functions.comparison import Mismatch, differences, nearby, real_values, spread_over
from hbpc_dask.method.events.tables import KIND, STATE, TIME
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.program import RESET, Trace


class Trigger(NamedTuple):
    name: str
    when: Callable[..., Any] | None
    """None for a reset at given times."""
    direction: float
    terminal: int = 0
    """The run stops at this root; never if 0."""
    to: Callable[..., Any] | None = None
    """None for an event."""

    @property
    def title(self) -> str:
        """Its name, with that of its function if that has one."""
        function = self.to or self.when
        own = getattr(getattr(function, "__wrapped__", function), "__name__", "<")
        return self.name if own.startswith("<") else f"{self.name} ({own})"


def triggers_of(problem: Problem, events: Sequence[Any] | None) -> tuple[Trigger, ...]:
    found = [Trigger(f"event {i}", *event) for i, event in enumerate(events or ())]
    found += [Trigger(f"{RESET} {i}", each.when, each.direction, 0, each.to) for i, each in enumerate(problem.resets)]
    return tuple(found)


def functions_of(triggers: Sequence[Trigger], *, with_resets: bool) -> dict[str, Any]:
    """By the names under which they are traced: each trigger's `when`, and then each one's `to`."""
    functions = {(f"when of {each.name}" if each.to else each.name): each.when for each in triggers}
    return functions | {
        each.name if each.to else f"no {RESET} for {each.name}": each.to if with_resets else None for each in triggers
    }


def value_of(problem: Problem, trigger: Trigger, t: float, y: Array) -> float:
    """That of its `when`. It may be NaN."""
    assert trigger.when is not None
    value = np.asarray(trigger.when(t, y.copy().view(problem.y0.dtype), *problem.args))
    if value.size != 1 or value.dtype.kind not in "fiub":
        owner = f"when of {trigger.title}" if trigger.to else "each of events"
        raise refusal(TypeError(f"{owner} must return one real number, not {value!r:.80}"))
    if trigger.to and value.dtype.kind == "b":
        hint = "Write y[0] - 1 with direction=1 in place of y[0] > 1."
        raise refusal(TypeError(f"when of {trigger.title} must return a number that changes its sign. {hint}"))
    return float(value.item())


def checked_value(problem: Problem, trigger: Trigger, t: float, y: Array) -> float:
    if not math.isnan(value := value_of(problem, trigger, t, y)):
        return value
    if trigger.to:
        raise ResetFailure(f"when of {trigger.title} is NaN at t={t:.15g}.")
    raise EventFailure(f"an event function is NaN at t={t:g}")


def reset_state(problem: Problem, trigger: Trigger, t: float, y: Array) -> Array:
    try:
        after = UserFunction(problem, trigger.title, trigger.to)(t, y)
    except Exception as error:
        error.add_note(f"Raised by to(t, y, *args) of {trigger.title}, at t={t:.15g}.")
        raise
    if not np.isfinite(after).all():
        kind = "NaN" if np.isnan(after).any() else "infinity"
        raise ResetFailure(f"{trigger.title} returned {kind} at t={t:.15g}.")
    return after


@np.errstate(all="ignore")
def compare_trace(problem: Problem, triggers: Sequence[Trigger], traced: Trace, k: int, t: Array, y: Array) -> None:
    """Raise `Mismatch` unless the trace's output k is its function at these times and states."""
    name, function = list(functions_of(triggers, with_resets=True).items())[k]
    size, dtype = (1, float) if k < len(triggers) else (problem.y0.size, problem.y0.dtype)
    real = real_values(problem, function, t, y, size, dtype).view(float)
    both = Values(traced, np.tile(t, 2), np.vstack([y, nearby(y)]))[traced.program.outputs[k]].T
    both = np.broadcast_to(both, (2 * len(t), real.shape[1]))
    if (differing := differences(real, both[: len(t)], both[len(t) :], 0.0, True)).any():
        raise Mismatch.at(name, function, float(t[differing.any(axis=1).argmax()]))


def compare_log(
    problem: Problem, triggers: Sequence[Trigger], traced: Trace, log: Array, others: tuple[Array, Array], count: int
) -> None:
    """Compare the trace with the functions at about `count` of each one's rows, and at `others` times and states."""
    for i, trigger in enumerate(triggers):
        own = np.flatnonzero(log[:, KIND] == i)
        rows = log[own[spread_over(len(own), count)]]
        t, y = rows[:, TIME], rows[:, STATE:]
        if trigger.when and len(t) + len(others[0]):
            compare_trace(problem, triggers, traced, i, np.append(t, others[0]), np.vstack([y, others[1]]))
        if len(rows) and traced.program.outputs[len(triggers) + i] is not None:
            compare_trace(problem, triggers, traced, len(triggers) + i, t, y)
