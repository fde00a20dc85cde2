"""The algebra of a stage equation, for the i-th pack of its rows. Every compiled Newton iteration is made of these.

The unknowns are Y and W, the value of I, as docs/explanation/method.md explains:

    g₁ = M (Y − base − α W − rest) + β İ(Y, W)        g₂ = M W − I(Y)

With a mass matrix, `residual` and `apply_update` are given terms of zero, and `add_terms` follows the product with M.
"""

from __future__ import annotations

from hbpc_dask.engine.state import Workspace
from hbpc_dask.functions.compiled.state import Pair, Point
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.packs import larger, spread, where
from hbpc_dask.jit.structs import Pack, Packs, Slots
from hbpc_dask.linalg.shifts import reach


@inline
def residual(
    point: Point, terms: Point, base: Packs, rest: Packs, alpha: Pack, beta: Pack, i: int
) -> tuple[Pack, Pack]:
    """g₁ and g₂. `terms` has I(Y) and İ(Y, W)."""
    of_state = (point.Y[i] - base[i]) + (beta * terms.I_dot[i] - alpha * point.I[i] - rest[i])
    return of_state, point.I[i] - terms.I[i]


@inline
def add_terms(g: Pair, terms: Point, beta: Pack, i: int) -> None:
    g.Y[i] += beta * terms.I_dot[i]
    g.W[i] -= terms.I[i]


@inline
def apply_update(
    point: Point, terms: Point, g: Pair, update: Pair, alpha: Pack, inverse_beta: Pack, slots: Slots, i: int
) -> None:
    """Take the update, and give İ the value that then satisfies the equation."""
    of_state, of_term = update.Y[i], update.W[i]
    dot = terms.I_dot[i] - (g.Y[i] - of_state + alpha * of_term) * inverse_beta
    point.Y[i] = where(slots, point.Y[i] - of_state, point.Y[i])
    point.I[i] = where(slots, point.I[i] - of_term, point.I[i])
    point.I_dot[i] = where(slots, dot, point.I_dot[i])


@inline
def weight(y: Pack, base: Pack, rtol: float, atol: Pack) -> Pack:
    """The inverse of the error that a component may keep."""
    return 1.0 / (atol + rtol * larger(abs(y), abs(base)))


@inline
def weighted_square(of_state: Pack, of_term: Pack, weight: Pack, sigma: Pack) -> Pack:
    """That of an update, in tolerances."""
    first, second = weight * of_state, weight * (sigma * of_term)
    return first * first + second * second


@inline
def largest_state(w: Workspace) -> Pack:
    y, largest = w.point.Y, spread(0.0)
    for i in range(w.n):
        largest = larger(largest, abs(y[i]))
    return largest


@jit
def is_rounding(w: Workspace, largest: Pack, noise: float) -> Slots:
    """Where the update is only rounding. That of the `largest` component can reach all, but must stay negligible."""
    y, update, negligible, sigma, slots = w.point.Y, w.update, w.negligible, reach(w.stage), -1
    for i in range(w.n):
        change = abs(update.Y[i]) + abs(sigma * update.W[i])
        slots &= (change <= noise * largest) & (change <= noise * abs(y[i]) + negligible[i])
    return slots
