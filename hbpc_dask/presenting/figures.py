"""What all pictures share: the figure, its file, and the choice of scales."""

from __future__ import annotations

import io
import os
import sys
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.presenting.extras import needed

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f3c8d", "#8c6d31", "#808080")
"""The first seven are Okabe and Ito's, which readers who are colour-blind can tell apart."""
MOST_PANELS, DOTS_AN_INCH = 6, 200
NO_FILE = object()
"""In place of a path, for a figure that pyplot is not to keep either."""


def in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def check_format(name: str, path: Any) -> None:
    formats = needed("matplotlib.backend_bases", "plotting").FigureCanvasBase.get_supported_filetypes()
    if os.path.splitext(path)[1][1:].lower() not in formats:
        raise ValueError(f"{name} must end in the name of a format, such as .png, .pdf or .svg, not {path!r}")


def new_figure(width: float, height: float, path: Any) -> Any:
    """It belongs to pyplot only where ``plt.show()`` may follow."""
    make = needed("matplotlib.figure", "plotting").Figure
    if path is None and "matplotlib.pyplot" in sys.modules and not in_notebook():
        make = sys.modules["matplotlib.pyplot"].figure
    figure = make(figsize=(width, height), layout="constrained")
    if in_notebook():
        figure._repr_png_ = lambda: png(figure)
    return figure


def png(figure: Any) -> bytes:
    figure.savefig(file := io.BytesIO(), format="png", dpi=90, bbox_inches="tight")
    return file.getvalue()


def finished(figure: Any, title: str, path: Any) -> Any:
    if title != "problem":
        figure.suptitle(literal(title))
    if path not in (None, NO_FILE):
        figure.savefig(path, dpi=DOTS_AN_INCH, bbox_inches="tight")
    return figure


def footnote(figure: Any, text: str) -> None:
    if text:
        figure.supxlabel(text, x=0.01, ha="left", fontsize=9)


def literal(text: str) -> str:
    """Matplotlib would take what stands between dollars for TeX."""
    text = text.encode(errors="replace").decode()
    return (text if len(text) <= 60 else f"{text[:59]}…").replace("$", r"\$")


def is_crowded(x: Array) -> bool:
    """Whether most would lie in the first pixels of a linear axis."""
    return bool(len(x) > 2 and x.min() >= 0 and 0 < np.median(x) < 0.03 * x.max())


def time_axis(axes: Any, t: Array) -> None:
    axes.set_xlabel("$t$")
    if is_crowded(t):
        axes.set_xscale("log", nonpositive="mask")


def spans_decades(values: Array) -> bool:
    """Whether lines, one a row, call for a logarithmic axis. Below a millionth, a sign may be the solver's error."""
    if np.iscomplexobj(values) or not np.isfinite(values).any():
        return False
    values = np.nan_to_num(values)
    peaks = values.max(axis=1)
    if (values.min(axis=1) < -1e-6 * peaks - 1e-9 * peaks.max()).any() or peaks.max() <= 0:
        return False
    decays = (values.min(axis=1) > 0) & (np.median(values, axis=1) < 1e-3 * peaks)
    return bool(peaks[peaks > 0].min() < 1e-3 * peaks.max() or decays.all())


def use_log_scale(axes: Any, values: Array) -> None:
    values = np.nan_to_num(values)
    peaks = values.max(axis=1)
    floor = 0.0 if values.min() > 0 else 1e-5 * peaks[peaks > 0].min()
    axes.set_yscale("log", nonpositive="mask")
    if floor > values[values > 0].min():
        axes.set_ylim(floor, peaks.max() * (peaks.max() / floor) ** 0.04)


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e4e7eb", linewidth=0.6)
    axes.set_axisbelow(True)


def panels(count: int, path: Any, *, height: float = 1.7) -> tuple[Any, Array]:
    """One above the other, with a common abscissa."""
    figure = new_figure(6.4, 3.8 if count == 1 else 0.9 + height * count, path)
    return figure, figure.subplots(count, sharex=True, squeeze=False)[:, 0]
