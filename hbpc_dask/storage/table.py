"""A trajectory as a CSV table."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.storage.atomic import FilePath, atomic_write


def write_csv(path: FilePath, t: Array, y: Array) -> None:
    """Write a header and one row for each time, with the fewest digits that read back to the same bits."""
    parts = ("_re", "_im") if np.iscomplexobj(y) else ("",)
    header = ["t", *(f"y{i}{part}" for i in range(len(y)) for part in parts)]
    with atomic_write(path) as file:
        file.write(f"{','.join(header)}\n".encode())
        for time, state in zip(t.tolist(), y.T, strict=True):
            numbers = np.ascontiguousarray(state).view(state.real.dtype).tolist()
            file.write(f"{','.join(map(repr, [time, *numbers]))}\n".encode())
