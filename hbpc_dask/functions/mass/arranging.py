"""A problem whose equations are arranged as matrix.py describes. All code below the API sees only such problems.

Its explicit part is a velocity: an e with M e = E. Its implicit part is T I, whose M is in the stage equations.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem, altered, as_written, fields_of, is_function, square_matrix
from hbpc_dask.functions.flattening import OfFlatState
from hbpc_dask.functions.mass.matrix import Mass, mass_from
from hbpc_dask.functions.mass.velocity import velocity_ids
from hbpc_dask.tracing.program import PARTS
from hbpc_dask.tracing.recording.sums import matmul
from hbpc_dask.tracing.recording.symbols import Traced, ids_of, is_complex, wrap
from hbpc_dask.tracing.recording.tape import IMAGINARY, refuse

CANCELS = 1e-10
"""The explicit parts of equations that add up to a constraint must cancel to this share of their sizes. Chosen."""

_OF_EQUATIONS = (*PARTS, "jac", "jac_sparsity", "mass", "linear_solver", "preconditioner")


def arranged(problem: Problem, mass: Mass | None = None) -> Problem:
    """The flat `problem`, arranged for its own mass matrix, or anew for this `mass`."""
    if problem.mass is None or (mass is None and "_written" in vars(problem)):
        return problem
    problem = as_written(problem)
    mass = mass or mass_from(problem.mass, problem.y0.dtype)
    written = {name: value for name in _OF_EQUATIONS if (value := getattr(problem, name)) is not None}
    fields = {name: _arranged_field(problem, name, mass) for name in written}
    stays = mass.is_singular or not (mass.is_diagonal or problem.implicit is None)
    if not mass.is_diagonal or mass.is_singular:  # They are along a velocity that only Newton's iteration finds.
        fields |= {"implicit_dot": None, "explicit_dot": None}
    fields |= {"mass": mass.matrix if stays else None, "_mass": mass if stays else None}
    return altered(problem, **fields, _written=written)


def _arranged_field(problem: Problem, name: str, mass: Mass) -> Any:
    given = getattr(problem, name)
    if name == "mass":
        return given
    if name == "explicit":
        return _Velocity(given, name, problem, mass)
    if not mass.changes_rows:
        return given
    if name == "jac_sparsity":
        return abs(mass.arranging) @ sparse.csr_array(given != 0)
    if name == "jac":
        return _Jacobian(given, name, problem, mass) if is_function(given) else _times(mass.arranging, given)
    return (_Solver if name in ("linear_solver", "preconditioner") else _Rows)(given, name, problem, mass)


def _times(arranging: Any, matrix: Any) -> Any:
    if hasattr(matrix, "matvec"):
        dtype = np.result_type(arranging.dtype, matrix.dtype)
        return LinearOperator(matrix.shape, _Product(arranging, matrix), dtype=dtype)
    return arranging @ matrix


class _Product:
    """Unlike a closure, it can be pickled."""

    def __init__(self, first: Any, second: Any) -> None:
        self.first, self.second = first, second

    def __call__(self, v: Array) -> Array:
        return self.first @ (self.second @ v)


class _Rows(OfFlatState):
    """A right side, times T. A result that is unusable is handed on, so that its caller can say why."""

    def __init__(self, function: Any, name: str, problem: Problem, mass: Mass) -> None:
        super().__init__(function, name, problem.y0.shape)
        self.mass, self.y0, self.fields = mass, problem.y0, fields_of(problem)

    def finished(self, result: Any) -> Any:
        try:
            value = None if result is None else self.as_array(result)
        except ValueError:
            return result
        if value is None or value.size != self.y0.size or (value.ndim != 1 and value.size > 1):
            return result
        return self.converted(value.reshape(self.shape)) if value.dtype.kind in "fciubO" else result

    def converted(self, value: Any) -> Any:
        return self.mixed(self.mass.arranging, value) if self.mass.changes_rows else value

    def mixed(self, matrix: Any, value: Any) -> Any:
        if not self.mass.moves_rows:
            return matrix.data * value
        return matmul(matrix, value) if type(value) is Traced else matrix @ np.array(value.tolist())


class _Velocity(_Rows):
    """The explicit part, as the e with M e = E."""

    _outside = ""
    """The equations in which it has been found outside M's range. A caller may have ignored the error."""

    def converted(self, value: Any) -> Any:
        mass, forces = self.mass, super().converted(value)
        if mass.is_diagonal and not mass.is_singular:
            return forces
        if type(forces) is Traced:
            return self._traced(forces)
        if mass.is_singular and not (np.iscomplexobj(value) and self.y0.dtype.kind != "c"):  # Not at a complex step
            self._check_range(value, forces[mass.constraints])
        return self._solved(forces)

    def _check_range(self, value: Array, in_constraints: Array) -> None:
        mass = self.mass
        sizes = self.mixed(abs(mass.arranging), abs(value))[mass.constraints] if mass.moves_rows else 0.0
        if (is_outside := np.asarray(abs(in_constraints) > CANCELS * sizes, bool)).any():
            self._outside = self.fields.equations(mass.sources_of(mass.constraints[is_outside]))
        if self._outside:
            raise refusal(
                ValueError(
                    f"explicit lies outside the range of mass: it is not zero in the constraint of {self._outside}. "
                    "A constraint cannot be stepped explicitly, so move that term to implicit."
                )
            )

    def _solved(self, forces: Array) -> Array:
        mass = self.mass
        if mass.is_diagonal:
            return np.where(mass.matrix.diagonal(), forces, 0)
        if self.y0.dtype.kind != "c" and np.iscomplexobj(forces):
            return self._solved(forces.real) + 1j * self._solved(forces.imag)
        real = np.array(forces, self.y0.dtype).view(float)
        return mass.factors.solve(np.where(mass.is_differential, real, 0.0)).view(self.y0.dtype)

    def _traced(self, forces: Traced) -> Any:
        """A program cannot raise. So it keeps what is in the constraints, which the trace moves to the implicit part.

        The run is then right until the program is compared with this function, which refuses.
        """
        tape, dtype = forces.tape, self.y0.dtype
        if dtype.kind != "c" and is_complex(forces):
            raise refuse(*IMAGINARY)
        real = np.ascontiguousarray(forces.ids, dtype).view(float)
        ids, operations = velocity_ids(self.mass, real, tape.size, ids_of)
        for operation in operations:
            tape.record(*operation)  # type: ignore[arg-type]
        return wrap(tape, np.where(self.mass.is_differential, ids, real).view(dtype))


class _Jacobian(_Rows):
    def finished(self, result: Any) -> Any:
        return _times(self.mass.arranging, square_matrix("jac", result, self.y0, operator=True))


class _Solver(_Rows):
    """The user's solves with M − ρJ, and this one with T (M − ρJ)."""

    def finished(self, result: Callable[[Array], Array]) -> Any:
        return (lambda v: result(self.mass.restoring @ v)) if callable(result) else result
