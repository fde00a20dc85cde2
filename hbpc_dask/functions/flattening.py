"""A problem whose state has a shape, as one whose state is a vector."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem, Reset, altered, fields_of, is_function
from hbpc_dask.tracing.recording.symbols import lift


def flattened(problem: Problem) -> Problem:
    """`fields_of` still tells its shape."""
    if problem.y0.ndim == 1:
        return problem
    given = {name: function for name in _KINDS if is_function(function := getattr(problem, name))}
    wrapped = {name: _KINDS[name](function, name, problem.y0.shape) for name, function in given.items()}
    resets = tuple([_flat_reset(reset, f"reset {k}", problem.y0.shape) for k, reset in enumerate(problem.resets)])
    return altered(problem, y0=problem.y0.reshape(-1), _fields=fields_of(problem), resets=resets, **wrapped)


def _flat_reset(reset: Reset, name: str, shape: tuple[int, ...]) -> Reset:
    when = reset.when and OfFlatState(reset.when, "when", shape)
    return Reset(_RightSide(reset.to, name, shape), at=reset.at, when=when, direction=reset.direction)


class OfFlatState:
    """A function ``f(t, y, ...)``, for a flat y."""

    def __init__(self, function: Any, name: str, shape: tuple[int, ...]) -> None:
        self.function = self.__wrapped__ = function
        self.name, self.shape = name, shape
        self.as_array: Callable[[Any], Any] = np.asarray

    def __call__(self, t: Any, y: Array, *rest: Any) -> Any:
        return self.finished(self.function(t, y.reshape(self.shape), *rest))

    def finished(self, result: Any) -> Any:
        return result

    def stand_in(self, translate: Callable[[Any], Any]) -> OfFlatState:
        """What a trace calls in its place."""
        twin = copy.copy(self)
        twin.function = twin.__wrapped__ = translate(self.function)
        twin.as_array = lift
        return twin

    @property
    def __code__(self) -> Any:
        return self.function.__code__


class _RightSide(OfFlatState):
    """Its result has the state's shape. In a list of fields, a number may stand for one, as in ``[0, u - v]``."""

    def finished(self, result: Any) -> Any:
        if result is None:
            return None
        if isinstance(result, list | tuple):
            entries = [self.as_array(entry) for entry in result]
            if len(shapes := {entry.shape for entry in entries}) > 1:
                if shapes != {(), self.shape[1:]}:
                    raise self._misfit(f"entries of the shapes {' and '.join(map(str, sorted(shapes)))}")
                result = [entry if entry.shape else np.broadcast_to(entry, self.shape[1:]) for entry in entries]
        if (value := self.as_array(result)).shape != self.shape:
            raise self._misfit(f"shape {value.shape}")
        return value.reshape(-1)

    def _misfit(self, what: str) -> Exception:
        return refusal(ValueError(f"{self.name} returned {what}, but y0 has shape {self.shape}"))


class _Solver(OfFlatState):
    """Its result solves for a shaped vector, or else, as the factors of a matrix do, for a flat one."""

    def finished(self, result: Any) -> Any:
        if not callable(result):
            return result
        shapes = [self.shape, (-1,)]

        def solve(v: Array) -> Array:
            while len(shapes) > 1:
                try:
                    return np.ravel(result(v.reshape(shapes[0]).copy()))
                except (ValueError, TypeError, IndexError):
                    shapes.pop(0)
            return np.ravel(result(v))

        return solve


_KINDS: dict[str, type[OfFlatState]] = {"jac": OfFlatState, "linear_solver": _Solver, "preconditioner": _Solver}
_KINDS |= dict.fromkeys(("implicit", "explicit", "implicit_dot", "explicit_dot"), _RightSide)
