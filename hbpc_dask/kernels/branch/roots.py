"""Which root of a stage equation is the right one, and how to reach it from afar.

A stiff stage equation has a root near each rest point of the fast modes, and near each state where their Jacobian
vanishes. The right one is the end of the curve of roots of

    Y − s α I(Y) + s² β İ(Y) = base + s² rest

that starts at Y = base for the *share* s = 0, and ends at s = 1. An iteration whose updates shrink stays near its
guess. One that *wanders* may end at any root. A fixed step then follows the curve, which is called continuation.

The functions use nothing but arithmetic, so Python and compiled code both run them. All constants are chosen.
"""

from __future__ import annotations

import math

LEAST_MOVE = 1e-3
"""An iteration that changes the state by a smaller share of itself does not wander."""
LEAST_SIZE = 1e-6
"""Fixed steps have no `atol`. There a component counts as at least this share of the largest."""

FIRST_SHARE, LEAST_SHARE = 1 / 64, 1e-30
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
    return share < max(reached * least_ratio, LEAST_SHARE)
