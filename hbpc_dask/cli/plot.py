"""``--plot``: what a run has to keep for its picture, and drawing that."""

from __future__ import annotations

from typing import Any

import click
import numpy as np

from hbpc_dask.cli.options import check_distinct, expand_home
from hbpc_dask.cli.output import is_store
from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.fields import Fields, fields_in
from hbpc_dask.core.problem import Problem, fields_of
from hbpc_dask.core.solution import Solution
from hbpc_dask.presenting.figures import check_format
from hbpc_dask.storage.atomic import check_writable

TIMES = (2001, 401, 4, 4)
"""By the dimensions of the grid."""
SENSITIVITY_TIMES = (501, 101)
"""Without a grid, and with one."""
DECADES, TIMES_A_DECADE = 16, 30
"""Of the times that sensitivities have besides, in case their steps call for a logarithmic axis."""

plot_option = click.option(
    "--plot", metavar="FILE", callback=expand_home, help="Draw the result, as .png, .pdf or .svg. Needs Matplotlib."
)


def check_plot(flags: dict[str, Any]) -> None:
    if (path := flags["plot"]) is not None:
        check_writable("--plot", path, needs_room=True)
        check_format("--plot", path)
        check_distinct(flags, "plot", ("checkpoint", "report"))


def _times(fields: Fields, has_sensitivities: bool) -> int:
    """Sensitivities are drawn as lines on any grid."""
    dimensions = sum(length > 1 for length in fields.parts[1])
    return SENSITIVITY_TIMES[dimensions > 0] if has_sensitivities else TIMES[min(dimensions, 3)]


def kept_for_plot(problem: Problem, is_adaptive: bool, has_sensitivities: bool) -> dict[str, Any]:
    """Arguments of `solve`. Lines follow adaptive steps, which may call for a logarithmic axis."""
    count, (start, end) = _times(fields_of(problem), has_sensitivities), problem.t_span
    if count == TIMES[0] and is_adaptive:
        return {"dense_output": True}
    times = np.linspace(start, end, count if start != end else 1)
    if count == SENSITIVITY_TIMES[0] and is_adaptive and 0 <= start < end:
        early = end * np.logspace(-DECADES, 0, DECADES * TIMES_A_DECADE, endpoint=False)
        return {"t_eval": np.union1d(times, early[early > start]), "dense_output": True}
    return {"t_eval": times}


def write_plot(path: str, result: Solution | Ensemble, output: str | None) -> None:
    if isinstance(result, Solution) and output is not None and is_store(output):
        from hbpc_dask.storage.zarr_store import sample_of

        most = _times(fields_in(result), bool(result.sensitivities))
        result = sample_of(output, result, most)
    try:
        (result.plot_sensitivities if isinstance(result, Solution) and result.sensitivities else result.plot)(path)
    except OSError as error:
        raise OSError(f"--plot could not be written to {path!r}: {error.strerror}") from None
