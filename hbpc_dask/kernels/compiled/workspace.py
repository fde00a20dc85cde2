"""The memory that Python and compiled code share: a record of sizes, options and addresses."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbpc_dask._checks import Array

POINT, BLOCK, STAGES, DAMP = range(4)
"""What the kernel's entry can be asked to do."""

ROUTINES = ("terms", "jacobians", "factor", "solve")


def pack_counts(n: int, s: int, n_numbers: int) -> dict[str, int]:
    """The length of each array of packs, for n unknowns and s stages."""
    return {
        "numbers": n_numbers,
        "atol": n,
        "stage": 3,  # t, α, β
        "times": 3,  # the step's start, size and end
        "iterations": 1,
        "update": n,
        "direction": n,
        "weights": n,
        "guess": n,
        "iterate": n,
        "stage_base": n,
        "rests": s * n,
        "base": 5 * n,
        "points": 5 * s * n,
        "factors": 3 * n * n,
        "derivatives": 2 * n * n,
        "matrix": 4 * n * n,
        "long_vector": 2 * n,
        "swaps": 4 * n * n,
    }


_INTEGERS = (
    "n",
    "s",
    "gauss_seidel",
    "max_iter",
    "paper",
    "tableau",
    "predictions",
    "predictors",
    "active",
    "infinite",
)
WORKSPACE = np.dtype(
    [(name, np.int64) for name in (*pack_counts(0, 0, 0), *ROUTINES, *_INTEGERS, "batch", "batch_size")]
    + [(name, np.float64) for name in ("theta1", "theta2", "rtol")]
)

FACTOR = -1
"""The task of the triangular solver that is not a solve."""

PANEL = 4

TRIANGLES = np.dtype(
    [(name, np.int64) for name in ("n", "copies", "is_complex", "members", "source", "target", "work", "other_work")]
    + [(name, np.int64) for name in ("starts", "rows", "panels", "lower", "upper", "pivots", "inverse_pivots")]
    + [(name, np.int64) for name in ("row_starts", "row_columns", "in_row")]
    + [(f"matrix_{name}", np.int64) for name in ("starts", "rows", "lower", "upper")]
    + [("first_weight", np.float64), ("second_weight", np.float64)]
)


class Blueprint:
    """Where a record and the arrays that it points to lie in one piece of memory, so that a new one is quickly made."""

    def __init__(self, dtype: Any, lengths: dict[str, int], values: dict[str, Any], tables: dict[str, Array]) -> None:
        """`lengths` are in floats. All records share the `tables`. `values` are those of the other fields."""
        self.tables, values = tables, values | {name: address(table) for name, table in tables.items()}
        self.dtype, self.slices, self.length = dtype, {}, len(dtype.names)
        for name, length in lengths.items():
            start = self.length + -self.length % 8
            self.slices[name], self.length = slice(start, start + length), start + length
        fields = {name: 8 * place.start for name, place in self.slices.items()} | values
        self.template = np.array([tuple(fields.get(name, 0) for name in dtype.names)], dtype).view(np.int64)
        self.is_offset = np.array([name in lengths for name in dtype.names], dtype=np.int64)


class Memory:
    def __init__(self, blueprint: Blueprint) -> None:
        floats, self._blueprint = np.zeros(blueprint.length + 8), blueprint
        start = address(floats)
        self.address = start + -start % 64
        self._floats = floats[(self.address - start) // 8 :]
        header = self._floats[: len(blueprint.template)].view(np.int64)
        np.add(blueprint.template, blueprint.is_offset * self.address, out=header)
        self.records = header.view(blueprint.dtype)
        self.record = self.records[0]

    def __getitem__(self, name: str) -> Array:
        return self._floats[self._blueprint.slices[name]]


def aligned_zeros(count: int, width: int) -> Array:
    """`count` packs, none of which straddles two cache lines."""
    memory = np.zeros(count * width + 8)
    skip = -address(memory) % 64 // 8
    return memory[skip : skip + count * width].reshape(count, width)


def address(array: Array) -> int:
    return array.ctypes.data
