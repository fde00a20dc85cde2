"""What stands for a deferred value where it meets the state: symbols from a table, or one of its cases."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.tracing.program import ON_TIME
from hbpc_dask.tracing.recording.of_time.deferred import (
    NO_CASE,
    Deferred,
    are_equal,
    deferred,
    on_numbers,
)
from hbpc_dask.tracing.recording.of_time.sampler import Branches, Sampler, for_branches
from hbpc_dask.tracing.recording.symbols import HANDLERS, Value
from hbpc_dask.tracing.recording.tape import CURRENT, unknown_where

MAX_CASES = 32


def tabulated(value: Deferred) -> Any:
    """A symbol, a traced array or a list of them; or the plain value, if it is the same at all times."""
    if value.written is not None:
        return value.written
    tape, branches = CURRENT.tape, _branches()
    if (known := for_branches(value.tables, branches)) is None:
        with on_numbers():
            sampler = Sampler(value, tape.timeline, branches)
        known = value.tables[branches] = sampler.table()
    result, container, may_raise = known
    tape.is_tabulated = True
    if may_raise:
        tape.may_raise = True
        unknown_where(result * 1.0)
    return container(result) if container else result.copy() if np.ndim(result) else result


def by_case(value: Deferred) -> Any:
    """Its plain value. If it has several, the code that is running branches on them; `NO_CASE` if they are too many.

    Code that can still be deferred as a whole does not branch.
    """
    cases = CURRENT.tape.timeline.known.setdefault(("cases", id(value)), _Cases())
    number = tabulated(deferred(_Cases.number_of, [cases, value]))
    if not isinstance(number, Value):
        return cases.values[number] if number < len(cases.values) else NO_CASE
    if cases.are_too_many or CURRENT.tape.timeline.attempts:
        return NO_CASE
    for k, case in enumerate(cases.values[:-1]):
        if number == k:
            return case
    return cases.values[-1]


class _Cases:
    """The different values that deferred code has had."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.are_too_many = False

    def number_of(self, value: Any) -> int:
        number = next((k for k, case in enumerate(self.values) if are_equal(case, value)), len(self.values))
        self.are_too_many |= number == MAX_CASES
        if number == len(self.values) < MAX_CASES:
            self.values.append(value)
        return number


def example_of(value: Deferred) -> Any:
    """Its value at the first time that has one."""
    with on_numbers():
        return Sampler(value, CURRENT.tape.timeline, _branches()).example()


def _branches() -> Branches:
    tape = CURRENT.tape
    decisions = (decision for region in tape.region.open()[::-1] for decision in region.decisions)
    on_time = (decision for decision in decisions if tape.timeline.traits(decision.condition) == ON_TIME)
    return tuple([(tape.timeline.source(decision.condition), decision.outcome) for decision in on_time])


HANDLERS["tabulated"] = tabulated
HANDLERS["by case"] = by_case
