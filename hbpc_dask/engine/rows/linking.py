"""Linking a large problem to the engine: where its routines are, and the linear algebra that follows from that."""

from __future__ import annotations

import functools
from collections.abc import Callable

from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.blas import blas_threads
from hbpc_dask.core.problem import Mass, Problem, altered, mass_of, solves_in_python
from hbpc_dask.engine.rows.state import GrowthWatch
from hbpc_dask.functions.compiled.called import CalledTerms
from hbpc_dask.functions.compiled.linking import looped_routine
from hbpc_dask.functions.compiled.state import PACK, PAUSE, Routines
from hbpc_dask.functions.jacobian import Jacobian
from hbpc_dask.functions.terms import Terms
from hbpc_dask.jit.callbacks import Failures, Views, callback
from hbpc_dask.jit.memory import aligned_zeros
from hbpc_dask.jit.structs import address
from hbpc_dask.linalg.growth.spectrum import Growth
from hbpc_dask.linalg.in_python.jacobians import CalledJacobian
from hbpc_dask.linalg.in_python.newton_matrix import LinearAlgebra
from hbpc_dask.linalg.interface import UNSCREENED
from hbpc_dask.linalg.linear_part import stiff_linear_part
from hbpc_dask.linalg.select import Selection
from hbpc_dask.method.control import LONGEST_SPAN
from hbpc_dask.method.newton_tuning import ROUNDING
from hbpc_dask.method.point import ROWS
from hbpc_dask.method.stages.protocol import Accuracy, as_real
from hbpc_dask.tracing.looped import Looped, looped_sides
from hbpc_dask.tracing.program import HIDDEN, Trace

TERMS = ("implicit", "implicit_changes", "explicit", "explicit_changes")


class Linked:
    """Each routine is the trace's loops, or else Python. It keeps their memory alive."""

    def __init__(self, problem: Problem, accuracy: Accuracy, breakpoints: Array, trace: Trace | None, n: int) -> None:
        self._problem, self._size, self._trace = problem, accuracy.atol.size, trace
        self.routines = routines = Routines(velocity=aligned_zeros(n, PACK), scratch=aligned_zeros(n, PACK))
        routines.noise = ROUNDING
        pause = functools.partial(Routines.from_address(address(routines)).ask_for, PAUSE)  # It makes no cycle.
        self.failures = Failures(pause)
        self.called_terms: CalledTerms | None = None
        self.called_jacobian: CalledJacobian | None = None
        self._looped = None if trace is None else Looped(trace)
        make_growth = functools.partial(_growth_of_trace, problem, accuracy, breakpoints, trace)
        if self._looped and trace is not None:
            routines.set(**{name: looped_routine(self._looped, trace, name) for name in (*TERMS, *HIDDEN, "jacobian")})
        if mass := mass_of(problem):
            _link_mass(routines, mass, n)
        if not self._looped or solves_in_python(problem):
            terms = Terms(problem, breakpoints, trace)
            terms.expect_steps(1e-3 * min(abs(problem.t_span[1] - problem.t_span[0]), LONGEST_SPAN))
            if not self._looped:
                self.called_terms = CalledTerms(terms, accuracy, routines)
                routines.set(**{name: self.called_terms.routine(name, self.failures) for name in TERMS})
            if terms.implicit:
                jacobian = Jacobian(problem, terms.implicit, accuracy.negligible)
                self.called_jacobian = called = CalledJacobian(jacobian, n, self.failures, pause)
                routines.set(jacobian=called.routine())
                make_growth = functools.partial(Growth, terms, lambda: called.algebra, accuracy.rtol)
        points = Views((ROWS, self._size), (8 * PACK * n, 8))
        examine = functools.partial(_examine, functools.cache(make_growth), points, Views((self._size,)))
        self.watch = GrowthWatch(examine=callback(GrowthWatch, examine, self.failures))

    def link_sides(self, trace: Trace) -> None:
        """They are the implicit part of a program of their own."""
        self._sides = looped_sides(trace)
        self.routines.set(sides=looped_routine(self._sides, trace, "implicit"))

    def set_up(self, selection: Selection, may_use_linear_part: bool) -> None:
        """Have it choose the solvers for this Jacobian."""
        looped, start = self._looped, (self._problem.t_span[0], as_real(self._problem.y0))
        if self.called_jacobian:
            selection.for_callbacks(self.called_jacobian)
        elif looped is None or self._trace is None or self._problem.implicit is None:
            return
        elif looped.code.is_linear:
            selection.for_trace(looped, looped.jacobian_entries(*start))
            self.routines.is_linear = self._problem.explicit is None
        elif (
            may_use_linear_part
            and not mass_of(self._problem)
            and (part := stiff_linear_part(looped, self._trace, *start))
        ):
            selection.for_linear_part(looped, part)
        else:
            selection.for_trace(looped, None)


def _link_mass(routines: Routines, mass: Mass, n: int) -> None:
    diagonal = aligned_zeros(n, PACK)
    diagonal.reshape(-1)[: mass.real.shape[0]] = mass.is_differential
    routines.set(has_mass=True, mass_diagonal=diagonal)
    if not mass.is_diagonal:
        starts, columns, entries = mass.beside_diagonal
        routines.set(mass_starts=starts, mass_columns=columns, mass_entries=entries)


def _growth_of_trace(problem: Problem, accuracy: Accuracy, breakpoints: Array, trace: Trace | None) -> Growth:
    """Like the engine, it has no use for a `jac` of the user's."""
    problem = altered(problem, jac=None)
    terms = Terms(problem, breakpoints, trace)
    assert terms.implicit is not None
    algebra = LinearAlgebra(problem, Jacobian(problem, terms.implicit, accuracy.negligible))
    return Growth(terms, lambda: algebra, accuracy.rtol)


def _examine(growth: Callable[[], Growth], points: Views, states: Views, watch: GrowthWatch) -> None:
    """Most runs never need what `growth` makes."""
    suspects = None if watch.suspects == UNSCREENED else watch.suspects
    with blas_threads(1):  # The matrices are small.
        watch.is_damped = growth().is_damped(watch.t, points[watch.point], states[watch.base], watch.tau, suspects)
