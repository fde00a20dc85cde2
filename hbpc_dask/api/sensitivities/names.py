"""Checking the names that sensitivities are asked for, and finding their parameters."""

from __future__ import annotations

import collections
import contextlib
import numbers
from collections.abc import Callable, Iterator, KeysView
from typing import Any

import numpy as np

from hbpc_dask.api.provenance import argument_names
from hbpc_dask.api.sensitivities.parameters import Name, Parameter, Parameters, Source
from hbpc_dask.core import checks
from hbpc_dask.core.errors import refusal
from hbpc_dask.core.problem import Problem, fields_of, made_with, maker_of, reset_times
from hbpc_dask.functions.calls import UserFunction

A_LITTLE = 2.0**-10
"""A whole number is changed by this to see whether it can be a fraction."""

Known = dict[Name, list[Parameter]]
"""Of the parameters that have the same name, the first counts."""


def checked_names(names: Any) -> list[Name]:
    given = [names] if isinstance(names, str) else names.tolist() if isinstance(names, np.ndarray) else names
    if isinstance(given, list | tuple | range | KeysView) and all(map(_is_name, given)):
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
    known: Known = collections.defaultdict(list)
    for name, parameter in _candidates(problem):
        known[name].append(parameter)
    asked: dict[Name, Parameter] = {}
    for name in names:
        if fault := _fault(problem, known, name):
            raise _refused(problem, known, name, fault)
        parameter = known[name][0]
        if any((other.source, other.entry) == (parameter.source, parameter.entry) for other in asked.values()):
            raise refusal(ValueError(f"sensitivities has {name!r} twice"))
        asked[name] = parameter
    return Parameters(problem, asked)


def _candidates(problem: Problem) -> Iterator[tuple[Name, Parameter]]:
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


def _fault(problem: Problem, known: Known, name: Name) -> str:
    """Why there are no sensitivities by this name; empty if there are."""
    if name not in known:
        return "is no parameter of the problem"
    parameter, *namesakes = known[name]
    if parameter.source is Source.START:
        return ""
    if not _is_numeric(parameter.given):
        return f"is {parameter.given!r:.40}, and no real number or array of them"
    if parameter.source is Source.ARGS and parameter.key is not None and namesakes:
        return "is a key of several dicts among args"
    cause = _why_whole(problem, name, parameter)
    return cause and f"decides a shape or a count, as it cannot be a fraction ({cause})"


def _is_numeric(value: Any) -> bool:
    if isinstance(value, numbers.Real | list | tuple) or hasattr(value, "__array__"):
        with contextlib.suppress(ValueError, TypeError):
            array = np.asarray(value)
            return array.dtype.kind in "iuf" and array.size > 0 and bool(np.isfinite(array).all())
    return False


def _why_whole(problem: Problem, name: Name, parameter: Parameter) -> str:
    """What goes wrong if a parameter that has integers is given fractions; empty if nothing does."""
    if np.asarray(parameter.given).dtype.kind == "f" or _failure(lambda: problem):  # The run will say what is wrong.
        return ""
    alone = Parameters(problem, {name: parameter})
    with alone.varying():
        above = _failure(lambda: alone.problem_with(alone.values + A_LITTLE))
        if above or (alone.values <= 1).any():
            return above
        return _failure(lambda: alone.problem_with(alone.values - A_LITTLE))


@np.errstate(all="ignore")
def _failure(make: Callable[[], Problem]) -> str:
    """What the problem's functions raise at its start, or what making it does."""
    try:
        problem = make()
        calls = [(part, problem.t_span[0]) for part in (problem.implicit, problem.explicit) if part]
        for number, reset in enumerate(problem.resets):
            times = problem.t_span[:1] if reset.when else reset_times(problem, number)[:1].tolist()
            calls += [(reset.to, t) for t in times]
        for function, t in calls:
            UserFunction(problem, "a function", function)(t, problem.y0.view(float))
    except Exception as error:
        return f"{type(error).__name__}: {error!s:.120}"
    return ""


def _refused(problem: Problem, known: Known, name: Name, why: str) -> Exception:
    usable = [each for each in known if isinstance(each, str) and not _fault(problem, known, each)]
    choice = f"Choose from {', '.join(usable)}." if name in known else checks.suggestion(name, usable)
    if len(usable) == 1 and name not in known:
        choice += " To vary any other number, make it an entry of args, or of a dict there."
    return refusal(ValueError(f"sensitivities asks for {name!r}, which {why}. {choice}"))
