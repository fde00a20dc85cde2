"""Tracing a problem: calling its functions on symbols, and keeping what they compute.

Every solve traces anew, so compiled code cannot be stale.
"""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.core.problem import Mass, Problem, has_constraints, mass_of
from hbpc_dask.tracing import hazards, parameters
from hbpc_dask.tracing.program import (
    ON_STATE,
    ON_TIME,
    ONE,
    PARTS,
    RESET,
    STATE,
    TIME,
    ZERO,
    Operand,
    SmallMass,
    Trace,
    Untraceable,
    as_ids,
    as_operand,
    interned,
)
from hbpc_dask.tracing.recording import regions
from hbpc_dask.tracing.recording.calls import as_whole
from hbpc_dask.tracing.recording.dtypes import as_double
from hbpc_dask.tracing.recording.of_time.inputs import Timeline
from hbpc_dask.tracing.recording.source.places import place_of
from hbpc_dask.tracing.recording.symbols import DOUBLE, Symbol, Traced, is_complex, lift, symbol
from hbpc_dask.tracing.recording.tape import CURRENT, IMAGINARY, KEEPS_STATE, Tape, refuse, refuse_for

MAX_UNROLLED_VALUES = 5000


class Way(NamedTuple):
    merges: bool
    watches_arrays: bool
    defers: bool = False
    """Whether foreign code that depends on t alone becomes a table."""


WAYS = Way(True, False), Way(True, True), Way(False, True), Way(True, True, True)
"""From the quickest way to the most general."""

_WAY_THAT_WORKED: dict[Any, int] = {}


def trace(
    problem: Problem,
    functions: dict[str, Any] | None = None,
    *,
    unrolled: bool = True,
    around: Callable[[], Any] | None = None,
) -> Trace:
    """Trace the problem's parts, or other `functions` of its state. Raises `Untraceable`.

    A small program is `unrolled`, unless this says no. Given `around`, each function is called twice, which shows
    whether it keeps values, and the second time within ``around()``.
    """
    functions = functions or {name: getattr(problem, name) for name in PARTS}
    key = tuple([getattr(function, "__code__", type(function)) for function in functions.values()])
    first, refusal, has_merged, has_source = _WAY_THAT_WORKED.get(key, 0), None, False, True
    may_defer, doubtful = set(functions) <= set(PARTS), None
    for number, way in list(enumerate(WAYS))[first:]:
        may_help = may_defer if way.defers else not doubtful and (has_merged or (way.merges and has_source))
        if number > first and not may_help:
            continue
        tapes = [Tape(problem.y0.nbytes // 8, way.merges, way.watches_arrays) for _ in range(1 + bool(around))]
        try:
            traced = _on_tapes(problem, functions, tapes, way, unrolled, around)
        except Untraceable as error:
            refusal = refusal if tapes[0].has_many_paths and refusal and not way.defers else error
            has_merged = any(tape.has_inner_branches and not tape.has_made_text for tape in tapes)
            has_source = not any(tape.has_no_source for tape in tapes)
            if any(tape.is_hopeless for tape in tapes):
                break
            continue
        if not way.defers and (tapes[-1].was_in_foreign_code or _catches_by_time(traced, tapes[-1])):
            doubtful = traced
            continue
        if number and len(_WAY_THAT_WORKED) < 1024:
            _WAY_THAT_WORKED[key] = number
        return traced
    _WAY_THAT_WORKED.pop(key, None)
    if doubtful:
        return doubtful
    if first:  # The same code may now call other helpers.
        return trace(problem, functions, unrolled=unrolled, around=around)
    raise Untraceable(str(refusal))


def _catches_by_time(traced: Trace, tape: Tape) -> bool:
    """Whether the code may catch an exception that depends on t alone. The program has no value there; a table has."""
    traits = {traced.program.traits_of(mark) & (ON_TIME | ON_STATE) for mark in tape.marks}
    return ON_TIME in traits and any(map(hazards.has_except, traced.codes))


def _on_tapes(
    problem: Problem, functions: dict[str, Any], tapes: list[Tape], way: Way, unrolled: bool, around: Any
) -> Trace:
    before, was_collecting = CURRENT.tape, gc.isenabled()
    gc.disable()  # It would walk the growing tape again and again.
    try:
        for tape in tapes:
            CURRENT.tape = tape
            with around() if around and tape is tapes[-1] else contextlib.nullcontext():
                ids = parameters.record(tape, problem.args)
                tape.timeline = Timeline(tape, problem.t_span) if way.defers else None
                kept = _renew_kept_scalars(tapes[0], tape) if tape is not tapes[0] else ()
                outputs = [None if f is None else _output(problem, tape, name, f, ids) for name, f in functions.items()]
            traced = _finished(problem, tape, list(functions), outputs, unrolled)
            if kept and any(node.first in kept for node in traced.program.live):
                raise Untraceable(f"{next(iter(functions))} {refuse(*KEEPS_STATE, place_of(tape.function))}")
            tape.close()
        return traced
    finally:
        for tape in reversed(tapes):
            tape.close()
            regions.undo(tape, 0)
        CURRENT.tape = before
        if was_collecting:
            gc.enable()


def _renew_kept_scalars(before: Tape, tape: Tape) -> range:
    """Put new symbols in place of those that the call before has stored, and return their ids.

    They are harmless if no result needs them, as when they only space out messages.
    """
    first = tape.size
    for holder, key, _ in before.journal:
        value = None if type(holder) is Traced else regions.read(holder, key)
        if isinstance(value, Symbol) and value.tape is before:
            regions.write(tape, holder, key, symbol(tape, tape.record("negative", 1, STATE), value.types))
    return range(first, tape.size)


def _output(problem: Problem, tape: Tape, name: str, function: Any, of_args: list[range]) -> Traced:
    size, dtype, ids = problem.y0.size, problem.y0.dtype, range(STATE, STATE + tape.unknowns)

    def call() -> Traced:
        y = Traced(tape, ids, (tape.unknowns,))
        tape.stand_ins.clear()
        args = parameters.with_symbols(tape, problem.args, of_args)
        result = lift(twin(symbol(tape, TIME), y.view(dtype) if dtype.kind == "c" else y, *args))
        if result.tape is not tape:
            raise refuse(*KEEPS_STATE)
        if region.decisions and (tape.unseen_state or any(_differ(*pair) for pair in tape.copies)):
            raise refuse("branches, and changes what outlasts it", "Define it in a file", region.decisions[0].place)
        if result.size != (size if _gives_state(name) else 1) or (result.ndim != 1 and result.size > 1):
            raise refuse(f"returns shape {result.shape} when it is traced", "Let it return that of y0")
        return result if result.ndim == 1 else result.reshape(1)

    try:
        tape.function = function
        twin, region, first = as_whole(function), regions.Region(tape, is_whole=True), tape.size
        result = regions.run(region, call)
        result = result if result.types is DOUBLE else as_double(result)
        if is_complex(result) and dtype.kind != "c":
            if not result.imag.is_constant or result.imag.numbers().any():
                raise refuse(*IMAGINARY)
            result = result.real
        result = hazards.marked(tape, result, first, isinstance(problem.args, parameters.MemberArgs))
    except Exception as error:
        tape.refusal = tape.refusal or (error if isinstance(error, Untraceable) else refuse_for(error))
    if tape.refusal:
        raise Untraceable(f"{name} {tape.refusal}")
    return result


def _gives_state(name: str) -> bool:
    return name in PARTS or name.startswith(RESET)


def _differ(copy: Any, original: Any) -> bool:
    values = (x.values() if isinstance(x, dict) else x for x in (copy, original))
    return len(copy) != len(original) or any(a is not b for a, b in zip(*values, strict=True))


def _finished(problem: Problem, tape: Tape, names: list[str], outputs: list[Traced | None], unrolled: bool) -> Trace:
    is_small = tape.unknowns <= parameters.most_unrolled(problem.args) and tape.size + tape.terms <= MAX_UNROLLED_VALUES
    unrolled = unrolled and is_small
    mass = _small_mass(tape, mass_of(problem)) if unrolled and names[0] in PARTS else None
    operands = [
        None if output is None else _real_ids(output, problem.y0.dtype if _gives_state(name) else np.dtype(float))
        for name, output in zip(names, outputs, strict=True)
    ]
    if has_constraints(problem) and names[:2] == list(PARTS[:2]) and None not in operands[:2]:
        operands[:2] = _constraints_in_implicit(tape, mass_of(problem).real_constraints, *operands[:2])
    program = interned(tape.unknowns, tuple(tape.operations), tuple(operands), tuple(tape.aliases), unrolled, mass)
    tape.tables[0] = len(tape.tables) - 1
    numbers, tables = np.frombuffer(tape.numbers.tobytes()), np.frombuffer(tape.tables.tobytes())
    may_raise = tape.may_raise
    for mark in tape.marks:
        may_raise = may_raise or bool(program.traits_of(mark) & (ON_TIME | ON_STATE))
    for place, value in enumerate(problem.args):
        tape.forms.add((place, type(value), value.dtype.str if type(value) is np.ndarray else ""))
    facts = frozenset(tape.codes), may_raise, frozenset(tape.forms), tape.is_tabulated, tuple(tape.messages)
    return Trace(program, numbers, tables, tape.places, *facts)


def _constraints_in_implicit(tape: Tape, constraints: Any, *parts: Operand) -> list[Operand]:
    """The two parts, with all that the explicit one has in the constraints moved to the other."""
    implicit, explicit = (as_ids(part, tape.unknowns).copy() for part in parts)
    if (rows := constraints[explicit[constraints] != ZERO]).size:
        first = tape.record("add", rows.size, as_operand(implicit[rows]), as_operand(explicit[rows]))
        implicit[rows], explicit[rows] = first + np.arange(rows.size), ZERO
    return [as_operand(implicit), as_operand(explicit)]


def _small_mass(tape: Tape, mass: Mass | None) -> SmallMass | None:
    """The entries off its diagonal become numbers, so that new ones compile nothing."""
    if mass is None:
        return None
    entries = tuple([(i, j, ONE if i == j else tape.number(value)) for i, j, value in mass.entries])
    return SmallMass(entries, mass.null_pattern, mass.has_safe_diagonal)


def _real_ids(output: Traced, dtype: Any) -> Operand:
    if output.span is not None and dtype.kind != "c":
        return output.span if len(output.span) > 1 else output.span[0]
    return as_operand(output.ids if dtype.kind != "c" else np.ascontiguousarray(output.ids, dtype).view(float))
