"""A split problem as one that is all implicit. Explicit steps cannot grow, and at their limit they never rest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from hbpc_dask.api.prepare import checked_problem
from hbpc_dask.core.checks import Array
from hbpc_dask.core.problem import Problem, altered, as_written
from hbpc_dask.functions.flattening import OfFlatState

OF_ONE_PART = dict.fromkeys(("explicit", "implicit_dot", "explicit_dot", "jac", "jac_sparsity", "linear_solver"))


def unsplit(problem: Problem) -> Problem:
    """The problem's own solver for its implicit part becomes the preconditioner of the whole."""
    problem = as_written(checked_problem(problem))
    whole = _Whole(problem) if problem.implicit else problem.explicit
    preconditioner = problem.preconditioner or problem.linear_solver
    return checked_problem(altered(problem, **OF_ONE_PART, implicit=whole, preconditioner=preconditioner))


class _Whole(OfFlatState):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.implicit, "implicit", problem.y0.shape)
        self.others: tuple[Any, ...] = (problem.explicit,)

    def __call__(self, t: Any, y: Array, *rest: Any) -> Any:
        """Each part may write into its argument, or reuse its output."""
        parts = (self.function, *self.others)
        implicit, explicit = (self.as_array(part(t, y.copy(), *rest)).flatten() for part in parts)
        return implicit + explicit

    def stand_in(self, translate: Callable[[Any], Any]) -> OfFlatState:
        twin = super().stand_in(translate)
        vars(twin).update(others=tuple(map(translate, self.others)))
        return twin
