"""``--output`` and ``--outputs``: which times a run keeps, and the file that they go to."""

from __future__ import annotations

import os
from typing import Any, cast

import numpy as np

from hbpc_dask.api.arguments.request import fits_in_memory
from hbpc_dask.api.arguments.steps import Fixed, checked_steps
from hbpc_dask.api.prepare import checked_problem
from hbpc_dask.api.sensitivities.names import checked_parameters
from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.problem import Problem
from hbpc_dask.core.solution import Solution
from hbpc_dask.method.options import HBPC
from hbpc_dask.output.request import Request
from hbpc_dask.presenting.containers import check_netcdf, netcdf_bytes
from hbpc_dask.storage.atomic import atomic_write, check_writable
from hbpc_dask.storage.table import write_csv, write_ensemble_csv

MAX_OUTPUTS = 100_000_000
_ADAPTIVE_STEPS = 10_000
"""Few adaptive runs take more."""


def is_store(path: str) -> bool:
    return path.rstrip("/" + os.sep).lower().endswith(".zarr")


def check_output(path: str, checkpoint: str | None) -> None:
    if is_store(path):
        from hbpc_dask.storage.zarr_store import check_store

        check_store("--output", path)
    else:
        check_writable("--output", path, needs_room=True)
        if not path.lower().endswith((".npz", ".csv", ".nc")):
            raise ValueError(f"--output must end in .zarr, .nc, .npz or .csv, not {path!r}")
        if path.lower().endswith(".nc"):
            check_netcdf()
    if checkpoint is not None and os.path.realpath(checkpoint) == os.path.realpath(path):
        raise ValueError("--output and --checkpoint must be different files")


def keeps_every_step(
    checkpoint: str, problem: Problem, method: HBPC | None, steps: dict[str, Any], sensitivities: Any
) -> bool:
    """A checkpoint with no --output keeps them if they fit in memory, so that a later --output can have them."""
    from hbpc_dask.storage.checkpoint import holds_every_step

    if (held := holds_every_step(checkpoint)) is not None:
        return held
    count = _ADAPTIVE_STEPS
    if steps["n_steps"] is not None or steps["dt"] is not None:
        count = cast(Fixed, checked_steps(problem, steps["n_steps"], steps["dt"], {}, steps["breakpoints"])).total
    parameters = checked_parameters(checked_problem(problem), sensitivities)
    request = Request(sensitivities=parameters.shapes if parameters else None)
    return fits_in_memory(problem, method or HBPC(), count, request)


def output_times(t_span: tuple[float, float], count: int) -> Array:
    """The ends of `count` equal parts of the span."""
    if count > MAX_OUTPUTS:
        raise ValueError(f"--outputs must be at most {MAX_OUTPUTS:,}, not {count:,}")
    start, end = t_span
    return np.linspace(start, end, (count if start != end else 1) + 1)[1:]


def times_written(path: str, solution: Solution) -> int:
    from hbpc_dask.storage.zarr_store import length_of

    return length_of(path) if is_store(path) else solution.t.size


def write_output(path: str, result: Solution | Ensemble) -> None:
    """A store has been written by the run itself."""
    if is_store(path):
        return
    try:
        if path.lower().endswith(".npz"):
            result.save(path)
        elif path.lower().endswith(".nc"):
            with atomic_write(path) as file:
                file.write(netcdf_bytes(result))
        elif isinstance(result, Ensemble):
            write_ensemble_csv(path, result)
        else:
            write_csv(path, result.t, result.y, result.names, result.sensitivities)
    except OSError as error:
        raise OSError(f"--output could not be written to {path!r}: {error.strerror}") from None
