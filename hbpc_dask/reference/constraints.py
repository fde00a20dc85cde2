"""Moving the end of a DAE's block onto its hidden constraints, as method/stages/start.py describes."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.in_python.newton_matrix import NewtonMatrix
from hbpc_dask.method.stages import start


def project(terms: Terms, matrix: NewtonMatrix, t: float, y: Array, alpha: float, beta: float) -> Array:
    """Overwrite y, and return M times its first move. The terms of its point stay."""
    inverse, moves = matrix.inverse(alpha, beta), []
    for _ in range(start.PROJECTIONS):
        hidden, deeper = terms.hidden(t, y)
        update = inverse(np.array(start.drift_residuals(hidden, deeper, alpha, beta)))[0]
        moves.append(inverse(np.array([terms.times_mass(update), np.zeros_like(y)]))[0])
        y -= moves[-1]
    return terms.times_mass(moves[0])
