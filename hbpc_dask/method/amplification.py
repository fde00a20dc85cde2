"""How one step magnifies a solution of y' = λy, taken implicitly."""

from __future__ import annotations

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask.method.coupling import Coupling
from hbpc_dask.method.tableau import tableau


def spectral_radius(z: Array, order: int, k_max: int, coupling: Coupling, theta: tuple[float, float]) -> Array:
    """R at each z = hλ: the spectral radius of the map from every level's last stage to the next step's."""
    c, B1, B2 = tableau(order)
    z = np.asarray(z, dtype=complex)[..., None]
    unit = np.eye(k_max + 1)
    # A stage is held as its coefficients on the levels' last stages of the step before.
    stages = [unit[coupling.source(0, k_max)] / (1 - x * z + (x * z) ** 2 / 2) for x in c]
    ends = [stages[-1]]
    implicit = theta[0] * z - theta[1] * z**2 / 2
    for level in range(1, k_max + 1):
        base = unit[coupling.source(level, k_max)]
        below, stages = stages, [base, *stages[1:]]
        nodes = stages if coupling.gauss_seidel else below
        for l in range(1, len(c)):
            quadrature = sum((z * B1[l, j] + z**2 * B2[l, j]) * nodes[j] for j in range(len(c)))
            stages[l] = (base - implicit * below[l] + quadrature) / (1 - implicit)
        ends.append(stages[-1])
    return np.abs(np.linalg.eigvals(np.stack(ends, axis=-2))).max(axis=-1)
