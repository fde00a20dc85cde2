"""Noticing that a function treats symbols otherwise than numbers.

Tracing follows every way through a function. So each line that runs on numbers must also run on symbols, and symbols
must cause no exception that numbers do not. A function that catches what a symbol causes fails that test.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from hbpc_dask.core.problem import Problem
from hbpc_dask.tracing.hazards import catches, has_except, inner_codes
from hbpc_dask.tracing.parameters import MemberArgs
from hbpc_dask.tracing.program import PARTS, Trace, Untraceable
from hbpc_dask.tracing.recording.source.places import in_words, is_installed, is_library
from hbpc_dask.tracing.recording.source.rewrite import is_rewritten
from hbpc_dask.tracing.recording.tape import users_place
from hbpc_dask.tracing.trace import trace

IGNORE_SYMBOLS = frozenset({"nan_to_num", "real_if_close", "isreal", "iscomplex"})
"""NumPy's functions that give a fixed answer for an array of objects."""
CLASS_TESTS = frozenset({"__class__"})
"""Like a pattern in `match`, this has no stand-in."""
CALLED_TESTS = CLASS_TESTS | {"isinstance", "type", "hasattr", "isscalar"}
TYPE_TESTS = CALLED_TESTS | {"dtype"}

Events = dict[tuple[str, int, str], str]
"""For a file, a line and the kind of thing that happened there, if it was not just run: what to say of it."""


def check_parts(problem: Problem, traced: Trace) -> bool:
    """`check_paths` for each function of the problem's trace.

    Where tables stand for code, some lines were tried on symbols and others ran on numbers alone, so none is followed.
    """
    if traced.is_tabulated:
        return is_plain(traced.codes)
    functions = {name: function for name in PARTS if (function := getattr(problem, name))}
    return False not in [check_paths(problem, name, function) for name, function in functions.items()]


def check_paths(problem: Problem, name: str, function: Callable[..., Any]) -> bool:
    """Raise `Untraceable` if the paths differ. Returns whether their code neither catches nor asks for a type."""
    real: Events = {}
    symbolic: Events = {}
    as_written: set[types.CodeType] = set()
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        function(np.float64(problem.t_span[0]), problem.y0.copy(), *problem.args)  # The first call may set things up.
        with _following(real, set()):
            function(np.float64(problem.t_span[0]), problem.y0.copy(), *problem.args)
    traced = trace(problem, {name: function}, around=functools.partial(_following, symbolic, as_written))
    symbolic |= {(file, line, ""): "" for file, first, last in traced.messages for line in range(first, last + 1)}
    for event, words in symbolic.items():
        if words and event not in real:
            raise Untraceable(f"{name} {words} ({in_words(event[:2])}). Write that step with NumPy alone")
    files = {code.co_filename for code in traced.codes}
    for event in real:
        if event not in symbolic and event[0] in files and not event[2] and _has_run(event, traced.codes):
            place, advice = in_words(event[:2]), "Let it treat all numbers alike"
            raise Untraceable(f"{name} tests the type of its arguments, or keeps state ({place}). {advice}")
    if isinstance(problem.args, MemberArgs) and problem.args.varied and _sees_symbols(traced.codes, as_written):
        raise Untraceable(f"{name} may tell a symbol from a member's number")
    return is_plain(traced.codes | as_written)


def _sees_symbols(codes: Iterable[types.CodeType], as_written: Iterable[types.CodeType]) -> bool:
    """Whether a test of type may get a symbol's own class. Code that ran `as_written` had no stand-ins."""
    return any(_asks(code, CLASS_TESTS) for code in codes) or any(_asks(code, CALLED_TESTS) for code in as_written)


def _has_run(event: tuple[str, int, str], codes: frozenset[types.CodeType]) -> bool:
    """Whether the line is in a function that was traced, not in one that has a stand-in."""
    return any(code.co_filename == event[0] and event[1] in _lines(code) for code in codes)


@functools.lru_cache(maxsize=256)
def _lines(code: types.CodeType) -> frozenset[int | None]:
    """Without those that only jump, which rewritten code may lack."""
    loads = (step for step in dis.get_instructions(code) if step.opname.startswith("LOAD"))
    return frozenset(step.positions.lineno for step in loads if step.positions).union(*map(_lines, inner_codes(code)))


def is_plain(codes: Iterable[types.CodeType]) -> bool:
    """Whether this code neither catches an exception nor asks for a type."""
    return not any(catches(code) or _asks(code, TYPE_TESTS) for code in codes)


def may_turn_on_numbers(codes: Iterable[types.CodeType]) -> bool:
    """Whether this code has an `except` or calls a test of type, so that each member may take its own way."""
    return any(has_except(code) or _asks(code, CALLED_TESTS) for code in codes)


@functools.lru_cache(maxsize=256)
def _asks(code: types.CodeType, tests: frozenset[str]) -> bool:
    """Whether it names one of these tests, or matches a class."""
    matches_class = any(step.opname == "MATCH_CLASS" for step in dis.get_instructions(code))
    return matches_class or not tests.isdisjoint(code.co_names) or any(_asks(x, tests) for x in inner_codes(code))


@contextlib.contextmanager
def _following(events: Events, as_written: set[types.CodeType]) -> Iterator[None]:
    """Note what happens in the user's code, and which of it runs without being rewritten, as a constructor does."""
    raised: list[BaseException] = []

    def inside(frame: types.FrameType, event: str, argument: Any) -> Any:
        code = frame.f_code
        if event == "line":
            events[code.co_filename, frame.f_lineno, ""] = ""
        elif event == "exception" and not issubclass(argument[0], StopIteration | GeneratorExit):
            if code.co_code[frame.f_lasti] == dis.opmap["RAISE_VARARGS"]:  # The function's own, in one of its branches
                raised.append(argument[1])
            if argument[1] not in raised:
                words = "catches an exception that a symbol causes, or calls a library that does"
                events[*users_place(), f"{argument[1]!r:.80}"] = words
        return inside

    def entering(frame: types.FrameType, event: str, argument: Any) -> Any:
        code = frame.f_code
        if not is_library(frame.f_globals, code):
            if not is_rewritten(code) and not is_installed(code):
                as_written.add(code)
            return inside
        if code.co_qualname.startswith("singledispatch"):
            as_written.add(code)
        if code.co_name in IGNORE_SYMBOLS and frame.f_back:
            first = frame.f_locals[code.co_varnames[0]]
            if isinstance(first, list | np.ndarray) and np.asarray(first).dtype == object:
                place = frame.f_back.f_code.co_filename, frame.f_back.f_lineno, code.co_name
                events[place] = f"calls np.{code.co_name} on an array of objects"
        return None

    before = sys.gettrace()
    sys.settrace(entering)
    try:
        yield
    finally:
        sys.settrace(before)
