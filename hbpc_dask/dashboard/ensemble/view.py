"""An ensemble's snapshot as the page takes it."""

from __future__ import annotations

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.ensemble.snapshot import EnsembleSnapshot
from hbpc_dask.dashboard.packing import finite
from hbpc_dask.dashboard.snapshot import RUNNING
from hbpc_dask.dashboard.view import VERSION, View, colours
from hbpc_dask.dashboard.words import UNKNOWN, counted, duration, failure_words, state_word

QUANTILES = {"lowest": 0.05, "low": 0.25, "median": 0.5, "high": 0.75, "highest": 0.95}
BINS = 24


@np.errstate(all="ignore")
def ensemble_view(run: EnsembleSnapshot) -> View:
    is_logarithmic = len(run.t) > 2 and run.t.min() > 0 and np.median(run.t) < 0.02 * run.t.max()
    return {
        "version": VERSION,
        "state": run.state,
        "began": run.began,
        "done": run.done / run.members,
        "words": _words(run),
        "colours": colours(max(len(run.workers), 1)),
        "loads": {
            "address": list(run.workers),
            "members": [members for members, _ in run.workers.values()],
            "busy": [seconds / max(run.seconds, 1e-9) for _, seconds in run.workers.values()],
        },
        "t_label": "log₁₀ t" if is_logarithmic else "t",
        "x": finite(np.log10(run.t) if is_logarithmic else run.t),
        "labels": run.labels,
        "spread": {int(component): _spread(run.sample[:, k]) for k, component in enumerate(run.components)},
    }


def _spread(sample: Array) -> View:
    """Of the members that have not failed."""
    sample = sample[np.isfinite(sample).all(axis=1)].clip(-1e300, 1e300)
    if not sample.size:
        return {"band": {name: [] for name in QUANTILES}, "bins": {"left": [], "right": [], "top": []}}
    last, band = sample[:, -1], np.quantile(sample, list(QUANTILES.values()), axis=0)
    margin = 1e-9 * np.abs(last).max() or 0.5
    counts, edges = np.histogram(last, BINS, (last.min() - margin, last.max() + margin))
    bins = {"left": finite(edges[:-1]), "right": finite(edges[1:]), "top": finite(counts / len(last))}
    return {"band": dict(zip(QUANTILES, map(finite, band), strict=True)), "bins": bins}


def _words(run: EnsembleSnapshot) -> dict[str, str]:
    rate, is_running = (run.done - run.resumed) / max(run.seconds, 1e-9), run.state == RUNNING
    left = duration((run.members - run.done) / rate) if rate else UNKNOWN
    return {
        "problem": run.problem,
        "state": state_word(run.state),
        "setup": f"{run.method} · an ensemble of {counted(run.members, 'member')}",
        "failure": failure_words(run.state, run.failure),
        "recoveries": "\n".join(f"Recovery {line}" for line in run.recoveries),
        "members": f"{run.done:,} of {run.members:,}",
        "members-detail": f"{run.resumed:,} from a checkpoint" if run.resumed else "",
        "failed": f"{run.failed:,}",
        "failed-detail": run.first_failure,
        "member-rate": f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}",
        "time-label": "Time left" if is_running else "Time",
        "time": left if is_running else duration(run.seconds),
        "time-detail": f"{duration(run.seconds)} so far" if is_running else "",
        "spread-note": f"Of {len(run.sample):,} finished members.",
        "bins-note": f"At t = {run.t[-1]:.6g}." if len(run.t) else "",
    }
