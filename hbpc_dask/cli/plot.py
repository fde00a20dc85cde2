"""``--plot``: what a run has to keep for its picture, and drawing that."""

from __future__ import annotations

import dataclasses
from typing import Any

import click
import numpy as np

from hbpc_dask.cli.options import check_distinct, expand_home
from hbpc_dask.cli.output import is_store
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.fields import Fields
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.core.solution import Solution
from hbpc_dask.presenting.figures import check_format
from hbpc_dask.storage.atomic import check_writable

TIMES = (2001, 401, 4, 4)
"""By the dimensions of the grid."""

plot_option = click.option(
    "--plot", metavar="FILE", callback=expand_home, help="Draw the result, as .png, .pdf or .svg. Needs Matplotlib."
)


def check_plot(flags: dict[str, Any]) -> None:
    if (path := flags["plot"]) is not None:
        check_writable("--plot", path, needs_room=True)
        check_format("--plot", path)
        check_distinct(flags, "plot", ("checkpoint", "report"))


def _times(fields: Fields) -> int:
    return TIMES[min(sum(length > 1 for length in fields.parts[1]), 3)]


def kept_for_plot(problem: Problem, is_adaptive: bool) -> dict[str, Any]:
    """Arguments of `solve`. Lines follow adaptive steps, which may call for a logarithmic axis."""
    count = _times(fields_of(problem))
    if count == TIMES[0] and is_adaptive:
        return {"dense_output": True}
    return {"t_eval": np.linspace(*problem.t_span, count if problem.t_span[0] != problem.t_span[1] else 1)}


def write_plot(path: str, result: Solution | Ensemble, output: str | None) -> None:
    if isinstance(result, Solution) and output is not None and is_store(output):
        from hbpc_dask.storage.zarr_store import sample_of

        fields = Fields(result.y.shape[:-1], result.names)
        t, states = sample_of(output, fields, result.y.dtype, _times(fields))
        result = dataclasses.replace(result, t=t, y=np.moveaxis(fields.shaped(states), 0, -1))
    try:
        result.plot(path)
    except OSError as error:
        raise OSError(f"--plot could not be written to {path!r}: {error.strerror}") from None
