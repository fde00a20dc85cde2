"""Noticing that a function treats symbols otherwise than numbers.

A function that can be traced branches on no value. So its own code must run the same instructions, and catch the same
exceptions, whether it gets symbols or numbers. One that tests a type, or catches what a symbol causes, does not.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hbpc_dask.core.problem import Problem
from hbpc_dask.tracing.trace import Untraceable, trace

LIBRARIES = frozenset({"hbpc_dask", "numpy", "scipy", "sympy"})
IGNORE_SYMBOLS = frozenset({"nan_to_num", "real_if_close", "isreal", "iscomplex"})
"""NumPy's functions that give a fixed answer for an array of objects."""
TYPE_TESTS = frozenset({"isinstance", "type", "hasattr", "isscalar", "dtype", "__class__"})
LONGEST = 200_000
"""Instructions. Following one is slow, so the rest of a longer path is left to the comparison of values."""

Place = tuple[types.CodeType, int, int, str]
"""Some code, an instruction and its line, and what happened there, if it was not just run."""


def check_paths(problem: Problem, name: str, function: Callable[..., Any]) -> bool:
    """Raise `Untraceable` if the paths differ. Returns whether their code neither catches nor asks for a type."""
    real: list[Place] = []
    symbolic: list[Place] = []
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        for _ in range(2):  # The first call may set things up.
            real.clear()
            with _following(real):
                function(problem.t_span[0], problem.y0.copy(), *problem.args)
    trace(problem, {name: function}, functools.partial(_following, symbolic))
    for i, (code, _, line, event) in enumerate(symbolic):
        if i >= len(real) or real[i] != symbolic[i]:
            code, _, line, _ = symbolic[i - 1] if i and not event else symbolic[i]
            place = f"{Path(code.co_filename).name}, line {line}"
            raise Untraceable(f"{name} {event or 'tests the type of its arguments, or keeps state'} ({place})")
    codes = {place[0] for place in symbolic}
    return not any(code.co_exceptiontable or TYPE_TESTS.intersection(code.co_names) for code in codes)


@contextlib.contextmanager
def _following(path: list[Place]) -> Iterator[None]:
    def note(frame: types.FrameType, event: str) -> None:
        path.append((frame.f_code, frame.f_lasti, frame.f_lineno, event))

    def inside(frame: types.FrameType, event: str, argument: Any) -> Any:
        if len(path) >= LONGEST:
            frame.f_trace_opcodes = False
        elif event == "exception" and not issubclass(argument[0], StopIteration | GeneratorExit):
            note(frame, f"catches an exception that a symbol causes: {argument[0].__name__}, {argument[1]!s:.80}")
        else:
            note(frame, "")
        return inside

    def entering(frame: types.FrameType, event: str, argument: Any) -> Any:
        code = frame.f_code
        if not _is_library(frame):
            frame.f_trace_opcodes = True
            return inside
        if code.co_name in IGNORE_SYMBOLS and path and np.asarray(frame.f_locals[code.co_varnames[0]]).dtype == object:
            path.append((*path[-1][:3], f"calls np.{code.co_name}, which ignores symbols"))
        return None

    before, was_collecting = sys.gettrace(), gc.isenabled()
    gc.disable()  # A collection would put other code on the path.
    sys.settrace(entering)
    try:
        yield
    finally:
        sys.settrace(before)
        if was_collecting:
            gc.enable()


def _is_library(frame: types.FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    if package in sys.stdlib_module_names:  # A user's file may have such a name too.
        return frame.f_code.co_filename.startswith((os.path.dirname(os.__file__), "<frozen"))
    return package in LIBRARIES
