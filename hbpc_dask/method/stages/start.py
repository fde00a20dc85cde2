"""Consistent points of a problem with a mass matrix, and keeping its hidden constraints.

A point's terms are rates of the state, with a mass matrix too: M times its I is the implicit part, and likewise for İ.
A stage gets such terms from its equation. A start has only a state, and gets them from the Newton matrix of a stage
that lasts an *instant*. Its rows are those of M, and those of J for the constraints. It answers

    g₁ = 0,     g₂ = −(the constraints)           with the δY that mends the algebraic unknowns
    g₁ = β İ,   g₂ = M W − I, less those rows     with the δW that gives their rates too
    g₁ = M A − İ, less those rows                 with the δY that corrects A, which becomes the point's İ

The functions use nothing but arithmetic, so Python and compiled code both run them. All constants are chosen.
"""

from __future__ import annotations

from typing import Any

INSTANT = 1e-60
"""The β of such a stage, whose α is 0. No rate of a problem comes near its root."""

MOST_MENDING_ITERATIONS, MOST_DAMPED = 1000, 60
"""Newton's iteration on the constraints takes so many updates, of which so many may be damped. From above, it needs
one for each factor of e by which an exponential is off."""
MOST_CUTS, CUT, WILD_CUT, WILD_GROWTH = 100, 0.5, 1 / 16, 1e4
"""An update is shortened so often: by the first factor, or by the second if the next one's square grew by the last."""
MOST_REFINEMENTS, REFINED = 40, 1e-28
"""A solve for rates is repeated on its residual at most so often, until its square has fallen to this share."""
MOST_MISS = 0.1
"""The constraints determine the algebraic unknowns if the matrix gets back a change of about 1 to within this."""

PROJECTIONS = 2
"""A block's end is moved onto the hidden constraints so often. Each time leaves about the share α ω of the distance,
where ω is the rate at which the constraints turn."""
DRIFT_SHARE = 0.1
"""This share of the way counts among a step's errors. It is large only where a hidden constraint jumps."""


def drift_residuals(hidden: Any, deeper: Any, alpha: Any, beta: Any) -> tuple[Any, Any]:
    """The g₁ and g₂ whose update has these values of a differentiated constraint's earlier forms, once it is filtered.

    If the constraint itself is off by c, at the rate ċ, a stage changes `hidden` by α c − β ċ, and `deeper` by
    α hidden − β c. The filter is one more solve, for M times that update. It puts the algebraic unknowns right, and
    adds α hidden to `deeper` again.
    """
    offset = (2.0 * alpha * hidden - deeper) / beta
    return alpha * offset - hidden, -offset
