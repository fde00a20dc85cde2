"""The memory of a small system's Newton matrices, one in each slot."""

from __future__ import annotations

from hbpc_dask.functions.compiled.state import Pair, Point, Stage, Unrolled
from hbpc_dask.jit.structs import Address, Integers, Packs, Struct
from hbpc_dask.method.point import ROWS


class SmallMatrix(Struct):
    n: int  # The unknowns.
    calls: Unrolled  # They give the Jacobians, and the unrolled factors.
    stage: Stage  # It has α and β.
    factors: Packs  # Those of the unrolled LU.
    jacobians_at_point: Packs  # J, and then ∂İ/∂Y at a fixed W, by rows.
    masses: Packs  # M by rows, if there is a mass matrix.
    rates: Packs  # Then this is the Jacobian of the ODE for M Y.
    seen: Point  # And this has M times a point's Y and F, and in its row I, M times the base.
    column: Pair  # A column of the inverse of an instant's matrix.
    lu: Packs  # The pivoted factors, by rows.
    swaps: Integers  # For each pair of their rows, the slots that exchanged them; for a row and itself, that may.
    long_vector: Packs  # Y and σW, while they are solved for.
    eigenproblem: Address  # LAPACK's flags, values, vectors, matrix and work.
    lapack: Integers  # `DGEEV` of growth/lapack.py.


def pack_counts(n: int) -> dict[str, int]:
    """The length of each array."""
    squares = {"factors": 4, "jacobians_at_point": 2, "lu": 4, "swaps": 4, "masses": 1, "rates": 1}
    counts = {name: count * n * n for name, count in squares.items()}
    return counts | {"long_vector": 2 * n, "seen": ROWS * n, "column": 2 * n, "eigenproblem": 2 * n * n + 6 * n + 4}
