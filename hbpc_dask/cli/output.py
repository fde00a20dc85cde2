"""``--output`` and ``--outputs``: which times a run keeps, and the file that they go to."""

from __future__ import annotations

import os

import numpy as np

from hbpc_dask._checks import Array
from hbpc_dask._solution import Solution
from hbpc_dask.storage.atomic import check_writable
from hbpc_dask.storage.table import write_csv

MAX_OUTPUTS = 100_000_000


def check_output(path: str, checkpoint: str | None) -> None:
    check_writable("--output", path)
    if not path.lower().endswith((".npz", ".csv")):
        raise ValueError(f"--output must end in .npz or .csv, not {path!r}")
    if checkpoint is not None and os.path.realpath(checkpoint) == os.path.realpath(path):
        raise ValueError("--output and --checkpoint must be different files")


def output_times(t_span: tuple[float, float], count: int) -> Array:
    """The ends of `count` equal parts of the span."""
    if count > MAX_OUTPUTS:
        raise ValueError(f"--outputs must be at most {MAX_OUTPUTS:,}, not {count:,}")
    start, end = t_span
    return np.linspace(start, end, (count if start != end else 1) + 1)[1:]


def write_output(path: str, solution: Solution) -> None:
    try:
        if path.lower().endswith(".csv"):
            write_csv(path, solution.t, solution.y)
        else:
            solution.save(path)
    except OSError as error:
        raise OSError(f"--output could not be written to {path!r}: {error.strerror}") from None
