"""Declaring the memory that Python and compiled code share, with a name, a kind and a sentence for each field.

A field's annotation is its kind. Compiled code gets a value of that kind, and Python gets a number or an address.
Neither can use a name that was not declared.
"""

from __future__ import annotations

import ctypes
from typing import Any, ClassVar, Self

import numpy as np

Pack = Any
"""A number for each SIMD slot."""
Packs = Any
"""A pointer to packs. `p[i]` is a pack, and `p + i` points i packs further."""
Floats = Any
Integers = Any
Indices = Any
"""These point to float64, to int64 and to 32-bit integers."""
Slots = int
"""A set of slots, with one bit for each."""
Code = int
Address = int
"""These are the addresses of a function, and of memory whose kind only its owner knows."""

DECLARED: dict[str, Any] = {}
"""Every `Struct` and every kind of `Rows`, by its name."""

_VALUES = {"float": ctypes.c_double, "bool": ctypes.c_bool}
_PLAIN = frozenset({int, float, bool, type(None)})
_MEMORY = np.ndarray, ctypes.Structure, ctypes.Array
_ELEMENTS: dict[str, Any] = {"Integers": [np.int64], "Indices": [np.uint32, np.int32]}
_ELEMENTS |= dict.fromkeys(("Floats", "Packs"), (np.float64,))


def address(memory: Any) -> int:
    """Where an array, a struct, an array of structs or a C function lies."""
    if isinstance(memory, np.ndarray):
        try:  # This takes a quarter of the time, but needs memory that can be written to.
            return ctypes.addressof(ctypes.c_char.from_buffer(memory))  # type: ignore[arg-type]
        except (TypeError, ValueError, BufferError):
            return memory.ctypes.data
    return ctypes.c_int64.from_buffer(memory).value if callable(memory) else ctypes.addressof(memory)


class _Declaring(type(ctypes.Structure)):  # type: ignore[misc]
    def __new__(cls, name: str, bases: tuple[Any, ...], namespace: dict[str, Any]) -> Any:
        if bases == (ctypes.Structure,):
            return super().__new__(cls, name, bases, namespace)
        own = namespace["__annotations__"]
        fields = [(field, _VALUES.get(kind, ctypes.c_int64)) for field, kind in own.items()]
        additions = {"_fields_": fields, "__slots__": (), "kinds": bases[0].kinds | own}
        assert name not in DECLARED, name
        DECLARED[name] = super().__new__(cls, name, bases, namespace | additions)
        return DECLARED[name]


_METACLASS: Any = _Declaring
"""mypy cannot follow one that extends that of ctypes."""


class Struct(ctypes.Structure, metaclass=_METACLASS):
    """A C struct. A field whose kind is a struct points to one, and `p[k]` is the k-th of an array of them."""

    __slots__ = ("_kept",)
    kinds: ClassVar[dict[str, str]] = {}

    def __init__(self, **values: Any) -> None:
        self.set(**values)

    def set(self, **values: Any) -> Self:
        """A field that is given memory or a C function points to it, and keeps it alive. None leaves it as it is."""
        if not values.keys() <= self.kinds.keys():
            raise AttributeError(f"{type(self).__name__} has no field {min(values.keys() - self.kinds.keys())!r}")
        kept = {}
        for name, value in values.items():
            if type(value) not in _PLAIN and (isinstance(value, _MEMORY) or callable(value)):
                if isinstance(value, np.ndarray):
                    self._check(name, value)
                kept[name], value = value, address(value)
            if value is not None:
                setattr(self, name, value)
        if kept:
            self._kept: dict[str, Any] = getattr(self, "_kept", {}) | kept
        return self

    def _check(self, name: str, array: Any) -> None:
        elements = _ELEMENTS.get(self.kinds[name])
        if not array.flags.c_contiguous or (elements and array.dtype not in elements):
            raise TypeError(f"{name} points to contiguous {self.kinds[name]}, which this array of {array.dtype} is not")

    def __getitem__(self, index: int) -> Self:
        raise NotImplementedError("only compiled code can call this")


class Rows:
    """Named rows of packs that follow each other. `rows[k]` is the k-th such group, and `rows.packs` all its packs.

    A row of the kind `Packs` has the n packs of the struct that points to it. One of the kind `Pack` has one.
    """

    kinds: ClassVar[dict[str, str]]
    packs: Packs

    def __init_subclass__(cls) -> None:
        cls.kinds = cls.__annotations__
        assert cls.__name__ not in DECLARED, cls.__name__
        DECLARED[cls.__name__] = cls

    def __getitem__(self, index: int) -> Self:
        raise NotImplementedError("only compiled code can call this")
