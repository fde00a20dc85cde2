"""How exactly sensitivities are integrated. docs/explanation/method.md has the equations.

A direction's tolerance in unknown i is rtol |Sᵢ| + σ atolᵢ. Its *scale* σ is the largest ratio so far of any |Sᵢ| to
the size of that unknown, which is its largest |yᵢ| so far plus atolᵢ / rtol. So no unit of a parameter matters, nor
does its value. The function uses nothing but arithmetic, so compiled code runs it too.

What is called measured was tuned for work at equal error, on the models of benchmarks/sensitive/ and on states at rest.
"""

from __future__ import annotations

from hbpc_dask.method.options import ADAPTIVE_METHOD, top_level

METHOD = ADAPTIVE_METHOD
"""Its predictor and its correctors share one Newton matrix. More levels than it has would diverge in stiff modes."""
LEVELS = top_level(METHOD) + 1
"""A part has at most so many, as a step of that method has."""
SETTLED = 2.0
"""A correction of fewer tolerances is the last. Measured."""
ALLOWED, ALLOWED_WITH_SWITCHES = 30.0, 3.0
"""A part's estimates may be so many tolerances. They are of lower order, so its errors come to a few. But at a kink of
the right side the sensitivities' rate jumps, and errors are as large as their estimates. Measured."""
DOUBT_SHARE = 0.1
"""In one part, σ is at least this share of what an error of `atol` in the state would make of it. Measured."""
STRETCH = 0.4
"""A step is first tried in so many parts fewer than the control asks for, since one more costs as much as a rejection.
Measured."""
PULSE_ERROR = 100.0
"""A part that may hide a pulse counts as having this error, which halves it."""
FIXED_RTOL, FIXED_SETTLED = 1e-8, 1e-4
"""Along fixed steps, parts are chosen for the first as an `rtol`, and are corrected down to the second's share of it.
Fine steps so give the sensitivities their order, and a stiff start is still resolved. Chosen."""
FIXED_ROUGHNESS, FIXED_TRIES = 0.01, 500
"""Differences take over if the highest term of a fixed step's polynomial is over this share of an unknown, or if the
step takes more parts than this. Chosen."""
LEAST_SCALE = 1e-15
"""σ starts as this, over the parameter's size if that is above 1. It spares the steps a pulse's far tail. Chosen."""
ROUNDING, FINEST = 1e-14, 1e-150
"""No tolerance is below the first share of a direction's largest sensitivity, or below the second number."""
SHORTEST, MOST_FORCED = 4.0, 8
"""A part of so many smallest steps is not shortened, and is taken if it is finite: so many times in a row."""
SAFETY, LEAST_GROWTH, MOST_GROWTH = 0.88, 0.125, 4.0
"""These are a step control's usual factors. The first is measured."""


def growth_after(error: float) -> float:
    """How many times as long as a part with this error the next may be."""
    if not error < 1e300:
        return LEAST_GROWTH
    return min(max(SAFETY * max(error, 1e-300) ** (-1 / 8), LEAST_GROWTH), MOST_GROWTH)
