"""What can be wrong with a DAE, in words that name its equations and unknowns."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from scipy import sparse

from hbpc_dask.api.dae.matching import overdetermined
from hbpc_dask.api.dae.reduction import DEPENDENT, Surplus
from hbpc_dask.api.dae.slopes import Slopes
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem, fields_of, mass_of
from hbpc_dask.functions.mass.hidden import named_equations, of_states
from hbpc_dask.method.options import HBPC, CoupledStep, PaperNewton

SOLVED = 1e-7
"""A constraint holds if it is below this share of its terms."""
STANDS_OUT = 1e-3
"""A message names what has this share of the worst."""
MOST_DECOMPOSED = 500
"""Up to so many constraints, those that follow from others are found by their singular values."""


def equations(problem: Problem, constraints: Array) -> str:
    """The names of some constraints, which are counted among the real ones."""
    return named_equations(problem, mass_of(problem).real_constraints[constraints])


def _unknowns(problem: Problem, places: Array) -> str:
    return fields_of(problem).unknowns(of_states(problem, places))


def check_solvable(problem: Problem, method: HBPC) -> None:
    """Refuse what no function's values could mend."""
    if problem.implicit is None:
        unknowns = _unknowns(problem, mass_of(problem).real_constraints)
        raise refusal(
            ValueError(f"mass is singular, and nothing determines {unknowns}: constraints belong in implicit")
        )
    if isinstance(method.newton, PaperNewton):
        raise refusal(ValueError("mass is singular, and Newton.paper() has no form for constraints. Leave newton out."))
    if not method.theta[1] and not isinstance(method, CoupledStep):
        raise refusal(ValueError("mass is singular, so the second of theta must not be 0: it keeps the constraints"))


def check_determined(slopes: Slopes) -> None:
    """Refuse a system in which some equations have too few unknowns between them, and so leave others undetermined."""
    problem, jacobians = slopes.problem, [abs(slopes.jacobian(*sample)) for sample in slopes.samples()]
    size = slopes.mass.real.shape[0]
    links = sum(jacobians, sparse.block_diag([abs(slopes.mass.real), sparse.eye_array(jacobians[0].shape[0] - size)]))
    (rows, columns), (free, _) = overdetermined(links), overdetermined(links.T)
    if rows.size:
        columns, free = columns[columns < size], free[free < size]
        seen = f"only {_unknowns(problem, columns)}" if columns.size else "no unknown"
        crowded = f"there is {seen} in {named_equations(problem, rows[rows < size])}"
        lacking = f"too few equations are left for {_unknowns(problem, free)}"
        raise refusal(ValueError(f"The equations determine too much and too little: {crowded}, and {lacking}."))


def check_independent(slopes: Slopes, surplus: Surplus) -> None:
    """Refuse a surplus constraint whose slopes by all unknowns follow from those of others. It has no hidden one."""
    problem, weights = slopes.problem, sparse.csr_array(surplus.weights.T)
    is_redundant = np.full(surplus.places.size, surplus.is_constant)
    for t, y in slopes.samples() if surplus.is_constant else ():
        rows = slopes.jacobian(t, y)[slopes.mass.real_constraints]
        is_redundant &= abs(weights @ rows).sum(axis=1) < DEPENDENT * (abs(weights) @ abs(rows)).sum(axis=1)
    if is_redundant.any():
        rows = surplus.weights[:, np.flatnonzero(is_redundant)].nonzero()[0]
        raise refusal(
            ValueError(
                f"The equations determine too little: one of {equations(problem, rows)} follows from the others, or "
                "contradicts them. If a level is left free, as of a pressure or a potential, let one equation fix it."
            )
        )


def not_traced(problem: Problem, surplus: Array, why: str) -> Exception:
    which = f": no algebraic unknown is left for {equations(problem, surplus)}" if surplus.size else ""
    why = 'backend="numpy" never traces' if why == "asked for" else why
    return refusal(
        ValueError(
            f"The index is above 1{which}. Constraints are differentiated only in a traced function, but this one is "
            f"not ({why}). Have it traced, or differentiate them yourself."
        )
    )


def index_too_high(problem: Problem, surplus: Array) -> Exception:
    return refusal(
        ValueError(
            f"Even when it is differentiated twice, no algebraic unknown is left for {equations(problem, surplus)}. "
            "The index is above 3, or the equations determine too little, as when one follows from the others."
        )
    )


def index_may_change(problem: Problem, surplus: Array) -> Exception:
    return refusal(
        ValueError(
            f"The index may change on the way: only past a switch is there an algebraic unknown for "
            f"{equations(problem, surplus)}. Stop at that switch with an event, and go on with a problem of its own."
        )
    )


@np.errstate(all="ignore")
def why_inconsistent(slopes: Slopes, t: float, y: Array) -> str:
    """Why no consistent point was found at t. The last state that was tried is y."""
    problem, values, block = slopes.problem, slopes.values(t, y), slopes.block(t, y)
    misses = np.where(np.isfinite(values), np.abs(values), np.inf)
    if block is not None:
        whole = abs(slopes.jacobian(t, y)[slopes.mass.real_constraints][:, : y.size])
        terms = whole @ np.abs(y)
        steps = misses / (abs(block) @ (np.abs(y[slopes.mass.real_constraints]) + 1))
        rows, columns = _dependent(block, whole.sum(axis=1) + abs(block).sum(axis=1))
        if not (misses > SOLVED * terms).any() or _holds_nowhere(slopes, t, rows):
            return (
                f"the index changes at t={t:.6g}, where the constraints no longer determine "
                f"{_unknowns(problem, slopes.mass.real_constraints[columns])} by {equations(problem, rows)}."
            )
        misses = np.where(misses > SOLVED * terms, steps, 0.0)
    unsolved = np.flatnonzero(~(misses < STANDS_OUT * misses.max()))
    return f"no solution of the constraints was found at t={t:.6g}, for {equations(problem, unsolved)}."


def _holds_nowhere(slopes: Slopes, t: float, rows: Array) -> bool:
    """Whether these constraints have no algebraic unknown at this time, in any state."""
    return all(not slopes.block(t, y)[rows].data.any() for _, y in slopes.samples())


def _dependent(block: Any, sizes: Array) -> tuple[Array, Array]:
    """The rows that come nearest to following from each other, and the columns that they leave undetermined.

    Each row is measured against the size of all slopes of its constraint.
    """
    rows, columns = overdetermined(block)[0], overdetermined(block.T)[0]
    if rows.size:
        return rows, columns
    if block.shape[0] <= MOST_DECOMPOSED:
        with contextlib.suppress(np.linalg.LinAlgError):
            left, values, right = np.linalg.svd(block.toarray() / sizes[:, None])
            is_least = values <= 2 * values[-1]
            return _largest(np.abs(left[:, is_least]).max(axis=1)), _largest(np.abs(right[is_least]).max(axis=0))
    return np.arange(block.shape[0]), np.arange(block.shape[0])


def _largest(vector: Array) -> Array:
    return np.flatnonzero(vector > STANDS_OUT * vector.max())
