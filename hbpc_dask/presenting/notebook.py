"""How results and progress look in a notebook."""

from __future__ import annotations

import base64
import contextlib
import html
import time
from collections.abc import Callable
from typing import Any

from hbpc_dask.core.ensemble import Ensemble
from hbpc_dask.core.solution import Solution
from hbpc_dask.presenting import figures

REDRAW_SECONDS = 0.2


def card(title: str, facts: dict[str, Any], plot: Callable[[Any], Any]) -> str:
    """With the picture, if it can be drawn."""
    left = 'style="text-align:left"'
    rows = (f"<tr><th {left}>{name}</th><td {left}>{html.escape(str(x))}</td></tr>" for name, x in facts.items() if x)
    picture = ""
    with contextlib.suppress(ImportError, ValueError):
        encoded = base64.b64encode(figures.png(plot(figures.NO_FILE))).decode()
        picture = f'<img alt="plot" src="data:image/png;base64,{encoded}">'
    content = f"<b>{html.escape(title)}</b><table>{''.join(rows)}</table>{picture}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def _common(result: Solution | Ensemble) -> dict[str, Any]:
    parameters = (result.provenance or {}).get("parameters", {})
    return {
        "y.shape": result.y.shape,
        "names": f"{', '.join(result.names or ()):.400}",
        "t": "each member's own" if result.t.ndim > 1 else result.t.size and f"{result.t[0]:g} … {result.t[-1]:g}",
        "parameters": ", ".join(f"{name} = {value!s:.40}" for name, value in parameters.items()),
        "method": result.stats.method,
        "time": f"{result.stats.wall_time:.3g} s, {result.stats.backend} backend",
    }


def solution_html(solution: Solution) -> str:
    steps = {"steps": f"{solution.stats.n_steps:,}, and {solution.stats.n_rejected:,} rejected"}
    return card(f"Solution of {solution.stats.problem}", _common(solution) | steps, solution.plot)


def ensemble_html(ensemble: Ensemble) -> str:
    failed = int((~ensemble.success).sum())
    members = {"members": f"{len(ensemble):,} over {', '.join(ensemble.parameters)}; {failed:,} failed"}
    return card(f"Ensemble of {ensemble.stats.problem}", members | _common(ensemble), ensemble.plot)


class NotebookBar:
    """Needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._place, self._drawn = display({"text/plain": ""}, raw=True, display_id=True), 0.0

    def update(self, share: float, text: str) -> None:
        if time.monotonic() - self._drawn > REDRAW_SECONDS:
            bar = f'<progress value="{share:.3f}" max="1"></progress> {html.escape(text)}'
            self._place.update({"text/html": bar, "text/plain": f"{share:.0%} {text}"}, raw=True)
            self._drawn = time.monotonic()

    def close(self) -> None:
        self._place.update({"text/plain": ""}, raw=True)
