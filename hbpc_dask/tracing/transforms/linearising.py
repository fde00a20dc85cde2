"""The program whose Jacobian is that of the sensitivity equations.

Its unknowns are a point's Y and W, and then some of the numbers. Its one output has I and İ, then E and Ė if there is
an explicit part, and then the constraints that were differentiated. Zeros fill it up.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import (
    ID,
    ONE,
    PARTS,
    STATE,
    TIME,
    ZERO,
    Operand,
    Program,
    as_ids,
    as_operand,
    span,
)
from hbpc_dask.tracing.transforms.builder import Builder
from hbpc_dask.tracing.transforms.jvp import jvp
from hbpc_dask.tracing.transforms.rolling import rolled


def term_rows(program: Program) -> tuple[int, int, int]:
    """Where the explicit part's rows begin, or 0; where those of the constraints do; and where they end."""
    pair, has_explicit = 2 * program.size, program.outputs[1] is not None
    hidden = pair * (1 + has_explicit)
    return pair * has_explicit, hidden, hidden + pair * (len(program.outputs) > len(PARTS))


def terms_of_stage(program: Program, places: Array) -> Program:
    """The numbers in these `places` become unknowns."""
    n, n_rows = program.size, term_rows(program)[-1]
    size = max(2 * n + len(places), n_rows)
    wide = _widened(rolled(program.in_loops()), size, places, STATE + 2 * n)
    builder, (implicit, explicit), velocity = Builder(wide), wide.outputs[:2], span(STATE + n, n)
    parts = [ZERO if implicit is None else implicit]
    if explicit is not None:
        parts.append(explicit)
        velocity = builder.record(("add", n, velocity, explicit))
    slopes = builder.follow(jvp(builder.program(parts), {TIME: ONE, span(STATE, n): velocity}))
    rows = [x for part, slope in zip(parts, slopes, strict=True) for x in (part, builder.operand(slope))]
    ids = [as_ids(x, n) for x in (*rows, *wide.outputs[len(PARTS) :])]
    return builder.program((as_operand(np.concatenate([*ids, np.zeros(size - n_rows, ID)])), None, None, None))


def _widened(program: Program, size: int, places: Array, first: int) -> Program:
    """The same with so many unknowns, of which those from the id `first` on stand for these numbers."""
    end, numbers = STATE + program.size, -np.arange(places.max(initial=0) + 2)
    numbers[places] = first + np.arange(len(places))

    def renamed(operand: Operand) -> Operand:
        ids = as_ids(operand)
        of_numbers = np.where(-ids < len(numbers), numbers.take(-ids, mode="clip"), ids)
        new = np.where(ids >= end, ids + size - program.size, np.where(ids < 0, of_numbers, ids))
        return operand if np.array_equal(new, ids) else as_operand(new)

    operations = tuple(
        (node.name, node.length, *map(renamed, node.inputs), *node.operands[len(node.inputs) :])
        for node in program.nodes
    )
    outputs = tuple(None if x is None else renamed(x) for x in program.outputs)
    return dataclasses.replace(program, size=size, operations=operations, outputs=outputs)
