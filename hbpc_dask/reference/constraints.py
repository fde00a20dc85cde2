"""What the end of a DAE's block is checked for, and moved onto."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.terms import Terms
from hbpc_dask.method.point import Y
from hbpc_dask.method.stages import roots, start
from hbpc_dask.method.stages.protocol import Interval


def project(terms: Terms, inverse: Solve, t: float, y: Array, alpha: float, beta: float) -> Array:
    """Move y onto the hidden constraints, as method/stages/start.py describes. Return M times its first move."""
    moves = []
    for _ in range(start.PROJECTIONS):
        hidden, deeper = terms.hidden(t, y)
        update = inverse(np.array(start.drift_residuals(hidden, deeper, alpha, beta)))[0]
        moves.append(inverse(np.array([terms.times_mass(update), np.zeros_like(y)]))[0])
        y -= moves[-1]
    return terms.times_mass(moves[0])


def has_flipped(terms: Terms, inverse: Solve, step: Interval, points: Array) -> bool:
    """Return whether the block flips the constraints' Jacobian, as method/stages/roots.py explains."""
    mass, part = terms.mass, terms.implicit
    assert part is not None
    error, ratios = mass.free, np.zeros_like(mass.free)
    for _ in range(roots.FLIP_POWERS):
        ends = zip((step.first, step.last), points[[0, -1], Y], strict=True)
        before, after = (part.jacobian_product(t, y, None, error) for t, y in ends)
        update = inverse(np.array([np.zeros_like(error), np.where(mass.is_differential, 0.0, before - after)]))[0]
        earlier, ratios = ratios, np.where(mass.free, update / error, 0.0)
        if roots.shows_flip(ratios, earlier).any():
            return True
        if not (np.abs(ratios) > 1).any():
            break
        error = update
    return False


def has_passed_pole(terms: Terms, step: Interval, points: Array) -> bool:
    """Return whether algebraic unknowns have passed a pole at zero, as method/stages/roots.py explains."""
    first, last = points[[0, -1], Y]
    if not (crosses := (terms.mass.free != 0) & (first * last < 0)).any():
        return False
    assert terms.implicit is not None
    values = terms.implicit.f.tentatively(step.last, np.where(crosses, 0.0, last))
    return bool(np.isinf(values[terms.mass.real_constraints]).any())
