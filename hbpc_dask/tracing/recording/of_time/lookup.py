"""Recording the operations that look a table of polynomial pieces up at t."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.program import TIME
from hbpc_dask.tracing.recording.of_time import fitting
from hbpc_dask.tracing.recording.symbols import lift, record, symbol
from hbpc_dask.tracing.recording.tables import stored_table
from hbpc_dask.tracing.recording.tape import CURRENT

TAIL = 1e-4
"""A smooth piece whose values are below this share of the table's largest belongs to a tail."""


def _are_breakpoints(coefficients: Array) -> Array:
    """For each knot. A tail takes many pieces, but steps need not end on them."""
    sizes = np.nan_to_num(np.abs(coefficients).sum(axis=0), nan=0.0, posinf=0.0)
    in_tail = (sizes <= TAIL * sizes.max(axis=0)).all(axis=1) & coefficients[1:].any(axis=(0, 2))
    return ~(in_tail[1:] & in_tail[:-1])


def looked_up(pieces: list[fitting.Piece], span: tuple[float, float]) -> Any:
    """A flat traced array. It is NaN outside the span, which an ensemble's member with a longer one would meet."""
    starts, ends = np.array([piece[:2] for piece in pieces]).T
    beyond, size = fitting.resolution(max(map(abs, span)), span[1] - span[0]), pieces[0].coefficients.shape[1] - 1
    knots = np.concatenate([[span[0] - beyond], (starts[1:] + ends[:-1]) / 2, [span[1] + beyond]])
    degree = max(len(piece.coefficients) for piece in pieces) - 1
    CURRENT.tape.make_room((degree + 1) * len(knots) * size)
    coefficients = np.zeros((degree + 1, len(knots) + 1, size))
    coefficients[0, [0, -1]] = np.nan
    for k, piece in enumerate(pieces, 1):
        coefficients[: len(piece.coefficients), k] = piece.coefficients[:, :-1]
    t = symbol(CURRENT.tape, TIME)
    stops = knots[_are_breakpoints(coefficients)]
    index = record("search", t, stored_table(stops), len(stops))
    if len(stops) < len(knots):
        index = record("locate", t, stored_table(knots), len(knots)) + record("times_zero", index)
    places = index * size + np.arange(size, dtype=float) if size > 1 else index

    def of_piece(values: Array) -> Any:
        return record("take", index + stored_table(np.pad(values, 1, mode="edge")))

    x = (t - of_piece((starts + ends) / 2)) * of_piece(2 / (ends - starts)) if degree else 0.0
    total = record("take", places + stored_table(coefficients[-1]))
    for power in coefficients[-2::-1]:
        total = total * x + record("take", places + stored_table(power))
    return lift(total).reshape(size)
