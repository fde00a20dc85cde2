"""What rewritten code stores into: lists, dicts, attributes and plain arrays. Tracing leaves them as they were."""

from __future__ import annotations

import inspect
import sys
import types
import warnings
from typing import Any

import numpy as np

from hbpc_dask.tracing.recording import regions
from hbpc_dask.tracing.recording.dtypes import promoted
from hbpc_dask.tracing.recording.source.places import package_of
from hbpc_dask.tracing.recording.symbols import (
    HANDLERS,
    Traced,
    Value,
    holds_symbols,
    ids_of,
    is_traced_index,
    lift,
    memory_of,
    retyped,
    types_of,
    wrap,
)
from hbpc_dask.tracing.recording.tape import CURRENT, refuse, unknown_where, users_place

_LEVELS = frozenset({"debug", "info", "warning", "warn", "error", "exception", "critical", "log"})
_MESSAGES = {
    "logging": _LEVELS,
    "loguru": _LEVELS | {"trace", "success"},
    "pprint": {"pprint", "pp"},
    "rich": {"print", "log"},
    "tqdm": {"update", "write", "set_description", "set_postfix"},
}
"""By package, the functions and methods that only tell the user something."""


def effect() -> None:
    """Something is about to happen that cannot be undone. It must not in a branch that the run may never take."""
    tape = CURRENT.tape
    if tape.region.is_in_branch:
        raise refuse(*regions.EFFECT)
    tape.effects += 1


def is_message(function: Any, lines: tuple[int, int] | None = None) -> bool:
    """Whether it only prints or logs. Its call, in these `lines`, is then left out of the trace.

    A warning or an exit in a branch is left out too, but a run that gets there is made again on the function itself.
    """
    if type(function) not in (types.FunctionType, types.BuiltinFunctionType, types.MethodType):
        return False
    tape, owner, name = CURRENT.tape, getattr(function, "__self__", None), function.__name__
    if function in (warnings.warn, sys.exit) and tape.region.is_in_branch:
        unknown_where(True)
    elif not _prints(function, owner, name):
        return False
    else:
        file, line = users_place()
        tape.messages[file, *(lines or (line, line))] = None
    return True


def _prints(function: Any, owner: Any, name: str) -> bool:
    if owner is not None and any(owner is stream for stream in (sys.stdout, sys.stderr, sys.__stdout__)):
        return name in ("write", "writelines", "flush")
    return function is print or name in _MESSAGES.get(package_of(function.__module__), ())


def count() -> int:
    """It grows with each store and each effect."""
    return len(CURRENT.tape.journal) + CURRENT.tape.effects


def note(holder: Any, key: Any) -> None:
    """``holder[key]`` is about to change."""
    tape = CURRENT.tape
    if id(holder) in tape.frozen:
        raise tape.changes_a_choice()
    if type(holder) is list and type(key) is slice:
        key = slice(key.start if key.stop is key.step is None and (key.start or 0) >= 0 else 0, None)
    elif type(holder) is list:
        key = range(len(holder))[key]
    tape.journal.append((holder, key, regions.read(holder, key)))


def writable(x: Any) -> Any:
    """What to change in place for `x`. For a plain array that is a traced one, which stands for the same memory."""
    if type(x) is list:
        note(x, slice(None))
    if type(x) is not np.ndarray:
        return x
    tape, memory = CURRENT.tape, memory_of(x)
    if x.dtype.char not in "dD" or memory.dtype.char not in "dD" or not memory.flags.forc:
        effect()
        return x
    if not tape.watches_arrays or id(memory) in tape.frozen:
        raise refuse("writes into an array that was made outside it", "Make the array inside, with np.empty_like(y)")
    if id(memory) not in tape.stand_ins:
        tape.stand_ins[id(memory)] = memory, ids_of(memory.ravel("K"))
    return current(x)


def is_jitclass_instance(x: Any) -> bool:
    return type(x).__module__ == "numba.experimental.jitclass.boxing"


def _unboxed(x: Any) -> Any:
    return HANDLERS["instance"](x) if is_jitclass_instance(x) else x


def current(x: Any) -> Any:
    """`x`, or what stands for it since it was written to."""
    if type(x) is not np.ndarray:
        return _unboxed(x)
    if (found := CURRENT.tape.stand_ins.get(id(memory_of(x)))) is None:
        return x
    memory, ids = found
    return wrap(CURRENT.tape, np.ndarray(x.shape, x.dtype, ids, x.ctypes.data - memory.ctypes.data, x.strides))


def items(x: Any) -> Any:
    """The x of ``x[key] = value``."""
    if type(x) is Traced or isinstance(x, Value | np.ndarray):
        return writable(x)
    if isinstance(x, list | dict):
        return _Items(x)
    effect()
    return _unboxed(x)


class _Items:
    def __init__(self, holder: Any) -> None:
        self._holder = holder

    def __getitem__(self, key: Any) -> Any:
        return writable(self._holder[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        note(self._holder, key)
        self._holder[key] = value

    def __delitem__(self, key: Any) -> None:
        note(self._holder, slice(None) if isinstance(self._holder, list) else key)
        del self._holder[key]


class Slots:
    """An object's attributes as a mapping, for the journal."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner

    def get(self, name: str, default: Any) -> Any:
        try:
            return getattr(self._owner, name)
        except (AttributeError, ValueError):  # A cell may be empty.
            return default

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self._owner, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self._owner, name)


class _OverClass(Slots):
    """For an attribute that an object has so far from its class."""

    def __setitem__(self, name: str, value: Any) -> None:
        vars(self._owner)[name] = value
        if value is getattr(type(self._owner), name):
            del vars(self._owner)[name]


class Attributes:
    """The x of ``x.name = value``."""

    def __init__(self, owner: Any) -> None:
        object.__setattr__(self, "_hbpc_owner", _unboxed(owner))

    def __getattr__(self, name: str) -> Any:
        return writable(getattr(self._hbpc_owner, name))

    def __setattr__(self, name: str, value: Any) -> None:
        owner = self._hbpc_owner
        known = inspect.getattr_static(type(owner), name, None)
        if isinstance(owner, Value | np.ndarray):
            owner = writable(owner)
        elif isinstance(known, types.MemberDescriptorType):
            note(Slots(owner), name)
        elif hasattr(type(known), "__set__") or not hasattr(owner, "__dict__"):
            effect()
        elif known is not None and name not in vars(owner) and not hasattr(type(known), "__get__"):
            note(_OverClass(owner), name)
        else:
            note(vars(owner) if type(vars(owner)) is dict else Slots(owner), name)
        setattr(owner, name, value)

    def __delattr__(self, name: str) -> None:
        note(Slots(self._hbpc_owner), name)
        delattr(self._hbpc_owner, name)


def _joined(holder: Any, parts: tuple[Any, ...]) -> Any:
    """``np.r_[parts]`` or ``np.c_[parts]``, which would make an array of objects, and so lose the type."""
    values = [np.r_[x] if type(x) is slice else x for x in parts if type(x) is not str]
    directives = [x for x in parts if type(x) is str]
    ids = holder[(*directives, *(lift(x).ids for x in values))]
    return wrap(CURRENT.tape, ids, promoted(*(lift(x) if isinstance(x, list | tuple) else x for x in values)))


class Indexed:
    """The x of ``x[key]``, where the key may depend on t or y."""

    def __init__(self, holder: Any) -> None:
        self._holder = holder

    def __getitem__(self, key: Any) -> Any:
        holder = self._holder
        if (holder is np.r_ or holder is np.c_) and holds_symbols(key):
            return _joined(holder, key if type(key) is tuple else (key,))
        if not is_traced_index(key) or not isinstance(holder, np.ndarray | list | tuple):
            return current(holder[key])
        chosen = lift(holder)[key]
        is_number = not isinstance(holder, np.ndarray) and getattr(chosen, "is_scalar", False)
        return retyped(chosen, types_of(holder)) if is_number else chosen  # A list's numbers keep their types.
