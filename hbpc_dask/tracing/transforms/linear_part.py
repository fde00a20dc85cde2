"""The part of a program's implicit function that is linear in the state, with constant coefficients."""

from __future__ import annotations

from hbpc_dask.tracing.program import NONLINEAR, ZERO, Program, node_traits


def linear_part(program: Program) -> Program:
    """Every operation that is not linear in its own inputs gives zeros instead."""
    operations = list(program.operations)
    for index, node in enumerate(program.nodes):
        if node_traits(node, [program.traits_of(x) & ~NONLINEAR for x in node.inputs]) & NONLINEAR:
            operations[index] = "negative", node.length, ZERO
    return Program(program.size, tuple(operations), (program.outputs[0], None, None, None), (), False)
