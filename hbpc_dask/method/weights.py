"""The weights θ of the corrector, and tuned ones that make it converge faster on stiff problems."""

from __future__ import annotations

import functools

import numpy as np

from hbpc_dask.method.amplification import spectral_radius
from hbpc_dask.method.coupling import COUPLINGS

TUNED = {4: (1 / 2, 1 / 6), 6: (0.283, 0.0528), 8: (0.395, 0.0375)}

LARGEST_CHECKED_K_MAX = 127
"""The stability check costs k_max³."""


def corrector_coefficients(theta: tuple[float, float], h: float) -> tuple[float, float]:
    """α and β of a corrector's stage equation."""
    return theta[0] * h, theta[1] * h * h / 2


@functools.cache
def tuned_weights(order: int, k_max: int, coupling: str, predictor: str = "taylor") -> tuple[float, float]:
    """The tuned weights of `order`, if they keep this very method stable within 45° of the negative axis."""
    advice = "Use theta=(1, 1), or give a pair of your own."
    if order not in TUNED:
        raise ValueError(f"theta='tuned' has weights for order 4, 6 and 8, not for {order}. {advice}")
    if k_max > LARGEST_CHECKED_K_MAX:
        raise ValueError(f"theta='tuned' is not known to be stable past k_max={LARGEST_CHECKED_K_MAX}. {advice}")
    z = -np.outer(np.exp(1j * np.radians([0, 45])), np.append(np.geomspace(0.5, 1e3, 24), [1e4, 1e6]))
    if spectral_radius(z, order, k_max, COUPLINGS[coupling], TUNED[order], predictor).max() > 1 + 1e-6:
        raise ValueError(
            f"theta='tuned' is unstable with order={order}, k_max={k_max} and coupling={coupling!r}. {advice}"
        )
    return TUNED[order]
