"""The memory that Python and compiled code share: a record of sizes, options and addresses."""

from __future__ import annotations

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
        "iterations": 2,  # their count, and the share of an error that counts at this level
        "update": n,
        "direction": n,
        "weights": n,
        "guess": n,
        "iterate": n,
        "rests": s * n,
        "base": 5 * n,
        "own_points": 5 * s * n,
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
    "points",
    "predictors",
    "active",
    "infinite",
)
WORKSPACE = np.dtype(
    [(name, np.int64) for name in (*pack_counts(0, 0, 0), *ROUTINES, *_INTEGERS, "batch", "batch_size")]
    + [(name, np.float64) for name in ("theta1", "theta2", "rtol")]
)

TRIANGLES = np.dtype(
    [(name, np.int64) for name in ("n", "copies", "is_complex", "members", "source", "target", "work")]
    + [(side + part, np.int64) for side in ("lower", "upper") for part in ("", "_starts", "_indices")]
    + [("inverse_pivots", np.int64), ("first_weight", np.float64), ("second_weight", np.float64)]
)


def aligned_zeros(count: int, width: int) -> Array:
    """`count` packs, none of which straddles two cache lines."""
    memory = np.zeros(count * width + 8)
    skip = -address(memory) % 64 // 8
    return memory[skip : skip + count * width].reshape(count, width)


def address(array: Array) -> int:
    return array.ctypes.data
