"""Solving M v = F in a program, by substitution with M's sparse factors.

An explicit part needs that, as in any explicit method. So does differentiating a constraint.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.mass.matrix import Mass
from hbpc_dask.tracing.program import ID, ZERO, as_operand


def velocity_ids(
    mass: Mass, forces: Array, first: int, numbers: Callable[[Array], Array]
) -> tuple[Array, list[tuple[object, ...]]]:
    """The ids of the v that is 0 in the algebraic unknowns, and the operations for it, whose ids begin at `first`.

    `forces` are the ids of the real F, and `numbers` gives ids to some values.
    """
    ids, operations = np.where(mass.is_differential, forces, ZERO), list[tuple[object, ...]]()
    if mass.is_diagonal:
        return ids, operations
    lu, size = mass.factors, len(ids)
    ids = ids[np.argsort(lu.perm_r)]
    for triangle in (lu.L, lu.U[::-1, ::-1]):
        diagonal = sparse.diags_array(1 / triangle.diagonal())
        terms = sparse.csr_array(sparse.hstack([diagonal, -(diagonal @ sparse.tril(triangle, -1))]))
        own = first + np.arange(size)
        operands = as_operand(numbers(terms.data)), as_operand(np.append(ids, own)[terms.indices])
        operations.append(("sum", size, *operands, terms.indptr.astype(ID).tobytes()))
        ids, first = own[::-1], first + size
    return ids[lu.perm_c], operations
