"""Arguments that are traced as symbols, so that one program serves all their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.program import ON_STATE, ON_TIME, ONE, TIME, Program, Trace, as_ids
from hbpc_dask.tracing.recording.symbols import Traced, symbol
from hbpc_dask.tracing.recording.tape import Tape

FIRST = 3
"""The place of the first parameter among a trace's numbers. Their operations come first too."""


class Parameter(np.float64):
    """A number to all but the tracer."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameter, (float(self),)


class Parameters(np.ndarray):
    """An array to all but the tracer."""


def is_parameter(value: object) -> bool:
    return type(value) is Parameter or type(value) is Parameters


def record(tape: Tape, args: Sequence[Any]) -> list[range | None]:
    """The ids of each argument that is one. A number itself would be computed with at once, and so be lost."""
    values = [np.ravel(value).tolist() if is_parameter(value) else None for value in args]
    ids = [each and [tape.record("multiply", 1, tape.number(x), ONE) for x in each] for each in values]
    return [range(each[0], each[-1] + 1) if each else None for each in ids]


def with_symbols(tape: Tape, args: Sequence[Any], ids: list[range | None]) -> list[Any]:
    return [
        value if span is None else Traced(tape, span, value.shape) if value.shape else symbol(tape, span[0])
        for value, span in zip(args, ids, strict=True)
    ]


def timed_by_parameters(program: Program, count: int) -> list[int]:
    """The switches on t that depend on any of so many parameters."""
    nodes = program.nodes
    return [k for k in program.switches[0] if min(nodes.needed(nodes[k].inputs), default=count) < count]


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
