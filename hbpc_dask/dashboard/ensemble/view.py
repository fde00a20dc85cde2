"""An ensemble's snapshot as the page takes it."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.ensemble.snapshot import EnsembleSnapshot
from hbpc_dask.dashboard.packing import finite
from hbpc_dask.dashboard.snapshot import RUNNING
from hbpc_dask.dashboard.view import VERSION, View, colours
from hbpc_dask.dashboard.words import counted, failure_words, number, state_word, time_words

QUANTILES = {"lowest": 0.05, "low": 0.25, "median": 0.5, "high": 0.75, "highest": 0.95}
BINS = 24
LARGEST = 1e300
"""Differences of larger values could overflow."""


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
            "busy": [seconds / _working(run) for _, seconds in run.workers.values()],
        },
        "t_label": "log₁₀ t" if is_logarithmic else "t",
        "x": finite(np.log10(run.t) if is_logarithmic else run.t),
        "labels": run.labels,
        "spread": {
            int(component): {"band": _band(run.curves[:, k]), "bins": _bins(run.last[:, k])}
            for k, component in enumerate(run.components)
        },
    }


def _band(curves: Array) -> View:
    """At each time, of the members that have a value then."""
    if not len(curves) or curves.shape[1] < 2:
        return {name: [] for name in QUANTILES}
    ordered = np.sort(curves.clip(-LARGEST, LARGEST), axis=0)  # NaN comes last.
    places = np.outer(list(QUANTILES.values()), np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0))
    below, above = (np.take_along_axis(ordered, ends.astype(int), 0) for ends in (np.floor(places), np.ceil(places)))
    return dict(zip(QUANTILES, map(finite, below + places % 1 * (above - below)), strict=True))


def _bins(last: Array) -> View:
    last = last[~np.isnan(last)].clip(-LARGEST, LARGEST)
    if not last.size:
        return {"left": [], "right": [], "top": []}
    margin = 1e-9 * np.abs(last).max() or 0.5
    counts, edges = np.histogram(last, BINS, (last.min() - margin, last.max() + margin))
    return {"left": finite(edges[:-1]), "right": finite(edges[1:]), "top": finite(counts / len(last))}


def _working(run: EnsembleSnapshot) -> float:
    """The seconds after the set-up."""
    return max(run.seconds - run.set_up, 1e-9)


def _words(run: EnsembleSnapshot) -> dict[str, str]:
    solved = run.done - run.resumed
    rate = solved / _working(run) if solved else math.nan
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
        "member-rate": number(rate),
        "member-rate-detail": "the first members may have had to compile" if solved else "",
        **time_words(run.state, run.seconds, run.set_up, _working(run), "members", (run.members - run.done) / rate),
        "spread-note": _band_note(run),
        "bins-note": "" if math.isnan(run.t_last) else f"At t = {run.t_last:.6g}. {_sample_note(run, run.last[:, 0])}",
    }


def _band_note(run: EnsembleSnapshot) -> str:
    if len(run.t) < 2 or (run.done > run.failed and not len(run.curves)):
        so_far = " so far" * (run.state == RUNNING and len(run.t) > 1)
        return f"There is no band{so_far}. For one, keep more times with --outputs, or with t_eval."
    return _sample_note(run, run.curves[:, 0, -1])


def _sample_note(run: EnsembleSnapshot, ends: Array) -> str:
    """Which members a figure shows. `ends` has a value of each at the last time."""
    if not (succeeded := run.done - run.failed):
        return f"No member has succeeded{' yet' * (run.state == RUNNING)}."
    sample = f"a sample of {len(ends):,} of " * (len(ends) < succeeded)
    without = f", without the {run.failed:,} that failed" * bool(run.failed)
    note = f"Of {sample}the {counted(succeeded, 'member')} that succeeded{without}."
    if early := int(np.isnan(ends).sum()):
        note += f" By the last time, {early:,} of them had ended, and no longer count."
    return note
