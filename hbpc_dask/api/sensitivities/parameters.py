"""The parameters that sensitivities are asked for: checking their names, and the problem with other values of them."""

from __future__ import annotations

import contextlib
import copy
import enum
import itertools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.api.prepare import checked_problem
from hbpc_dask.api.provenance import argument_names
from hbpc_dask.core import checks
from hbpc_dask.core.checks import Array
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.fields import parameter_label
from hbpc_dask.core.problem import Problem, altered, fields_of, made_with, maker_of, reset_times
from hbpc_dask.functions.calls import UserFunction
from hbpc_dask.tracing.parameters import nested_like

Name = str | int
A_LITTLE = 2.0**-10
"""A whole number is changed by this to see whether it can be a fraction."""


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
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.given)


class Parameters:
    """Their numbers are the directions, in order."""

    def __init__(self, problem: Problem, by_name: dict[Name, Parameter], inherited: Array | None = None) -> None:
        self.problem, self.by_name = problem, by_name
        self.inherited = inherited
        """If the problem carries a run on, the sensitivities with which that has ended."""
        self.shapes = {name: parameter.shape for name, parameter in by_name.items()}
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

    def label(self, direction: int) -> str:
        name = next(name for name, span in self.spans.items() if direction < span.stop)
        index = np.unravel_index(direction - self.spans[name].start, self.shapes[name])
        return parameter_label(name) + "".join(f"[{k}]" for k in index)

    def args_with(self, values: Array, args: Sequence[Any], *, only_changed: bool = False) -> list[Any]:
        args = list(args)
        for name, (_, given, place, key) in self.of(Source.ARGS).items():
            if only_changed and (values == self.values)[self.spans[name]].all():  # The maker may have changed it.
                continue
            value = _like(given, values[self.spans[name]])
            if key is None:
                args[place] = value
            else:
                args[place] = copy.copy(args[place])
                args[place][key] = value
        return args

    def problem_with(self, values: Array) -> Problem:
        """It has the same end, and is flat."""
        problem, is_changed = self.problem, values != self.values
        if any(is_changed[self.spans[name]].any() for name in self.of(Source.MAKER)):
            problem = self._made_with(values)
        y0, shifts = problem.y0, values - self.values
        if self.inherited is not None:
            y0 = y0 + (self.inherited @ shifts).view(y0.dtype)
        elif self.of(Source.START):
            y0 = y0 + shifts[self.spans["y0"]]
        return altered(problem, y0=y0, args=tuple(self.args_with(values, problem.args, only_changed=True)))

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

    def _made_with(self, values: Array) -> Problem:
        own, make = self.problem, maker_of(self.problem)
        assert make is not None
        changed = {name: values[self.spans[name]] for name in self.of(Source.MAKER)}
        changed = {name: x for name, x in changed.items() if (x != self.values[self.spans[name]]).any()}
        made = checked_problem(
            make(**made_with(own) | {name: _like(self.by_name[name].given, x) for name, x in changed.items()})
        )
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


def _is_numeric(value: Any) -> bool:
    if isinstance(value, bool | str | bytes | range) or not (
        isinstance(value, numbers.Real | list | tuple) or hasattr(value, "__array__")
    ):
        return False
    with contextlib.suppress(ValueError, TypeError):
        return (array := np.asarray(value)).dtype.kind in "iuf" and array.size > 0 and bool(np.isfinite(array).all())
    return False


def _candidates(problem: Problem) -> Iterator[tuple[Name, Parameter]]:
    """Of those that have the same name, the first counts."""
    yield "y0", Parameter(Source.START, problem.y0.reshape(fields_of(problem).shape))
    for name, value in made_with(problem).items() if maker_of(problem) else ():
        yield name, Parameter(Source.MAKER, value, key=name)
    for place, name in enumerate(argument_names(problem, len(problem.args))):
        yield name, Parameter(Source.ARGS, problem.args[place], place)
    for place, value in enumerate(problem.args):
        yield place, Parameter(Source.ARGS, value, place)
        for key in value if isinstance(value, dict) else ():
            if isinstance(key, str):
                yield key, Parameter(Source.ARGS, value[key], place, key)


def checked_names(names: Any) -> list[Name]:
    given = [names] if isinstance(names, str) else names.tolist() if isinstance(names, np.ndarray) else names
    if isinstance(given, list | tuple | range | type({}.keys())) and all(map(_is_name, given)):
        return [str(name) if isinstance(name, str) else int(name) for name in given]
    raise TypeError(f"sensitivities must be a list of parameters' names, such as ['rate', 'y0'], not {names!r:.80}")


def _is_name(name: Any) -> bool:
    return isinstance(name, str | numbers.Integral) and not isinstance(name, bool)


def checked_parameters(problem: Problem, names: Any) -> Parameters | None:
    """For a flat `problem`; None if there is no name. Those that have been checked already pass."""
    if isinstance(names, Parameters):
        return names
    if names is None or not (names := checked_names(names)):
        return None
    known: dict[Name, list[Parameter]] = {}
    for name, parameter in _candidates(problem):
        known.setdefault(name, []).append(parameter)
    asked: dict[Name, Parameter] = {}
    for name in names:
        if name not in known:
            raise _refused(problem, known, name, "is no parameter of the problem")
        parameter = known[name][0]
        if parameter.source is not Source.START and not _is_numeric(parameter.given):
            raise _refused(problem, known, name, f"is {parameter.given!r:.40}, and no real number or array of them")
        if parameter.source is Source.ARGS and parameter.key is not None and len(known[name]) > 1:
            raise _refused(problem, known, name, "is a key of several dicts among args")
        if any(other[2:] == parameter[2:] and other.source is parameter.source for other in asked.values()):
            raise refusal(ValueError(f"sensitivities has {name!r} twice"))
        if cause := _why_whole(problem, name, parameter):
            raise _refused(problem, known, name, f"decides a shape or a count, as it cannot be a fraction ({cause})")
        asked[name] = parameter
    return Parameters(problem, asked)


def _why_whole(problem: Problem, name: Name, parameter: Parameter) -> str:
    """What goes wrong if a parameter that has whole numbers is given others; empty if nothing does."""
    if parameter.source is Source.START or np.asarray(parameter.given).dtype.kind == "f":
        return ""
    alone = Parameters(problem, {name: parameter})
    if _failure(lambda: problem):  # The run will say what is wrong.
        return ""
    with alone.varying():
        above = _failure(lambda: alone.problem_with(alone.values + A_LITTLE))
        if above or (alone.values <= 1).any():
            return above
        return _failure(lambda: alone.problem_with(alone.values - A_LITTLE))


@np.errstate(all="ignore")
def _failure(make: Any) -> str:
    try:
        problem = make()
        parts = [part for part in (problem.implicit, problem.explicit) if part]
        for function in (*parts, *(reset.to for reset in problem.resets if reset.when)):
            UserFunction(problem, "a function", function)(problem.t_span[0], problem.y0.view(float))
        for number in (k for k, reset in enumerate(problem.resets) if reset.at is not None):
            for t in reset_times(problem, number)[:1].tolist():
                UserFunction(problem, "a reset", problem.resets[number].to)(t, problem.y0.view(float))
    except Exception as error:
        return f"{type(error).__name__}: {error!s:.120}"
    return ""


def _refused(problem: Problem, known: dict[Name, list[Parameter]], name: Name, why: str) -> Exception:
    usable = [
        each
        for each, (parameter, *_) in known.items()
        if isinstance(each, str) and each != name and (each == "y0" or _is_numeric(parameter.given))
        if not _why_whole(problem, each, parameter)
    ]
    choice = checks.suggestion(name, usable) if name not in known else f"Choose from {', '.join(usable)}."
    hint = " To vary a number of the function's own, pass it in args." * (len(known) == 1)
    return refusal(ValueError(f"sensitivities asks for {name!r}, which {why}. {choice}{hint}"))
