"""Which symbols depend on t alone, and their values at any time."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.jumps import Jumps, jumps
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import (
    FOLLOWS_TIME,
    ID,
    ON_STATE,
    ON_TIME,
    STATE,
    TIME,
    WILD_IN_TIME,
    Nodes,
    Operand,
    Program,
    Trace,
    as_ids,
    as_operand,
    node_traits,
)
from hbpc_dask.tracing.recording.masks import Selection
from hbpc_dask.tracing.recording.of_time.fitting import survey
from hbpc_dask.tracing.recording.symbols import Symbol, Traced, Value, as_number, is_complex
from hbpc_dask.tracing.recording.tape import Tape

MAX_HINTS = 4096
"""So many switches of a failed attempt are searched for their times."""
_OF_T, _TELLING = ON_TIME | FOLLOWS_TIME, ON_TIME | ON_STATE | WILD_IN_TIME


class Timeline:
    """What one tape knows about its values that depend on t alone."""

    def __init__(self, tape: Tape, span: tuple[float, float]) -> None:
        """All operations so far give parameters. Those count as state, since no table can depend on them."""
        self.tape, self.span = tape, (min(span), max(span))
        self._directed_span = span
        self.known: dict[Any, Any] = {}
        """Sources and deferred values by what they are made of, so that code which is run again shares them."""
        self.may_defer = True
        """It may not within a `try` that could be deferred as a whole."""
        self.attempts = 0
        """So many pieces of code are running that can still be deferred as a whole."""
        self._nodes = Nodes(tape.operations, STATE + tape.unknowns)
        self._traits = [ON_STATE] * len(self._nodes)

    @functools.cached_property
    def survey(self) -> Array:
        """It is empty for an endless span. A function that defers nothing does not need it."""
        return survey(self._directed_span) if np.isfinite(self.span).all() else np.zeros(0)

    def traits(self, x: Value) -> int:
        """`ON_TIME` and `ON_STATE`, where they hold."""
        if isinstance(x, Selection):
            return self.traits(x.mask) | (self.traits(x.values) if isinstance(x.values, Value) else 0)
        self._catch_up()
        return self._traits_of(_operand(x)) & (ON_TIME | ON_STATE) if x.tape is self.tape else ON_STATE

    def _catch_up(self) -> None:
        done = len(self._nodes)
        self._nodes.add(self.tape.operations[done:])
        for node in self._nodes[done:]:
            self._traits.append(0)  # A sum may use itself.
            self._traits[-1] = node_traits(node, list(map(self._traits_of, node.inputs)))

    def _traits_of(self, operand: Operand) -> int:
        nodes = self._nodes
        if isinstance(operand, int):
            given = 0 if operand < TIME else _OF_T if operand == TIME else ON_STATE
            return given if operand < nodes.first else self._traits[nodes.owner(operand)]
        ids = as_ids(operand)
        given = _OF_T * bool((ids == TIME).any()) | ON_STATE * bool(((ids > TIME) & (ids < nodes.first)).any())
        return functools.reduce(int.__or__, [self._traits[k] for k in nodes.owners(operand)], given)

    def _traits_of_all(self, operands: Sequence[Operand]) -> int:
        return functools.reduce(int.__or__, map(self._traits_of, operands), 0)

    def source(self, x: Symbol | Traced) -> Source:
        """For a value that does not depend on the state."""
        form = x.shape, x.types, x.is_scalar, is_complex(x)
        if (by_ids := (operand := _operand(x), form)) not in self.known:
            traced = self._extracted(operand)
            key = traced.program.operations, traced.program.outputs, traced.numbers.tobytes(), form
            self.known[by_ids] = self.known.setdefault(key, Source(traced, self.span, x))
        return self.known[by_ids]

    def switches_since(self, count: int) -> list[Source]:
        """The switches on t alone that were recorded after so many operations.

        Only those on polynomials count, since an iteration's test for convergence would take long to search.
        """
        self._catch_up()
        switches = (node for node in self._nodes[count:] if node.name in OPERATIONS and OPERATIONS[node.name].side)
        found = [node for node in switches if self._traits_of_all(node.inputs) & _TELLING == ON_TIME]
        ids = np.array([k for node in found for k in range(node.first, node.first + node.length)][:MAX_HINTS], float)
        return [self.source(Traced(self.tape, ids, ids.shape))] if found else []

    def _extracted(self, output: Operand) -> Trace:
        """A program of t alone that gives these ids, with no other operations or numbers than they need."""
        self._catch_up()
        needed, numbers = list(self._nodes.needed([output]).values()), [0.0, 1.0, -1.0]
        firsts = np.array([TIME, *(node.first for node in needed)], ID)
        shifts = np.cumsum([TIME, 1, *(node.length for node in needed)])[:-1] - firsts

        def moved(operand: Operand) -> Operand:
            ids = as_ids(operand).copy()
            is_number = ids < TIME
            values = self.tape.numbers_of(ids[is_number]).tolist()
            ids += shifts[firsts.searchsorted(ids, "right") - 1].astype(ID)
            ids[is_number] = -np.arange(len(numbers), len(numbers) + len(values))
            numbers.extend(values)
            return as_operand(ids)

        operations = [(x.name, x.length, *map(moved, x.inputs), *x.operands[len(x.inputs) :]) for x in needed]
        program = Program(0, tuple(operations), (moved(output),), (), True)
        return Trace(program, np.array(numbers), np.array(self.tape.tables), {})


def _operand(x: Any) -> Operand:
    if isinstance(x, Symbol):
        return x.id
    return x.span if x.span is not None else as_operand(np.ascontiguousarray(x.ids).ravel().view(float))


class Source:
    """A symbol or a traced array that depends on t alone, as a function of t."""

    def __init__(self, traced: Trace, span: tuple[float, float], like: Symbol | Traced) -> None:
        self._traced, self._span, self._output = traced, span, traced.program.outputs[0]
        self._shape, self._types, self._is_scalar = like.shape, like.types, like.is_scalar
        self._dtype, self._is_complex = like.dtype, is_complex(like)
        self._is_t_itself = self._output == TIME and like.is_scalar
        self._values: dict[Any, Any] = {}

    @functools.cached_property
    def _jumps(self) -> Jumps:
        return jumps(self._traced, self._span)

    @functools.cached_property
    def edges(self) -> list[float]:
        """The times within the span at which it jumps or has a kink."""
        return [t for t in np.unique(self._jumps.times).tolist() if self._span[0] < t < self._span[1]]

    @functools.cached_property
    def is_stepwise(self) -> bool:
        """Whether it is constant between its edges."""
        return self._jumps.are_all and not self._traced.program.traits_of(self._output) & FOLLOWS_TIME

    def prepare(self, times: Sequence[float]) -> None:
        """Compute its values at these times at once."""
        if self._is_t_itself:
            return
        if self.is_stepwise and not self._values:
            ends = np.array([self._span[0], *self.edges, self._span[1]])
            self._values = dict(enumerate(self._computed((ends[1:] + ends[:-1]) / 2)))
        elif not self.is_stepwise and (new := [t for t in times if t not in self._values]):
            self._values.update(zip(new, self._computed(np.array(new)), strict=True))

    def at(self, t: float) -> Any:
        """At a time that was prepared."""
        if self._is_t_itself:
            return as_number(t, self._types)
        return self._values[bisect.bisect(self.edges, t) if self.is_stepwise else t]

    @np.errstate(all="ignore")
    def _computed(self, t: Array) -> list[Any]:
        rows = np.ascontiguousarray(Values(self._traced, t, np.zeros((len(t), 0)))[self._output].T)
        rows = rows.view(complex) if self._is_complex else rows
        if self._is_scalar:
            return [as_number(x, self._types) for x in rows[:, 0]]
        arrays = rows.astype(self._dtype).reshape(len(t), *self._shape)
        return [arrays[k, ...] for k in range(len(t))]
