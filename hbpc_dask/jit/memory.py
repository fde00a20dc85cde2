"""Laying out structs and the arrays that they point to in one piece of memory."""

from __future__ import annotations

import contextlib
import ctypes
import math
import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.jit.structs import Struct, address

MOST_IDLE_FLOATS = 1 << 20
"""Memory of fewer floats is kept for the next run."""
LEAST_MAPPED_FLOATS = 1 << 16
"""More floats get pages of their own, which are taken only when they are used, and near the thread that does so."""


class Blueprint:
    """Where everything lies, so that new memory is quickly made."""

    def __init__(self, kinds: Sequence[type[Struct]], shapes: dict[str, Any], values: dict[str, Any]) -> None:
        """There is one struct of each of the `kinds`, to which the others' fields of that kind point.

        `shapes` are those of arrays of floats, which start as zeros unless their names start with "out_". Those come
        last. `values` are numbers, or arrays that all memories share. A name stands for that field of every struct.
        """
        if unknown := {*shapes, *values}.difference(*(kind.kinds for kind in kinds)):
            raise AttributeError(f"{kinds[0].__name__} has no field {min(unknown)!r}")
        bounds = np.cumsum([0, *map(ctypes.sizeof, kinds)]).tolist()
        self.starts = dict(zip(kinds, bounds, strict=False))
        self.template, self.is_offset = np.zeros((2, bounds[-1] // 8), np.int64)
        self.places, self.length = {}, len(self.template)
        for name, shape in shapes.items():
            start = self.length + -self.length % 8
            self.length = start + math.prod(shape)
            self.places[name] = slice(start, self.length), shape
        offsets = {name: 8 * place.start for name, (place, _) in self.places.items()}
        offsets |= {kind.__name__: start for kind, start in self.starts.items()}
        for kind, start in self.starts.items():
            struct = kind.from_buffer(self.template, start)
            for name, field_kind in kind.kinds.items():
                offset = offsets.get(name, offsets.get(field_kind))
                struct.set(**{name: values.get(name, offset)})
                if offset is not None:
                    self.is_offset[(start + getattr(kind, name).offset) // 8] = 1
        self._values = values
        self._idle: list[Memory] = []

    def take(self) -> Memory:
        """Memory as if it were new. Laying it out takes longer than a short solve, so it is used again."""
        try:
            memory = self._idle.pop()
        except IndexError:
            return Memory(self)
        memory.clear()
        return memory

    def give_back(self, memory: Memory) -> None:
        if not self._idle and self.length < MOST_IDLE_FLOATS:
            self._idle.append(memory)


class Memory:
    def __init__(self, blueprint: Blueprint) -> None:
        floats = aligned_zeros(blueprint.length, 1).reshape(-1)
        self.address, count = address(floats), len(blueprint.template)
        outputs = [place.start for name, (place, _) in blueprint.places.items() if name.startswith("out_")]
        self.header, self._body = floats[:count].view(np.int64), floats[count : min(outputs, default=None)]
        self._first_header = blueprint.template + blueprint.is_offset * self.address
        self.structs: list[Any] = [kind.from_buffer(floats, start) for kind, start in blueprint.starts.items()]
        self.arrays = {name: floats[place].reshape(shape) for name, (place, shape) in blueprint.places.items()}
        self.addresses = {name: self.address + 8 * place.start for name, (place, _) in blueprint.places.items()}
        self.header[:] = self._first_header

    def clear(self) -> None:
        self.header[:] = self._first_header
        self._body.fill(0.0)


def aligned_zeros(count: int, width: int) -> Array:
    """`count` packs, none of which straddles two cache lines."""
    if count * width >= LEAST_MAPPED_FLOATS and hasattr(mmap, "MADV_HUGEPAGE"):
        mapped = mmap.mmap(-1, 8 * count * width + 64, mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):
            mapped.madvise(mmap.MADV_HUGEPAGE)
        return np.frombuffer(mapped, float, count * width).reshape(count, width)
    memory = np.zeros(count * width + 8)
    skip = -address(memory) % 64 // 8
    return memory[skip : skip + count * width].reshape(count, width)
