"""The derivatives of a trace's values in many directions at one point, with NumPy."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.program import ID, STATE, TIME, Operand, Program, Trace, as_ids, as_operand, span
from hbpc_dask.tracing.switches import MAX_VALUES
from hbpc_dask.tracing.transforms.jvp import jvp


class Seeds(NamedTuple):
    """How a trace's numbers change with the parameters."""

    places: Array
    """Those of the numbers that do."""
    rates: Array
    """A row for each of them, and a column for each direction."""


@functools.lru_cache(maxsize=64)
def _derived(program: Program, operands: tuple[Operand, ...], places: bytes, first: int) -> tuple[Program, list[int]]:
    """Its numbers from the `first` on are the rates of t, of the state and of the numbers in these places."""
    varied = np.concatenate([[TIME], as_ids(span(STATE, program.size)), -np.frombuffer(places, ID)])
    direction = {as_operand(varied): as_operand(-first - np.arange(len(varied)))}
    derived = jvp(dataclasses.replace(program, outputs=operands), direction)
    return derived, list(derived.nodes.needed([*operands, *derived.outputs]))


def tangents(
    traced: Trace, seeds: Seeds, operands: tuple[Operand, ...], t: float, y: Array, moves: Array
) -> tuple[list[Array], list[Array]]:
    """The values of the `operands`, and their changes with a column for each direction.

    `moves` has the rate of t and then those of the state, by rows. In columns past the seeds', the numbers stand still.
    """
    known, count = len(traced.numbers), moves.shape[1]
    program, wanted = _derived(traced.program, operands, seeds.places.tobytes(), known)
    at_once, parts = max(1, MAX_VALUES // (program.nodes.end + known)), []
    for first in range(0, count, at_once):
        some, rates = moves[:, first : first + at_once], seeds.rates[:, first : first + at_once]
        numbers = np.zeros((known + len(moves) + len(rates), some.shape[1]))
        numbers[:known] = traced.numbers[:, None]
        numbers[known : known + len(moves)] = some
        numbers[known + len(moves) :, : rates.shape[1]] = rates
        own = Trace(program, numbers.T, traced.tables, {})
        values = Values(own, np.full(some.shape[1], t), y[None], wanted)
        parts.append([values[x] for x in program.outputs])
    changes = parts[0] if len(parts) == 1 else [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]
    return [values[x][:, 0] for x in operands], changes


def nodes_that_read(program: Program, places: Array) -> set[int]:
    """Those that are computed from any of the numbers in these places."""
    nodes, found, ids = program.nodes, set[int](), -places
    for index, node in enumerate(nodes):
        if any(not found.isdisjoint(nodes.owners(x)) or np.isin(as_ids(x), ids).any() for x in node.inputs):
            found.add(index)
    return found
