"""The page's Bokeh figures, without data. `assets/page.js` finds their sources and axes by name."""

from __future__ import annotations

from typing import Any

from bokeh import models
from bokeh.plotting import figure

from hbpc_dask.dashboard.view import SMALLEST
from hbpc_dask.dashboard.words import ROUNDING

INK, FAINT, LINE = "#1f2933", "#5f6b7a", "#e4e7eb"
RUNNING, WAITING, ALARM, BLUE = "#ffb020", "#c9ced6", "#c0392b", "#31509b"
FONT = "Helvetica, Arial, sans-serif"


def figures() -> dict[str, Any]:
    """Each by the id of its place on the page."""
    return {
        "wavefront-plot": _wavefront(),
        "timeline-plot": _timeline(),
        "newton-plot": _newton(),
        "correction-plot": _corrections(),
        "solution-plot": _solution(),
        "steps-plot": _step_sizes(),
        "field-0-plot": _field("field 0"),
        "field-1-plot": _field("field 1"),
    }


def ensemble_figures() -> dict[str, Any]:
    return {"loads-plot": _loads(), "band-plot": _band(), "bins-plot": _bins()}


def _figure(name: str, x_label: str, y_label: str, *, zoom: bool = False, **options: Any) -> Any:
    plot: Any = figure(
        name=name,
        sizing_mode="stretch_both",
        tools="box_zoom,reset,save" if zoom else "",
        toolbar_location="above" if zoom else None,
        toolbar_inner=True,
        outline_line_color=None,
        min_border_right=14,
        min_border_top=6,
        **options,
    )
    plot.toolbar.update(logo=None, autohide=True)
    plot.xaxis[0].update(axis_label=x_label, name=f"{name} x")
    plot.yaxis[0].update(axis_label=y_label, name=f"{name} y")
    for axis in plot.axis:
        axis.update(axis_line_color=WAITING, major_tick_line_color=WAITING, minor_tick_line_color=None)
        axis.update(major_tick_in=0, major_tick_out=4, axis_label_text_font_style="normal")
        for text in ("axis_label_text", "major_label_text"):
            axis.update(**{f"{text}_font": FONT, f"{text}_font_size": "12px", f"{text}_color": FAINT})
    plot.xgrid.visible, plot.ygrid.grid_line_color = False, LINE
    return plot


def _source(name: str, columns: str, **placeholder: Any) -> Any:
    """Ranges that follow their data complain if there is none, so their sources start with a `placeholder` row."""
    data: Any = {column: [] for column in columns.split()} | {column: [value] for column, value in placeholder.items()}
    return models.ColumnDataSource(data, name=name)


def _whole_numbers(axis: Any, ticks: int = 6) -> None:
    axis.ticker = models.AdaptiveTicker(min_interval=1, num_minor_ticks=0, desired_num_ticks=ticks)
    axis.formatter = models.NumeralTickFormatter(format="0,0")


def _short_numbers() -> Any:
    return models.CustomJSTickFormatter(code="return hbpc.label(tick, ticks)")


def _tell(plot: Any, renderers: list[Any], kind: str, labels: str, **options: Any) -> None:
    """Show a line for each of `labels` when the user points. The page's `tips[kind]` gives their text."""
    text = models.CustomJSHover(code=f"return hbpc.tip('{kind}', special_vars.name, special_vars.index)[format]")
    tips = [(label, f"$index{{{place}}}") for place, label in enumerate(labels.split(", "))]
    plot.add_tools(
        models.HoverTool(renderers=renderers, tooltips=tips, formatters={"$index": text}, visible=False, **options)
    )


def _wavefront() -> Any:
    plot = _figure("wavefront", "step n", "level k", x_range=(0, 1), y_range=(0, 1))
    plot.ygrid.visible = False
    _whole_numbers(plot.xaxis[0])
    _whole_numbers(plot.yaxis[0], 8)
    looks: dict[str, dict[str, Any]] = {
        "waiting": {"fill_color": "colour", "fill_alpha": 0.13, "line_color": None},
        "finished": {"fill_color": "colour", "line_color": None},
        "running": {"fill_color": RUNNING, "line_color": INK, "line_width": 1},
    }
    cells = [
        plot.quad(source=_source(state, "left right bottom top colour"), name=f"{state} cells", **look)
        for state, look in looks.items()
    ]
    _tell(plot, cells, "block", "block, worker, inputs, time, Newton")
    return plot


def _timeline() -> Any:
    plot = _figure("timeline", "seconds after the set-up", "worker", x_range=(0, 1), y_range=(0, 1))
    plot.ygrid.visible = False
    plot.xaxis.formatter = _short_numbers()
    plot.xaxis[0].ticker.desired_num_ticks = 4
    plot.yaxis[0].update(ticker=models.FixedTicker(ticks=[]), major_tick_line_color=None)
    plot.yaxis[0].formatter = models.CustomJSTickFormatter(code="return hbpc.workerAt(tick)")
    rows = _source("workers", "left right bottom top xs computing active colour")
    idle = plot.quad(source=rows, fill_color="#f4f5f7", line_color=None)
    plot.patches("xs", "active", source=rows, fill_color=WAITING, line_color=None)
    plot.patches("xs", "computing", source=rows, fill_color="colour", line_color=None)
    plot.vspan(x="x", source=_source("recoveries", "x"), line_color=ALARM, line_dash="dashed", line_width=1.5)
    _tell(plot, [idle], "worker", "worker, has, computing, waiting, idle")
    return plot


def _newton() -> Any:
    plot = _figure("newton", "level k", "iterations a block", x_range=(0, 1), y_range=(0, 1))
    _whole_numbers(plot.xaxis[0], 8)
    source = _source("iterations", "level width mean colour")
    bars = plot.vbar(x="level", top="mean", width="width", source=source, fill_color="colour", line_color=None)
    _tell(plot, [bars], "newton", "level, iterations, time a block", mode="vline")
    return plot


def _corrections() -> Any:
    plot = _figure("correction", "level k", "relative size", x_range=(0, 1), y_range=(0.1, 1), y_axis_type="log")
    _whole_numbers(plot.xaxis[0], 8)
    plot.hstrip(y0=[SMALLEST / 10], y1=[ROUNDING], fill_color=FAINT, fill_alpha=0.1, line_color=None)
    source = _source("corrections", "level latest largest size")
    plot.line("level", "largest", source=source, color=INK, line_width=1.2, line_dash=[4, 3])
    plot.line("level", "latest", source=source, color=BLUE, line_width=1.8)
    points = plot.scatter("level", "latest", size="size", source=source, color=BLUE)
    _tell(plot, [points], "correction", "level, latest, largest", mode="vline")
    return plot


def _solution() -> Any:
    plot = _figure("solution", "t", "y", zoom=True)
    plot.x_range.range_padding = 0
    plot.xaxis[0].ticker.desired_num_ticks = 5
    plot.axis.formatter = _short_numbers()
    plot.vspan(x="x", source=_source("resets", "x"), line_color=FAINT, line_alpha=0.5, line_dash="dotted")
    source = _source("components", "", xs=[0, 1], ys=[0, 1], colour="white", dash="solid")
    plot.multi_line("xs", "ys", source=source, line_color="colour", line_dash="dash", line_width=1.8)
    return plot


def _field(name: str) -> Any:
    plot = _figure(name, "i", "j", x_range=(0, 1), y_range=(0, 1))
    plot.ygrid.visible = False
    labels = _short_numbers()
    plot.axis.formatter = labels
    colours = models.LinearColorMapper(palette="Viridis256", low=0, high=1, name=f"{name} colours")
    image = plot.image(source=_source(f"{name} image", "image x y dw dh"), color_mapper=colours)
    text = {"major_label_text_font": FONT, "major_label_text_font_size": "12px", "major_label_text_color": FAINT}
    plot.add_layout(image.construct_color_bar(width=12, padding=4, formatter=labels, **text), "right")
    plot.min_border_right = 84  # So the picture keeps its size as the labels change.
    return plot


def _step_sizes() -> Any:
    plot = _figure("steps", "t", "step size", zoom=True, y_axis_type="log")
    plot.x_range.range_padding = 0.01
    plot.xaxis.formatter = _short_numbers()
    plot.yaxis[0].ticker.desired_num_ticks = 4
    accepted, rejected = _source("accepted", "", x=0, t=0, h=1), _source("rejected", "x t h")
    plot.line("x", "h", source=accepted, color=BLUE, line_width=1.2)
    points = [
        plot.scatter("x", "h", source=accepted, color=BLUE, size=3, name="accepted tries"),
        plot.scatter("x", "h", source=rejected, color=ALARM, size=7, marker="x", name="rejected tries"),
    ]
    _tell(plot, points, "attempt", "from t, size")
    return plot


def _loads() -> Any:
    plot = _figure("load", "worker", "busy threads", x_range=(0, 1), y_range=(0, 1))
    _whole_numbers(plot.xaxis[0], 8)
    source = _source("loads", "worker busy colour")
    bars = plot.vbar(x="worker", top="busy", width=0.8, source=source, fill_color="colour", line_color=None)
    _tell(plot, [bars], "load", "worker, members, busy threads", mode="vline")
    return plot


def _band() -> Any:
    plot = _figure("band", "t", "y", zoom=True)
    plot.x_range.range_padding = 0
    plot.axis.formatter = _short_numbers()
    source = _source("quantiles", "", x=0, lowest=0, low=0, median=0, high=0, highest=0)
    for edges in (("lowest", "highest"), ("low", "high")):
        plot.varea("x", *edges, source=source, fill_color=BLUE, fill_alpha=0.18)
    plot.line("x", "median", source=source, color=BLUE, line_width=1.8)
    return plot


def _bins() -> Any:
    plot = _figure("histogram", "y", "share of members")
    plot.y_range.start, plot.xaxis[0].ticker.desired_num_ticks = 0, 4
    plot.axis.formatter = _short_numbers()
    plot.quad(bottom=0, source=_source("bins", "", left=0, right=1, top=0), fill_color=BLUE, line_color="white")
    return plot
