"""Which root of a stage equation is the right one, and how to reach it from afar.

A stiff stage equation has a root near each rest point of the fast modes, and near each state where their Jacobian
vanishes. The right one is the end of the curve of roots of

    Y − s α I(Y) + s² β İ(Y) = base + s² rest

that starts at Y = base for the *share* s = 0, and ends at s = 1. An iteration whose updates shrink stays near its
guess. One that *wanders* may end at any root. A fixed step then follows the curve, which is called continuation.

Between two stages, an adaptive step can also pass a bifurcation whole, and find a stable root of another branch. The
filtered error estimate is blind to that. But the stages' values and slopes then fit no smooth curve: the *defect*,
which is the top coefficient of their polynomial, makes some components *rough*. And the stiffness of those varies.

Constraints have several roots too, and any of them gives a stage without an error. So a step must also follow the
algebraic unknowns smoothly. And it must not *flip* the constraints' Jacobian B by those unknowns: if B₁⁻¹ B₀ has a
negative eigenvalue for the step's two ends, it has changed its root or passed a point where the index is not 1.

A root beyond a *pole* passes both tests, as does a negative h in 0 = c + h − K / h for a tiny K. So where algebraic
unknowns change their signs within a step, the constraints must not be infinite with those unknowns at zero.

The functions use nothing but arithmetic, so Python and compiled code both run them. All constants are chosen.
"""

from __future__ import annotations

import math
from typing import Any

LEAST_MOVE = 1e-3
"""An iteration that changes the state by a smaller share of itself does not wander."""
LEAST_SIZE = 1e-6
"""Fixed steps have no `atol`. There a component counts as at least this share of the largest."""

FIRST_SHARE, SMALLEST_SHARE = 1 / 64, 1e-30
"""The first share is tried, then its square, and so on, until one is solved."""
MOST_RATIO, LEAST_RATIO = 16.0, 1.001
"""Of a share to the last one that was solved."""
MOST_TRIES = 300


def next_share(reached: float, share: float, is_solved: bool) -> float:
    """The share to try after this one, which was tried from the root at `reached`."""
    if not reached:
        return min(share * MOST_RATIO, 1.0) if is_solved else share * FIRST_SHARE
    ratio = share / reached
    return min(share * min(ratio * math.sqrt(ratio), MOST_RATIO), 1.0) if is_solved else reached * math.sqrt(ratio)


def is_stuck(reached: float, share: float, least_ratio: float) -> bool:
    """Whether a share that follows a failure is no longer worth trying."""
    return share < max(reached * least_ratio, SMALLEST_SHARE)


ROUGH_SHARE, ROUGH_TOLERANCES = 1e-3, 300.0
"""A component is rough if its defect exceeds this share of its motion, and so many of Newton's tolerances."""
MOST_RATE_RATIO = 3.0
"""Across a pitchfork, the stages' rates differ by a factor of 4 or more."""
SEEN_STIFFNESS, HIDING_STIFFNESS, LARGE_DEFECT = 10.0, 500.0, 50.0
"""The error test sees a defect below the first rate. Up to the second it misses so little that only a defect of so many
limits counts, in the root mean square. Fronts of nonlinear diffusion have smaller ones."""


def roughness_limit(motion: Any, size: Any, newton_rtol: float, newton_atol: Any) -> Any:
    """The largest defect of a smooth component with this `size`, which has this `motion` within the step."""
    return ROUGH_SHARE * motion + ROUGH_TOLERANCES * (newton_rtol * size + newton_atol)


def may_have_changed_branch(size: Any, least: Any, most: Any) -> Any:
    """From three squares: of the rough defects v in limits, and of the extreme rates h ‖J v‖ / ‖v‖ at the stages."""
    is_large = size > LARGE_DEFECT * LARGE_DEFECT
    is_hidden = (most > HIDING_STIFFNESS * HIDING_STIFFNESS) | (most > SEEN_STIFFNESS * SEEN_STIFFNESS) & is_large
    return is_hidden & (most > MOST_RATE_RATIO * MOST_RATE_RATIO * least)


ALGEBRAIC_ROUGH_SHARE, ALGEBRAIC_ROUGH_TOLERANCES, SHORT_WAY = 0.01, 10.0, 1e-3
"""An algebraic unknown is rough if its defect exceeds the first share of its motion, and so many of the steps'
tolerances. It may be so, as at a jump, if its rates move it by less than the last share of itself."""
FLIP_POWERS, FLIP_AGREEMENT = 4, 0.25
"""A flip is looked for in so many powers, of which two in a row must give the same ratio to within this share."""


def may_have_hopped(defect: Any, motion: Any, way: Any, size: Any, tolerance: Any) -> Any:
    """Whether an algebraic unknown may have gone over to another root. Its rates alone would move it by `way`."""
    is_rough = abs(defect) > ALGEBRAIC_ROUGH_SHARE * motion + ALGEBRAIC_ROUGH_TOLERANCES * tolerance
    return is_rough & (way > SHORT_WAY * size + tolerance)


def shows_flip(ratio: Any, before: Any) -> Any:
    """Whether two ratios of a power iteration on 1 − B₁⁻¹ B₀ show an eigenvalue above 1."""
    return (ratio > 1.0) & (before > 1.0) & (abs(ratio - before) < FLIP_AGREEMENT * ratio)
