"""The parameters that sensitivities are asked for, and the problem with other values of them."""

from __future__ import annotations

import contextlib
import copy
import enum
import itertools
import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.prepare import checked_problem
from hbpc_dask.core.checks import Array
from hbpc_dask.core.fields import direction_labels
from hbpc_dask.core.problem import Problem, altered, fields_of, made_with, maker_of
from hbpc_dask.tracing.parameters import nested_like

Name = str | int


class Source(enum.Enum):
    START = enum.auto()
    ARGS = enum.auto()
    MAKER = enum.auto()
    """The function that has made the problem takes it."""


class Parameter(NamedTuple):
    source: Source
    given: Any
    """As the user has it."""
    place: int = -1
    """Its place among the `args`."""
    key: str | None = None
    """Its key in the dict there, or its keyword for the maker."""

    @property
    def entry(self) -> tuple[int, str | None]:
        return self.place, self.key


class Parameters:
    """Their numbers are the directions, in order."""

    def __init__(self, problem: Problem, by_name: dict[Name, Parameter], inherited: Array | None = None) -> None:
        self.problem, self.by_name = problem, by_name
        self.inherited = inherited
        """If the problem carries a run on, the sensitivities with which that has ended."""
        self.shapes = {name: np.shape(parameter.given) for name, parameter in by_name.items()}
        arrays = [np.real(np.asarray(each.given)).astype(float).ravel() for each in by_name.values()]
        self.values = np.concatenate(arrays)
        bounds = itertools.pairwise(itertools.accumulate(map(len, arrays), initial=0))
        self.spans = {name: slice(*each) for name, each in zip(by_name, bounds, strict=True)}

    def taken_over(self, problem: Problem, inherited: Array | None) -> Parameters:
        """The same parameters, for a `problem` that was derived from theirs."""
        return Parameters(problem, self.by_name, inherited)

    def start_rates(self) -> Array:
        """Those of the real y0, but for what a maker does to it. A complex start moves along its real part."""
        if self.inherited is not None:
            return self.inherited
        y0 = self.problem.y0
        rates, each = np.zeros((y0.nbytes // 8, len(self.values))), np.arange(y0.size)
        for name in self.of(Source.START):
            rates[each * (y0.itemsize // 8), self.spans[name].start + each] = 1.0
        return rates

    def of(self, source: Source) -> dict[Name, Parameter]:
        return {name: each for name, each in self.by_name.items() if each.source is source}

    def directions_of(self, names: Iterable[Name]) -> list[int]:
        return [k for name in names for k in range(self.spans[name].start, self.spans[name].stop)]

    def label(self, direction: int) -> str:
        return direction_labels(self.shapes)[direction]

    def float_args(self) -> list[Any]:
        """The problem's, in which these parameters are doubles."""
        return self._args_with(self.values, self.problem.args, self.of(Source.ARGS))

    def problem_with(self, values: Array) -> Problem:
        """It has the same end, and is flat."""
        problem = self._made_with(values) if self._changed(Source.MAKER, values) else self.problem
        y0, shifts = problem.y0, values - self.values
        if self.inherited is not None:
            y0 = y0 + (self.inherited @ shifts).view(y0.dtype)
        elif self.of(Source.START):
            y0 = y0 + shifts[self.spans["y0"]]
        args = self._args_with(values, problem.args, self._changed(Source.ARGS, values))  # The maker sets the others.
        return altered(problem, y0=y0, args=tuple(args))

    def problem_at(self, direction: int, value: float) -> Problem:
        values = self.values.copy()
        values[direction] = value
        return self.problem_with(values)

    @contextlib.contextmanager
    def varying(self) -> Iterator[None]:
        """Afterwards the maker is called with the problem's own values, since it may keep them in globals."""
        try:
            yield
        finally:
            if self.of(Source.MAKER):
                self._made_with(self.values)

    def _changed(self, source: Source, values: Array) -> list[Name]:
        is_changed = values != self.values
        return [name for name in self.of(source) if is_changed[self.spans[name]].any()]

    def _args_with(self, values: Array, args: Sequence[Any], names: Iterable[Name]) -> list[Any]:
        args = list(args)
        for name in names:
            _, given, place, key = self.by_name[name]
            value = _like(given, values[self.spans[name]])
            if key is None:
                args[place] = value
            else:
                args[place] = copy.copy(args[place])
                args[place][key] = value
        return args

    def _made_with(self, values: Array) -> Problem:
        own, make = self.problem, maker_of(self.problem)
        assert make is not None
        others = {
            str(name): _like(self.by_name[name].given, values[self.spans[name]])
            for name in self._changed(Source.MAKER, values)
        }
        made = checked_problem(make(**made_with(own) | others))
        if fields_of(made).shape != fields_of(own).shape or len(made.resets) != len(own.resets):
            raise ValueError("y0 gets another shape, or the problem other resets")
        return altered(made, t_span=(made.t_span[0], own.t_span[1]))


def _like(given: Any, values: Array) -> Any:
    """These flat `values`, in the kind of container that was `given`."""
    if isinstance(given, numbers.Real):
        return values[0] if isinstance(given, np.generic) else float(values[0])
    if isinstance(given, list | tuple):
        return nested_like(given, lambda leaf, first: _like(leaf, values[first : first + np.size(leaf)]))
    shaped = values.reshape(np.shape(given)).copy()
    return shaped if type(given) is np.ndarray else 0.0 * given + shaped
