"""What solving in float32 needs: a test of the factors, and care for linear invariants such as a total mass.

If cᵀI = 0, then cᵀJ = 0, and an exact update leaves cᵀg₁ = cᵀg₂ = 0. Factors in float32 miss that by up to 1e-3 of the
update. So the update is put once more, in float64, through the equations that it solves:

    δW ← g₂ + J δY        δY ← g₁ + α δW − β J δW

Now both are right in every such total, whatever c is. Their other errors grow by at most ρJ, which stays far below the
update wherever float32 is used. Those of an iterative solver are too large for that, so Newton's iteration goes on
until its last update is small.
"""

from __future__ import annotations

from hbpc_dask.functions.compiled.state import USE_DOUBLE, Pair
from hbpc_dask.jit.language.basics import inline, jit
from hbpc_dask.jit.language.machine import elements_of
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.jit.structs import Floats
from hbpc_dask.jit.threads.loops import shared
from hbpc_dask.linalg.drift import entries_of, leftover
from hbpc_dask.linalg.interface import Algebra, Matrix
from hbpc_dask.linalg.solving import largest_of
from hbpc_dask.method import newton_tuning as tuning

MOST_LAST_UPDATE = 1e-5
"""Output's guess is far off, and its last update may be this share of the state. Measured."""
MOST_STIFF_UPDATE = 1e-3
"""Where rounding grows with ρJ, the last update times that may be this share of the state. Measured."""


@inline
def request(m: Matrix, code: int) -> None:
    """Ask Python to change the linear algebra once the engine has paused."""
    if not m.for_output:
        m.calls.routines.request = max(m.calls.routines.request, code)


@inline
def check_stiffness(m: Matrix) -> None:
    if m.algebra.is_single and m.inverse.stiffness > tuning.MOST_STIFFNESS_IN_SINGLE:
        request(m, USE_DOUBLE)


@inline
def try_factors(m: Matrix) -> None:
    """Try new ones on a known solution. Their error grows with ρJ, and more if J is far from normal."""
    algebra, y = m.algebra, m.point.Y
    if algebra.is_single and m.solver.is_direct and m.inverse.stiffness > algebra.tried_stiffness and not m.for_output:
        algebra.tried_stiffness = tuning.RETRY_GROWTH * m.inverse.stiffness
        if largest_of(m, leftover(m, y)) > tuning.MOST_ERROR_IN_SINGLE * largest_of(m, y):
            request(m, USE_DOUBLE)


@inline
def is_mild(m: Matrix) -> bool:
    """Whether the steps are adaptive and ρJ is moderate, as float32 needs too."""
    return m.algebra.is_single


@inline
def is_easy(m: Matrix) -> bool:
    """Whether the matrix is constant as well."""
    return m.algebra.is_single and m.algebra.is_constant


@inline
def restores_totals(m: Matrix) -> bool:
    """Whether a guess may change the linear invariants."""
    return not m.solver or m.solver.keeps_totals


@inline
def may_be_last(m: Matrix, size: float, rtol: float) -> bool:
    """Whether an update of so many tolerances leaves little enough rounding."""
    if not m.algebra.is_single:
        return True
    if not size * tuning.SINGLE_ROUNDING <= 1:
        return False
    if m.solver.is_direct or not m.makes_totals:
        return True
    share, stiffness = size * rtol, m.inverse.stiffness if m.solver.rounding_grows else 0.0
    return not (share * stiffness > MOST_STIFF_UPDATE or (m.for_output and share > MOST_LAST_UPDATE))


@jit
def keep_totals(m: Matrix, g: Pair, update: Pair) -> None:
    """Mend the `update` that was solved for from the residuals g."""
    algebra = m.algebra
    if algebra.is_single and m.makes_totals and m.solver.is_direct:
        _copy_pairs(m, m.unknowns, m.unknowns, update)
        pairs = algebra.row_figures
        for i in range(m.unknowns, algebra.rows):  # An auxiliary unknown depends only on earlier ones.
            pairs[2 * i], pairs[2 * i + 1] = _products(algebra, entries_of(algebra, m.inverse), i)
        _substitute(m, m.unknowns, m.unknowns, g, update)


@shared
def _copy_pairs(m: Matrix, update: Pair, first: int, end: int) -> None:
    """Put each unknown's δY and δW side by side in `row_figures`."""
    pairs = m.algebra.row_figures
    for i in range(first, end):
        pairs[2 * i], pairs[2 * i + 1] = elements_of(update.Y)[i], elements_of(update.W)[i]


@inline
def _products(algebra: Algebra, entries: Floats, i: int) -> tuple[float, float]:
    """Row i of J δY and of J δW."""
    starts, columns, pairs = algebra.starts, algebra.columns, algebra.row_figures
    of_state = of_term = 0.0
    for k in range(starts[i], starts[i + 1]):
        of_state += entries[k] * pairs[2 * columns[k]]
        of_term += entries[k] * pairs[2 * columns[k] + 1]
    return of_state, of_term


@shared
def _substitute(m: Matrix, g: Pair, update: Pair, first: int, end: int) -> None:
    entries, alpha, beta = entries_of(m.algebra, m.inverse), slot_of(m.stage.alpha, 0), slot_of(m.stage.beta, 0)
    for i in range(first, end):
        of_state, of_term = _products(m.algebra, entries, i)
        change = elements_of(g.W)[i] + of_state
        elements_of(update.W)[i] = change
        elements_of(update.Y)[i] = elements_of(g.Y)[i] + alpha * change - beta * of_term
