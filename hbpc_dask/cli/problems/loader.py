"""From the PROBLEM argument and its parameters to a Problem."""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hbpc_dask import catalog
from hbpc_dask.cli.problems.modules import MODULE_NAME, running_file
from hbpc_dask.cli.problems.parameters import Signature, keyword_arguments
from hbpc_dask.core import checks
from hbpc_dask.core.problem import Problem, altered, noting


class _Maker(functools.partial[Problem]):
    """It is not sent with a problem, since what the function uses may be large, or impossible to send."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


@contextlib.contextmanager
def loaded_problem(argument: str, params: Sequence[str] = ()) -> Iterator[Problem]:
    """The problem that `argument` names, in the catalog or a file, made with the NAME=VALUE `params`.

    A file's problem can import its neighbours, and be sent to workers, only within the block.
    """
    with loaded_definition(argument) as definition:
        if not isinstance(definition, Problem):
            arguments = keyword_arguments(argument, definition, params)
            yield noted(argument, definition, Signature(argument, definition).defaults, arguments)
        elif params:
            raise ValueError(_finished(argument, "--param"))
        else:
            yield made(argument, definition, {})


@contextlib.contextmanager
def loaded_function(argument: str) -> Iterator[Callable[..., Any]]:
    """Likewise, the function that makes it."""
    with loaded_definition(argument) as definition:
        if isinstance(definition, Problem):
            raise ValueError(_finished(argument, "parameters"))
        yield definition


@contextlib.contextmanager
def loaded_definition(argument: str) -> Iterator[Problem | Callable[..., Any]]:
    """Whichever of the two there is."""
    if argument in catalog.__all__:
        yield getattr(catalog, argument)
        return
    path = Path(os.path.expanduser(argument))
    if not path.is_file():
        raise ValueError(_not_found(argument, path))
    with contextlib.ExitStack() as stack:
        with _refusing_exits(argument):
            names = vars(stack.enter_context(running_file(path)))
        if "problem" not in names:
            raise ValueError(_not_defined(argument, names))
        if not isinstance(definition := names["problem"], Problem) and not callable(definition):
            kind = type(definition).__name__
            raise TypeError(f"`problem` in {argument} must be a Problem or a function that returns one, not {kind}")
        yield definition


def named_events(argument: str, names: Sequence[str]) -> list[Callable[..., Any]] | None:
    """The functions of these `names` in the file that is being run, which is the `argument`."""
    if names and argument in catalog.__all__:
        raise ValueError(f"--event names a function of a problem file, but {argument} is from the catalog")
    defined = vars(sys.modules[MODULE_NAME]) if names else {}
    for name in (name for name in names if not callable(defined.get(name))):
        known = [known for known, value in defined.items() if inspect.isfunction(value) and known != "problem"]
        raise ValueError(f"--event {name} is no function of {argument}. {checks.suggestion(name, known)}")
    return [defined[name] for name in names] or None


def made(label: str, definition: Problem | Callable[..., Any], arguments: dict[str, Any]) -> Problem:
    with _refusing_exits(label):
        problem = definition if isinstance(definition, Problem) else definition(**arguments)
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` in {label} must return a Problem, not {type(problem).__name__}")
    return altered(problem, name=Path(label).stem) if problem.name == "problem" else problem


def noted(label: str, function: Callable[..., Any], defaults: dict[str, Any], arguments: dict[str, Any]) -> Problem:
    """The problem knows its parameters, and how it is made with other values of them."""
    return noting(made(label, function, arguments), defaults | arguments, _Maker(_made_from, label, function))


def _made_from(label: str, function: Callable[..., Any], /, **arguments: Any) -> Problem:
    return made(label, function, arguments)


@contextlib.contextmanager
def _refusing_exits(label: str) -> Iterator[None]:
    try:
        yield
    except SystemExit:
        raise ValueError(
            f'{label} exits before it has made a problem. Put its script part under `if __name__ == "__main__":`.'
        ) from None


def _finished(label: str, what: str) -> str:
    return (
        f"{label} takes no {what}, because its `problem` is a finished Problem. "
        "Make it a function, such as `def problem(eps=1e-3): return hb.Problem(...)`."
    )


def _not_found(argument: str, path: Path) -> str:
    if argument and path.is_dir():
        return f"{argument!r} is a folder. Give a Python file that defines `problem`."
    if path.suffix or len(path.parts) > 1 or Path(f"{path}.py").is_file():
        nearest = difflib.get_close_matches(path.name, [file.name for file in path.parent.glob("*.py")], n=1)
        meant = str(path.with_name(nearest[0])) if nearest else path.stem
        hint = f" Did you mean {meant!r}?" if nearest or meant in catalog.__all__ else ""
        return f"there is no file {argument!r}.{hint}"
    return f"{argument!r} is neither a file nor in the catalog. {checks.suggestion(argument, catalog.__all__)}"


def _not_defined(argument: str, names: dict[str, object]) -> str:
    candidates = [name for name, value in names.items() if isinstance(value, Problem)]
    candidates += difflib.get_close_matches("problem", [name for name in names if name != "Problem"], n=1)
    advice = f"Rename `{candidates[0]}` to that." if candidates else "Add `problem = hb.Problem(...)`."
    return f"{argument} does not define `problem`. {advice}"
