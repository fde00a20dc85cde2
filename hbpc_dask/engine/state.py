"""The memory that Python and compiled code share: a struct of sizes, options and addresses."""

from __future__ import annotations

import contextlib
import math
import mmap
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array

POINT, BLOCK, STAGES, ESTIMATE, CONDENSE, GROWTH_IN_SLOT, GROWTH_IN_BLOCKS = range(7)
"""What the kernel's entry can be asked to do."""

NOISE = 1e-12
"""About the relative size of an update that rounding alone can cause."""

ROUTINES = ("terms", "implicit", "explicit", "jacobians", "factor", "solve", "sides")

NO_SWITCHES, UNKNOWN_SWITCHES, KINKS, JUMPS = range(4)
"""What is known of the switches on the state. With the last two, `sides` tells when one of them turns."""
ALL_MEMBERS = -1
"""In place of a slot, where each holds a member of an ensemble."""


def pack_counts(n: int, s: int, n_numbers: int) -> dict[str, int]:
    """The length of each array of packs, for n unknowns and s stages."""
    return {
        "numbers": n_numbers,
        "atol": n,
        "negligible": n,
        "stage": 3,  # t, α, β
        "times": 5,  # an Interval
        "iterations": 1,
        "evaluated": 2 * n,
        "residual": 2 * n,
        "update": 2 * n,
        "direction": 2 * n,
        "weights": n,
        "guess": 2 * n,
        "iterate": 3 * n,
        "probe": 5 * n,
        "table": 2 * s * n,
        "estimates": 8 * n,
        "stage_base": n,
        "rests": s * n,
        "base": 5 * n,
        "points": 5 * s * n,
        "before": n,
    }


def matrix_counts(n: int) -> dict[str, int]:
    """The same for the matrices of a small system."""
    return {
        "factors": 3 * n * n,
        "derivatives": 2 * n * n,
        "matrix": 4 * n * n,
        "long_vector": 2 * n,
        "swaps": 4 * n * n,
        "eigenproblem": 2 * n * n + 6 * n + 4,  # as floats: LAPACK's flags, values, vectors, matrix and work
    }


_INTEGERS = (
    "n",
    "s",
    "gauss_seidel",
    "max_iter",
    "quick",
    "hurried",
    "is_fixed",
    "hurried_iterations",
    "paper",
    "tableau",
    "predictions",
    "error_weights",
    "curvature_weights",
    "damps_ends",
    "nodes",
    "hermite_basis",
    "switches",
    "may_turn_back",
    "crossing",
    "slot",
    "predictors",
    "active",
    "infinite",
    "unknowns",
    "failed",
    "lapack",
    *("point", "point_base", "rest", "stage_number"),  # the stage at hand
)
_FOR_LOOPS = (
    *("next", "sibling", "system", "own_set", "factor_set", "solver", "linear_state"),
    *("history", "compares", "for_output", "progress", "level", "raised", "team", "is_condensed"),
)
"""kernels/looped uses these. A kernel's workspaces are siblings, and `next` is the next one that has a block."""
WORKSPACE = np.dtype(
    [
        (name, np.int64)
        for name in (
            *pack_counts(0, 0, 0),
            *matrix_counts(0),
            *ROUTINES,
            *_INTEGERS,
            *_FOR_LOOPS,
            "batch",
            "batch_size",
        )
    ]
    + [(name, np.float64) for name in ("theta1", "theta2", "rtol", "sampling", "noise", "followed", "spacing")]
    + [(name, np.float64) for name in ("drift", "last_size", "slack", "floor")]
)

MOST_IDLE_FLOATS = 1 << 20
LEAST_MAPPED_FLOATS = 1 << 16
"""Pages of their own are taken only when they are used, and near the thread that does so."""


class Blueprint:
    """Where a struct and the arrays that it points to lie in one piece of memory, so that a new one is quickly made."""

    def __init__(
        self, dtype: Any, shapes: dict[str, tuple[int, ...]], values: dict[str, Any], tables: dict[str, Array]
    ) -> None:
        """`shapes` are of arrays of floats, which start as zeros unless their names start with "out_". Those come last.

        All structs share the `tables`. `values` are those of the other fields.
        """
        self.tables, values = tables, values | {name: address(table) for name, table in tables.items()}
        self.dtype, self.places, self.length = dtype, {}, len(dtype.names)
        for name, shape in shapes.items():
            start = self.length + -self.length % 8
            self.length = start + math.prod(shape)
            self.places[name] = slice(start, self.length), shape
        fields = {name: 8 * place.start for name, (place, _) in self.places.items()} | values
        self.template = np.array([tuple(fields.get(name, 0) for name in dtype.names)], dtype).view(np.int64)
        self.is_offset = np.array([name in shapes for name in dtype.names], dtype=np.int64)
        self._idle: list[Memory] = []

    def take(self) -> Memory:
        """Memory as if it were new. Laying it out takes longer than a short solve, so it is used again."""
        try:
            memory = self._idle.pop()
        except IndexError:
            return Memory(self)
        memory.clear()
        return memory

    def give_back(self, memory: Memory) -> None:
        if not self._idle and self.length < MOST_IDLE_FLOATS:
            self._idle.append(memory)


class Memory:
    def __init__(self, blueprint: Blueprint) -> None:
        floats = aligned_zeros(blueprint.length, 1).reshape(-1)
        self.address, count = address(floats), len(blueprint.template)
        outputs = [place.start for name, (place, _) in blueprint.places.items() if name.startswith("out_")]
        self._header, self._body = floats[:count].view(np.int64), floats[count : min(outputs, default=None)]
        self._first_header = blueprint.template + blueprint.is_offset * self.address
        self.structs = self._header.view(blueprint.dtype)
        self.struct = self.structs[0]
        self.arrays = {name: floats[place].reshape(shape) for name, (place, shape) in blueprint.places.items()}
        self.addresses = {name: self.address + 8 * place.start for name, (place, _) in blueprint.places.items()}
        self._header[:] = self._first_header

    def clear(self) -> None:
        self._header[:] = self._first_header
        self._body.fill(0.0)


def aligned_zeros(count: int, width: int) -> Array:
    """`count` packs, none of which straddles two cache lines."""
    if count * width >= LEAST_MAPPED_FLOATS and hasattr(mmap, "MADV_HUGEPAGE"):
        mapped = mmap.mmap(-1, 8 * count * width + 64, mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):
            mapped.madvise(mmap.MADV_HUGEPAGE)
        return np.frombuffer(mapped, float, count * width).reshape(count, width)
    memory = np.zeros(count * width + 8)
    skip = -address(memory) % 64 // 8
    return memory[skip : skip + count * width].reshape(count, width)


def address(array: Array) -> int:
    return array.ctypes.data
