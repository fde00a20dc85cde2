"""Sizes of system at which the solver changes its method, in real unknowns; and sampling down to a size."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array

MOST_UNROLLED = 32
"""The largest system that becomes straight-line code, which LLVM takes ever longer to compile."""

MOST_IN_SLOTS = 256
"""The same for an ensemble's members, which share that wait. At this size it is some seconds, and slots are still three
times as quick as a `solve` for each."""

MOST_WITH_MATRICES_BY_LEVEL = 32
"""Up to here each level can afford its own Newton matrices, where functions are called back. A block then does not
depend on which levels share its worker, which adaptive steps would magnify."""

MOST_CHECKED_ONE_BY_ONE = 32
"""Up to here each component's derivative must agree with its difference quotient by itself. Among more, some are near
zero by chance, so they may also be off by what is typical of the others."""

MOST_WITH_ALL_EIGENVALUES = 100
"""Up to here a Jacobian that may have a growing mode gets all its eigenvalues. Beyond, Arnoldi's method is quicker."""

MOST_DENSE = 1000
"""Past this, a Jacobian of which nothing is known is not stored, and Krylov iteration takes the place of factors. Its
differences would cost a call for each unknown, and its factors grow with the cube."""

LEAST_FOR_BLAS_THREADS = 1000
"""From here on a dense factorisation takes long enough to repay waking BLAS's threads."""

MOST_DENSE_IN_PANELS = 256
"""A larger dense Jacobian of a function that is called back goes to LAPACK, which pivots and is no slower there."""

LEAST_FOR_CHEBYSHEV = 256
"""Smaller systems are factorised so quickly that iteration would not repay its compilation."""

LEAST_FOR_A_THREAD = 4000
"""A thread with fewer unknowns spends more on meeting the others than it saves."""

LEAST_CONDENSED = 2000
"""From here on, the bytes of a block that travels cost more than condensing it."""

LEAST_SURELY_PARALLEL = 20_000
"""From here on a block is long beyond doubt, so ``grain="auto"`` does not time it, which would cost factorisations."""


def evenly(count: int, most: int) -> Array:
    """At most so many of `count` indices, evenly spread from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def between(values: Array, places: Array) -> Array:
    """Linear interpolation along the last axis, at fractional indices."""
    before, share = places.astype(int), places % 1
    return (1 - share) * values[..., before] + share * values[..., np.minimum(before + 1, values.shape[-1] - 1)]
