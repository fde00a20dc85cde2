"""Arguments that are traced as symbols, so that one program serves all their values."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hbpc_dask.core import sizes
from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import ON_STATE, ON_TIME, ONE, TIME, Program, Trace, Untraceable, as_ids
from hbpc_dask.tracing.recording.symbols import Traced, symbol, types_of
from hbpc_dask.tracing.recording.tape import Tape

FIRST = 3
"""The place of the first parameter among a trace's numbers. Their operations come first too, one for each entry."""
BESIDE = 1e-12
"""A parameter lies on a threshold if a change by this share of it turns a comparison."""
EXACT = frozenset({"add", "subtract", "multiply", "divide", "negative", "sqrt", "fmod", "remainder", "single"})
EXACT |= {"guarded", "where", "maximum", "minimum", "absolute"}
"""IEEE 754 fixes the results of these operations."""
_SIDES = {"equal": np.equal, "absolute": np.sign}
"""At one point, these operations have the derivative of neither side. So that point is a side of its own."""


class MemberArgs(tuple[Any, ...]):
    """The `args` of an ensemble's member, or of a run with sensitivities. Those in the places `varied` are symbols."""

    varied: Container[int] = ()
    keys: Mapping[int, Sequence[str]] = {}
    """Of a dict in such a place, only these entries are symbols."""
    most_unrolled: int = sizes.MOST_UNROLLED
    """Up to so many unknowns, the program becomes straight-line code."""


def most_unrolled(args: Sequence[Any]) -> int:
    return args.most_unrolled if isinstance(args, MemberArgs) else sizes.MOST_UNROLLED


def member_args(args: Iterable[Any], varied: Container[int] = ()) -> MemberArgs:
    result = MemberArgs(args)
    result.varied = varied
    return result


def with_entries(args: Iterable[Any], entries: Sequence[tuple[int, str | None]]) -> MemberArgs:
    """The `args` whose parameters are these `entries`, as `entries_of` gives them."""
    result = member_args(args, {place for place, _ in entries})
    keyed = [(place, key) for place, key in entries if key is not None]
    result.keys = {place: [key for k, key in keyed if k == place] for place, _ in keyed}
    return result


def entries_of(args: Sequence[Any]) -> list[tuple[int, str | None]]:
    """The place of each parameter, with its key if it is in a dict."""
    if not isinstance(args, MemberArgs):
        return []
    return [(place, key) for place in range(len(args)) if place in args.varied for key in args.keys.get(place, [None])]


def record(tape: Tape, args: Sequence[Any]) -> list[range]:
    """The ids of each parameter. A number itself would be computed with at once, and so be lost."""
    ids = []
    for place, key in entries_of(args):
        values = np.asarray(args[place] if key is None else args[place][key], float).ravel()
        numbers = tape.number(values[0]) if values.size == 1 else tape.number_range(values)
        first = tape.record("multiply", values.size, numbers, ONE)
        ids.append(range(first, first + values.size))
    return ids


def with_symbols(tape: Tape, args: Sequence[Any], ids: list[range]) -> Sequence[Any]:
    if not ids:
        return args
    result = list(args)
    for (place, key), span in zip(entries_of(args), ids, strict=True):
        if key is None:
            result[place] = _stand_in(tape, span, args[place], 0)
        else:
            result[place] = copy.copy(result[place])
            result[place][key] = _stand_in(tape, span, args[place][key], 0)
    return result


def _stand_in(tape: Tape, span: range, value: Any, first: int) -> Any:
    """The `value` takes its ids from the `first` of the `span` on."""
    if isinstance(value, list | tuple):
        return nested_like(value, functools.partial(_stand_in, tape, span), first)
    if type(value) is np.ndarray:
        return Traced(tape, span[first : first + value.size], value.shape, types_of(value))
    if not np.isscalar(value):
        raise Untraceable(f"gets a {type(value).__name__}, for which no symbols can stand")
    return symbol(tape, span[first], types_of(value))


def nested_like(given: Any, entry: Callable[[Any, int], Any], first: int = 0) -> Any:
    """A list or tuple like the `given` one. `entry` makes each from its model, and the count of numbers before it."""
    apart = np.size(given[0])
    entries = [
        nested_like(each, entry, first + k * apart)
        if isinstance(each, list | tuple)
        else entry(each, first + k * apart)
        for k, each in enumerate(given)
    ]
    return type(given)(*entries) if hasattr(given, "_fields") else type(given)(entries)


def _ahead_of(program: Program, count: int) -> int:
    """How many operations give so many numbers of parameters."""
    return program.nodes.owner(program.nodes.first + count - 1) + 1


def timed_by_parameters(program: Program, count: int) -> list[int]:
    """The switches on t that depend on any of so many numbers of parameters."""
    nodes, own = program.nodes, _ahead_of(program, count)
    return [k for k in program.switches[0] if min(nodes.needed(nodes[k].inputs), default=own) < own]


@functools.lru_cache(maxsize=16)
def _still_switches(program: Program) -> list[int]:
    """The comparisons, roundings and corners that neither t nor the state reaches."""
    live = program.nodes.needed(x for x in program.outputs if x is not None).items()
    kinds = ((k, node) for k, node in live if node.name in OPERATIONS and not program.traits[k] & (ON_TIME | ON_STATE))
    return [k for k, node in kinds if OPERATIONS[node.name].side or node.name == "equal"]


def is_on_a_threshold(traced: Trace, count: int) -> bool:
    """Whether the least change of so many numbers of parameters turns such a switch. A zero only grows.

    The trace's derivative is then that of one side, which may last no time, as in ``if rate != 0``.
    """
    if not count or not (indices := _still_switches(traced.program)):
        return False
    nodes, numbers, own = traced.program.nodes, np.tile(traced.numbers, (3, 1)), slice(FIRST, FIRST + count)
    shifts = BESIDE * np.linspace(1, 2, count) * np.abs(numbers[0, own])
    numbers[1, own] += np.where(shifts, shifts, np.linspace(1e-100, 2e-100, count))
    numbers[2, own] -= shifts
    wanted = nodes.needed(x for k in indices for x in nodes[k].inputs)
    values = Values(traced._replace(numbers=numbers), np.zeros(3), np.zeros((3, traced.program.size)), wanted)
    for node in map(nodes.__getitem__, indices):
        own_side: Any = OPERATIONS[node.name].side
        side = _SIDES.get(node.name) or functools.partial(own_side, values.apply)
        with np.errstate(all="ignore"):
            if np.ptp(np.nan_to_num(1.0 * side(*[values[x] for x in node.inputs])), axis=1).any():
                return True
    return False


@functools.lru_cache(maxsize=16)
def smoothly_read(program: Program, entries: int) -> frozenset[int]:
    """Those of so many parameters that reach an output, but not only by equalities or by switches that never turn."""
    nodes, found = program.nodes, set[int]()
    waiting = [x for x in program.outputs if x is not None]
    while waiting:
        for index in (k for k in nodes.owners(waiting.pop()) if k not in found):
            found.add(index)
            name, is_moving = nodes[index].name, program.traits[index] & (ON_TIME | ON_STATE)
            if not _is_stepwise(name) or (is_moving and name not in ("times_zero", "equal")):
                waiting += nodes[index].inputs
    return frozenset(k for k in found if k < entries)


def compares_inexactly(program: Program) -> bool:
    """Whether it compares a function of the parameters alone whose last bit may not be the one that Python gets."""
    nodes = program.nodes
    tests = (node for node in program.live if _is_stepwise(node.name) and node.name != "times_zero")
    before = nodes.needed([x for node in tests for x in node.inputs])
    names = (node.name for k, node in before.items() if not program.traits[k] & (ON_TIME | ON_STATE))
    return not all(name in EXACT or _is_stepwise(name) for name in names)


def _is_stepwise(name: str) -> bool:
    return name in OPERATIONS and OPERATIONS[name].derivative is None


def thresholds(traced: Trace, switches: Sequence[int], numbers: Array) -> Array | None:
    """For each row of `numbers`, when these switches turn; None unless all compare t itself with a time."""
    program, operands = traced.program, []
    for node in (program.nodes[k] for k in switches):
        others = [x for x in node.inputs if (as_ids(x) != TIME).any()]
        is_plain = len(node.inputs) == 2 and len(others) == 1 and OPERATIONS[node.name].level is np.subtract
        if not is_plain or program.traits_of(others[0]) & (ON_TIME | ON_STATE):
            return None
        operands += others
    zeros = np.zeros((len(numbers), program.size))
    values = Values(traced._replace(numbers=numbers), zeros[:, 0], zeros, program.nodes.needed(operands))
    return np.concatenate([values[operand] for operand in operands]).T
