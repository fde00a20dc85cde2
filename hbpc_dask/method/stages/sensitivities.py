"""How exactly sensitivities are integrated. docs/explanation/method.md has the equations.

A direction's error in unknown i is held below rtol |Sᵢ| + σ atolᵢ. Its *scale* σ is the largest ratio so far of any
|Sᵢ| to the size of that unknown, which is its largest |yᵢ| so far plus atolᵢ / rtol. So no unit of a parameter matters,
and neither does its value. The function uses nothing but arithmetic, so compiled code runs it too.
"""

from __future__ import annotations

from hbpc_dask.method.options import ADAPTIVE_METHOD, HBPC

METHOD = HBPC(order=8, k_max="auto", theta=ADAPTIVE_METHOD.theta, predictor="chained")
"""Its predictor and its correctors share one Newton matrix."""
MOST_LEVELS = 12
"""A part whose corrections have not settled by then is shortened. Measured."""
SETTLED = 0.5
"""A correction of fewer tolerances is the last. Measured."""
FIXED_RTOL, FIXED_SETTLED = 1e-7, 1e-5
"""Along fixed steps, parts are chosen for the first as an `rtol`, and are corrected down to the second's share of it.
Fine steps so give the sensitivities their order, and a stiff start is still resolved. Chosen."""
LEAST_SCALE = 1e-15
"""σ starts as this, over the parameter's size if that is above 1. It spares the steps a pulse's far tail. Chosen."""
ROUNDING, FINEST = 1e-14, 1e-150
"""No tolerance is below the first share of a direction's largest sensitivity, or below the second number."""
SHORTEST, MOST_FORCED = 4.0, 8
"""A part of so many smallest steps is not shortened, and is taken if it is finite: so many times in a row."""
SAFETY, LEAST_GROWTH, MOST_GROWTH = 0.8, 0.125, 4.0
"""These are a step control's usual factors."""


def growth_after(error: float) -> float:
    """How many times as long as a part with this error the next may be."""
    if not error < 1e300:
        return LEAST_GROWTH
    return min(max(SAFETY * max(error, 1e-300) ** (-1 / 8), LEAST_GROWTH), MOST_GROWTH)
