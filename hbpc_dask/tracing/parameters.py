"""Arguments that are traced as symbols, so that one program serves all their values."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import ON_STATE, ON_TIME, ONE, TIME, Program, Trace, as_ids
from hbpc_dask.tracing.recording.symbols import Traced, symbol, types_of
from hbpc_dask.tracing.recording.tape import Tape

FIRST = 3
"""The place of the first parameter among a trace's numbers. Their operations come first too."""
EXACT = frozenset({"add", "subtract", "multiply", "divide", "negative", "sqrt", "fmod", "remainder", "single"})
EXACT |= {"guarded", "where", "maximum", "minimum", "absolute"}
"""IEEE 754 fixes the results of these operations."""


class MemberArgs(tuple[Any, ...]):
    """The `args` of an ensemble's member. The tracer takes those in the places `varied` as symbols."""

    varied: Container[int] = ()


def member_args(args: Iterable[Any], varied: Container[int] = ()) -> MemberArgs:
    result = MemberArgs(args)
    result.varied = varied
    return result


def record(tape: Tape, args: Sequence[Any]) -> list[range | None]:
    """The ids of each argument that is varied. A number itself would be computed with at once, and so be lost."""
    if not isinstance(args, MemberArgs):
        return []
    values = [np.ravel(value).tolist() if k in args.varied else None for k, value in enumerate(args)]
    ids = [each and [tape.record("multiply", 1, tape.number(x), ONE) for x in each] for each in values]
    return [range(each[0], each[-1] + 1) if each else None for each in ids]


def with_symbols(tape: Tape, args: Sequence[Any], ids: list[range | None]) -> Sequence[Any]:
    if not ids:
        return args
    return [value if span is None else _stand_in(tape, value, span) for value, span in zip(args, ids, strict=True)]


def _stand_in(tape: Tape, value: Any, span: range) -> Any:
    if isinstance(value, np.ndarray):
        return Traced(tape, span, value.shape, types_of(value))
    return symbol(tape, span[0], types_of(value))


def timed_by_parameters(program: Program, count: int) -> list[int]:
    """The switches on t that depend on any of so many parameters."""
    nodes = program.nodes
    return [k for k in program.switches[0] if min(nodes.needed(nodes[k].inputs), default=count) < count]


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
