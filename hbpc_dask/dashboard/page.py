"""The HTML of the live page and of the report. They differ in their frame, and in where their view comes from."""

from __future__ import annotations

import functools
import importlib.resources
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
from bokeh.core.types import ID
from bokeh.embed import json_item
from bokeh.resources import Resources

from hbpc_dask._version import __version__
from hbpc_dask.dashboard.ensemble.view import ensemble_view
from hbpc_dask.dashboard.figures import ensemble_figures, figures
from hbpc_dask.dashboard.snapshot import AnySnapshot, Snapshot
from hbpc_dask.dashboard.view import VERSION, view_of

_ASSETS = Path(__file__).with_name("assets")


def live_page(navigation: dict[str, Any], scheduler: str) -> str:
    """Within Dask's own frame, with BokehJS from the scheduler."""
    frames = Path(str(importlib.resources.files("distributed"))) / "http" / "templates"
    template = _templates(_ASSETS, frames).get_template("page.html")
    plots = {"figures": _items(figures), "ensemble_figures": _items(ensemble_figures)}
    return template.render(frame="base.html", **plots, view=None, scheduler=scheduler, **navigation)


def report_page(run: AnySnapshot) -> str:
    """With BokehJS and the whole view inside."""
    template = _templates(_ASSETS).get_template("page.html")
    return template.render(
        frame="report.html",
        figures=_items(figures),
        ensemble_figures=None if isinstance(run, Snapshot) else _items(ensemble_figures),
        view=view_of(run, ["front", "whole"], None) if isinstance(run, Snapshot) else ensemble_view(run),
        bokeh=Resources(mode="inline", components=["bokeh"], log_level="warn").render_js(),
        release=__version__,
        version=VERSION,
    )


@functools.cache
def _templates(*folders: Path) -> jinja2.Environment:
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(folders), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {}  # Sorted keys would put Bokeh's references before their models.
    return templates


@functools.cache
def _items(make: Callable[[], dict[str, Any]]) -> list[Any]:
    return [json_item(plot, ID(place)) for place, plot in make().items()]
