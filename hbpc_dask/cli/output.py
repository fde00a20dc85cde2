"""``--output`` and ``--outputs``: which times a run keeps, and the file that they go to."""

from __future__ import annotations

import os
from typing import Any, cast

import numpy as np

from hbpc_dask.api.arguments.request import fits_in_memory
from hbpc_dask.api.arguments.steps import Fixed, checked_steps
from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.solution import Solution
from hbpc_dask.method.options import HBPC
from hbpc_dask.output.request import Request
from hbpc_dask.storage.atomic import check_writable
from hbpc_dask.storage.table import write_csv, write_ensemble_csv

MAX_OUTPUTS = 100_000_000
_ADAPTIVE_STEPS = 10_000
"""Few adaptive runs take more."""


def check_output(path: str, checkpoint: str | None) -> None:
    check_writable("--output", path)
    if not path.lower().endswith((".npz", ".csv")):
        raise ValueError(f"--output must end in .npz or .csv, not {path!r}")
    if checkpoint is not None and os.path.realpath(checkpoint) == os.path.realpath(path):
        raise ValueError("--output and --checkpoint must be different files")


def keeps_every_step(checkpoint: str, problem: Problem, method: HBPC | None, steps: dict[str, Any]) -> bool:
    """A checkpoint with no --output keeps them if they fit in memory, so that a later --output can have them."""
    from hbpc_dask.storage.checkpoint import holds_every_step

    if (held := holds_every_step(checkpoint)) is not None:
        return held
    count = _ADAPTIVE_STEPS
    if steps["n_steps"] is not None or steps["dt"] is not None:
        count = cast(Fixed, checked_steps(problem, steps["n_steps"], steps["dt"], {}, steps["breakpoints"])).total
    return fits_in_memory(problem, method or HBPC(), count, Request())


def output_times(t_span: tuple[float, float], count: int) -> Array:
    """The ends of `count` equal parts of the span."""
    if count > MAX_OUTPUTS:
        raise ValueError(f"--outputs must be at most {MAX_OUTPUTS:,}, not {count:,}")
    start, end = t_span
    return np.linspace(start, end, (count if start != end else 1) + 1)[1:]


def write_output(path: str, result: Solution | Ensemble) -> None:
    try:
        if not path.lower().endswith(".csv"):
            result.save(path)
        elif isinstance(result, Ensemble):
            write_ensemble_csv(path, result)
        else:
            write_csv(path, result.t, result.y)
    except OSError as error:
        raise OSError(f"--output could not be written to {path!r}: {error.strerror}") from None
