"""Which growing modes a step would damp.

A step treats a mode with a large |hλ| as stiff, and damps it whatever the sign of λ. The error estimate is filtered in
the same way, so it does not notice. Past a loss of stability, long steps would thus stay on the unstable branch.

A *rate* here is an eigenvalue λ of the implicit part's Jacobian times τ = h / `followed_up_to`. The functions use
nothing but arithmetic, so Python and compiled code both run them.
"""

from __future__ import annotations

import math
from typing import Any

POLE_SHARE = 0.35
"""A step follows exp(hλ) up to this share of the way to its corrector's nearest pole. The default adaptive method is
within 1e-4 there, and far off at half of the way."""
MOST_FOLLOWED = 3.0
"""The largest |hλ| that any method is trusted to follow. Chosen as about the default adaptive method's."""
LEAST_WITH_FIXED_STEPS = 4.0
"""Fixed steps get a warning only from this |hλ| on, where no method is accurate. Chosen."""
LEAST_GROWTH = 1e-3
"""An oscillation grows if Re λ is this share of |λ|. A Jacobian that changes has such real parts even where nothing
grows, and following them would take a step for each period. Chosen."""
RATE_ROUNDING = 1e-14
"""Each computed rate may be off by this share of the largest."""
DAMPING_ERROR = 1e3
"""The error, in tolerances, that stands for a step which damps a growing mode. The next try is a quarter as long."""

LEAST_MOTION = 1e-12
"""A state that changes by less than this share of itself moves by rounding alone."""
LEAST_SHARE = 1e-10
"""A smaller share of a step's motion may be what Newton's iteration and float32 leave of a symmetry."""


def followed_up_to(theta: tuple[float, float], is_adaptive: bool) -> float:
    """The largest |hλ| of a growing mode that a step may have. The poles are the roots of 1 − θ₁z + θ₂z²/2."""
    if not is_adaptive:
        return LEAST_WITH_FIXED_STEPS
    half, product = theta[0] / 2, theta[1] / 2
    inverse_pole = max(half + math.sqrt(max(half * half - product, 0.0)), math.sqrt(product))
    return POLE_SHARE / max(inverse_pole, POLE_SHARE / MOST_FOLLOWED)


def outgrows(real: Any, modulus: Any, doubt: Any) -> Any:
    """Whether a mode grows, and too fast for the step. Its rate has this real part and modulus, within `doubt`."""
    return (modulus - doubt > 1.0) & (real - doubt > LEAST_GROWTH * modulus)


def motion_noise(size: Any, motion: Any, newton_rtol: float) -> Any:
    """How much of a component's `motion` within a step need not be the solution's. Both arguments are magnitudes."""
    return LEAST_MOTION * size + min(newton_rtol, LEAST_SHARE) * motion
