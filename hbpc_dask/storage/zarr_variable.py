"""One array of a Zarr store: its description, and the places of its rows in the chunk files."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array

CHUNK_BYTES, MOST_CHUNK_ROWS = 1 << 20, 1 << 14


class Variable:
    """An array that grows along its first axis."""

    def __init__(self, folder: Path, shape: tuple[int, ...], dtype: Any, attrs: dict[str, Any]) -> None:
        self.folder, self.shape, self.dtype, self.attrs = folder, shape, np.dtype(dtype), attrs
        self._row_bytes = math.prod(shape) * self.dtype.itemsize
        self._rows = min(max(CHUNK_BYTES // self._row_bytes, 1), MOST_CHUNK_ROWS)

    def description(self, length: int) -> dict[str, Any]:
        sizes = {"shape": [length, *self.shape], "chunks": [self._rows, *self.shape], "dtype": self.dtype.str}
        return sizes | {"zarr_format": 2, "order": "C", "compressor": None, "filters": None, "fill_value": None}

    def chunks(self, first: int, last: int) -> Iterator[tuple[Path, int, slice]]:
        """The files of these rows, each with its first byte of them, and which of them it holds."""
        for number in range(first // self._rows, -(-last // self._rows) if first < last else 0):
            start, stop = max(first, number * self._rows), min(last, (number + 1) * self._rows)
            file = self.folder / (str(number) + ".0" * len(self.shape))
            yield file, start % self._rows * self._row_bytes, slice(start - first, stop - first)

    def write(self, first: int, values: Array) -> None:
        for path, offset, rows in self.chunks(first, first + len(values)):
            with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
                file.truncate(self._rows * self._row_bytes)
                file.seek(offset)
                file.write(np.ascontiguousarray(values[rows], self.dtype).data)

    def read(self, first: int, last: int) -> Array:
        parts = [
            np.fromfile(path, self.dtype, (rows.stop - rows.start) * math.prod(self.shape), offset=offset)
            for path, offset, rows in self.chunks(first, last)
        ]
        return np.concatenate([np.zeros(0, self.dtype), *parts]).reshape(last - first, math.prod(self.shape))

    def holds(self, length: int) -> bool:
        size = self._rows * self._row_bytes
        return all(path.is_file() and path.stat().st_size == size for path, _, _ in self.chunks(0, length))
