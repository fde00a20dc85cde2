"""Numba's `jitclass`, by its Python source.

An `Instance` takes the place of each of Numba's. For one that was made outside the function, it reads a field when that
is first asked for, and keeps what is stored to itself.
"""

from __future__ import annotations

import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.tracing.recording import dtypes
from hbpc_dask.tracing.recording.stores import is_jitclass_instance
from hbpc_dask.tracing.recording.symbols import HANDLERS, Value, as_python, holds_symbols
from hbpc_dask.tracing.recording.tape import CURRENT, KEEPS_STATE, refuse


class Instance:
    """Its fields are in its `__dict__`, where the tape's journal reaches them."""

    __slots__ = ("__dict__", "_original", "_read")

    _kind: Any
    """Numba's type of the class."""
    _original: Any
    _read: set[str]
    """The fields that have been read from the original."""

    def __init__(self, original: Any = None) -> None:
        object.__setattr__(self, "_original", original)
        object.__setattr__(self, "_read", set())

    def __getattr__(self, name: str) -> Any:
        if name in self._kind.jit_props:
            return _call(self._kind.jit_props[name]["get"], self)
        if name not in self._kind.struct or self._original is None:
            raise AttributeError(f"{self._kind.class_name} has no field {name!r} that was set")
        self._read.add(name)
        return vars(self).setdefault(name, getattr(self._original, name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._kind.jit_props:
            _call(self._kind.jit_props[name]["set"], self, value)
            return
        if self._original is not None and not CURRENT.tape.watches_arrays:  # Only then do all its names lead here.
            raise refuse("changes an instance of a jitclass that was made outside it", "Make the instance inside")
        if name in self._read and holds_symbols(value):
            raise refuse(*KEEPS_STATE)
        vars(self)[name] = _converted(value, self._kind.struct[name])


def _call(dispatcher: Any, /, *args: Any, **keywords: Any) -> Any:
    return HANDLERS["translate"](dispatcher.py_func)(*args, **keywords)


def _converted(value: Any, kind: Any) -> Any:
    """A number as a field of Numba's type `kind` gives it back. Numba computes with it in 64 bits."""
    kind = kind.type if type(kind).__name__ == "Optional" else kind
    if value is None or type(kind).__name__ not in ("Boolean", "Integer", "Float", "Complex"):
        return value
    number = dtypes.cast(value, np.dtype(kind.name), False)
    return number if isinstance(number, Value) and number.dtype.char in "dD" else as_python(number)


@functools.lru_cache(maxsize=64)
def _class_for(kind: Any) -> type[Instance]:
    """Python calls the methods of operators by itself, so those must ask to be translated."""

    def operator(method: Any) -> Callable[..., Any]:
        return lambda *args: _call(method, *args)

    methods = {name: operator(f) if name.startswith("__") else f.py_func for name, f in kind.jit_methods.items()}
    methods |= {name: staticmethod(f) for name, f in kind.jit_static_methods.items()}
    del methods["__init__"]
    return type(kind.class_name, (Instance,), methods | {"_kind": kind})


def _made(kind: Any, /, *args: Any, **keywords: Any) -> Instance:
    _call(kind.jit_methods["__init__"], instance := _class_for(kind)(), *args, **keywords)
    return instance


def standing_for(original: Any) -> Instance:
    """Numba wraps an instance anew whenever it hands it out, so it is known by the address of its fields."""
    kept = CURRENT.tape.kept
    key = Instance, sys.modules["numba.experimental.jitclass._box"].box_get_dataptr(original)
    if key not in kept:
        kept[key] = _class_for(original._numba_type_.class_type)(original)
    return kept[key]


def has_instances(values: Any) -> bool:
    """Compiled code cannot take an `Instance`, and might change an original."""
    if isinstance(values, list | tuple) or type(values).__module__.startswith("numba.typed."):
        return any(map(has_instances, values))
    return isinstance(values, Instance) or is_jitclass_instance(values)


def stand_in(function: Any) -> Callable[..., Any] | None:
    """That for a class, or for a method of an original."""
    if type(function).__name__ == "JitClassType":
        return functools.partial(_made, function.class_type)
    if type(function) is types.MethodType and is_jitclass_instance(function.__self__):
        return HANDLERS["translate"](getattr(standing_for(function.__self__), function.__name__))
    return None


HANDLERS["instance"] = standing_for
