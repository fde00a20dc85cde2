"""Telling the user's code from that of libraries, and naming a place in it.

Of installed packages, only the `own` one counts as the user's: that of the problem's function.
"""

from __future__ import annotations

import functools
import linecache
import os
import sys
import textwrap
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

Place = tuple[str, int]
"""A file and a line."""

NOWHERE: Place = "", 0
LIBRARIES = frozenset({"hbpc_dask", "numpy", "scipy", "sympy", "numba"})
PURE_MODULES = frozenset({"math", "cmath", "builtins", "_operator", "functools", "_functools", "itertools"})
"""Those of Python's whose functions only compute."""
MOST_WRAPPERS, LONGEST_QUOTE = 5, 80

_IN_INSTALLED_PATHS = f"-packages{os.sep}"


def package_of(module: Any) -> str:
    return str(module).partition(".")[0]


@functools.lru_cache(maxsize=1024)
def _is_library(module: str, file: str) -> bool:
    if package_of(module) in sys.stdlib_module_names:  # A user's file may have such a name too.
        return file.startswith((os.path.dirname(os.__file__), "<frozen"))
    return package_of(module) in LIBRARIES and module != "hbpc_dask.catalog"


def is_library(names: dict[str, Any], code: types.CodeType) -> bool:
    """Whether code with these global `names` is Python's, ours, or that of a library that we know."""
    return _is_library(str(names.get("__name__")), code.co_filename)


def is_installed(code: types.CodeType) -> bool:
    return _IN_INSTALLED_PATHS in code.co_filename


def is_users(names: dict[str, Any], code: types.CodeType, own: str) -> bool:
    """A frame of Cython's has a file, but no instructions of its own."""
    if is_library(names, code) or code.co_filename.endswith((".pyx", ".pxi", ".pxd")):
        return False
    return not is_installed(code) or package_of(names.get("__name__")) == own


def is_foreign(x: Any, own: str) -> bool:
    """Whether it is a function or an object of a library that knows nothing of symbols, such as pandas."""
    if type(x) in (types.BuiltinFunctionType, types.MethodType) and x.__self__ is not None:
        x = x.__self__
    if isinstance(x, np.ndarray | np.generic):
        return x.dtype.kind in "mM"
    if isinstance(x, types.ModuleType):
        return _is_foreign_module(x.__name__, own)
    return _is_foreign_module(str((x if isinstance(x, type | types.FunctionType) else type(x)).__module__), own)


@functools.lru_cache(maxsize=1024)
def _is_foreign_module(module: str, own: str) -> bool:
    if (package := package_of(module)) in LIBRARIES | PURE_MODULES | {own}:
        return module.startswith("scipy.stats")
    file = str(getattr(sys.modules.get(package), "__file__", ""))
    return package in sys.stdlib_module_names or _IN_INSTALLED_PATHS in file


def library_called(frames: Iterable[types.FrameType]) -> str:
    """The first library but ours among the `frames` that the user's line has called; empty if there is none."""
    for frame in frames:
        package, *inner = str(frame.f_globals.get("__name__")).split(".")
        if package != "hbpc_dask":
            return ".".join([package, *inner[: package == "scipy"]])
    return ""


def place_of(function: Any) -> Place:
    """Where the function behind any wrappers is defined."""
    for _ in range(MOST_WRAPPERS):
        inner = (getattr(function, name, None) for name in ("function", "py_func", "func", "__func__", "__wrapped__"))
        function = function if type(function) is types.FunctionType else next(filter(callable, inner), function)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else NOWHERE


def in_words(place: Place) -> str:
    return f"{Path(place[0]).name}, line {place[1]}"


def defined_at(function: Any) -> str:
    """Its place in brackets, if it has one."""
    return "" if (place := place_of(function)) == NOWHERE else f" ({in_words(place)})"


def quoted(place: Place) -> str:
    """The line itself, if it is at hand, and its place in brackets."""
    line = textwrap.shorten(linecache.getline(*place), LONGEST_QUOTE, placeholder=" ...")
    return f", in `{line}`" * bool(line) + f" ({in_words(place)})" * (place != NOWHERE)
