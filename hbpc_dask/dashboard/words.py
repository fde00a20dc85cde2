"""What the page says about a run. It is all plain text, and the page never treats it as markup."""

from __future__ import annotations

import math
import statistics

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.snapshot import FINISHED, LOST, RUNNING, Row, Snapshot
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.stepping.watch import links_in_words

UNKNOWN = "–"
ROUNDING = 1e-14
"""Relative corrections below this are rounding, and what Newton's method left."""
LOSS = 0.2
"""The share of the blocks' time from which a loss is worth a sentence."""
NOTABLE = 0.02
"""The share of a run's time from which what follows its work is named."""
BUSY, UNEVEN = 0.7, 1.15
"""A worker holds the run back if it computes for this share of its time, and so many times as long as most."""


def words_of(run: Snapshot) -> dict[str, str]:
    """The text of each element of the page, by its id."""
    return {
        "problem": run.problem,
        "state": state_word(run.state),
        "setup": _setup(run),
        "failure": failure_words(run.state, run.failure),
        "recoveries": _recoveries(run),
        **_progress(run),
        **_blocks_at_once(run),
        **_pace(run),
        **_load(run),
        "bottleneck": " ".join(filter(None, [_bottleneck(run), *_losses(run)])),
        "newton-note": _since_resuming(run, _newton(run)),
        "correction-note": _since_resuming(run, _corrections(run)),
        "steps-note": f"{run.n_steps:,} accepted, {run.n_rejected:,} rejected.",
    }


def share_done(run: Snapshot) -> float:
    start, end = run.t_span
    if run.total_steps:
        return run.n_steps / run.total_steps
    return (run.t - start) / (end - start) if end != start else 1.0


def duration(seconds: float) -> str:
    if not 0 <= seconds < 1e9:
        return UNKNOWN
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60:,} h {minutes % 60} min"


def levels_of(row: Row) -> str:
    first, last = row.levels[0], row.levels[-1]
    return f"level {first}" if first == last else f"levels {first}–{last}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def _assigned(run: Snapshot) -> list[Row]:
    return [row for row in run.rows if row.assigned]


def _setup(run: Snapshot) -> str:
    parts = [run.method, counted(run.unknowns, "unknown"), f"{run.grain} grain", f"{run.backend} backend"]
    if run.first_step:
        parts.append(f"resumed from step {run.first_step:,}")
    return " · ".join(parts)


def state_word(state: str) -> str:
    return "driver lost" if state == LOST else state


def failure_words(state: str, failure: str | None) -> str:
    if state == LOST:
        return "The program that drove this run has died, hangs, or lost its connection. This is the last it told."
    return failure or ""


def resets_key(run: Snapshot) -> str:
    total, stride, _ = run.resets
    since = f" since step {run.first_step:,}" * (0 < run.first_step < run.n_steps)
    return (counted(total, "reset") + since + f", of which one in {stride:,} is marked" * (stride > 1)) * (total > 0)


def time_words(state: str, seconds: float, set_up: float, work: float, noun: str, left: float) -> dict[str, str]:
    """The tile of a run's or an ensemble's time. Its `seconds` include the `set_up` and the `work` on the `noun`."""
    if state == RUNNING:
        share = "including the set-up" if math.isnan(set_up) else f"including {duration(set_up)} of set-up"
        return {
            "time-label": "Time left",
            "time": duration(left),
            "time-detail": f"{duration(seconds)} so far, {share}",
        }
    rest = seconds - set_up - work
    parts = f"{duration(set_up)} of set-up, {duration(work)} of {noun}"
    parts += f", {duration(rest)} after them" * (rest > NOTABLE * seconds)
    return {
        "time-label": "Time taken" if state == FINISHED else "Stopped after",
        "time": duration(seconds),
        "time-detail": "including the set-up" if math.isnan(set_up) else parts,
    }


def _recoveries(run: Snapshot) -> str:
    lines = [f"Recovery after {duration(moment)} of steps, {message}" for moment, message in run.recoveries]
    if earlier := run.n_recoveries - len(lines):
        lines.append(f"… and {earlier:,} before these")
    return "\n".join(lines)


def _progress(run: Snapshot) -> dict[str, str]:
    steps = f"{run.n_steps:,}" if run.total_steps is None else f"{run.n_steps:,} of {run.total_steps:,}"
    note = f"t = {run.t:.6g} of {run.t_span[1]:.6g}"
    if run.total_steps is None:
        note += f", {run.n_rejected:,} rejected"
    return {"steps": steps, "steps-detail": note}


def _blocks_at_once(run: Snapshot) -> dict[str, str]:
    steps = (run.n_steps if run.total_steps is None else run.total_steps) - run.first_step
    bound, workers = COUPLINGS[run.coupling].best_speedup(max(steps, 1), run.k_max), len(_assigned(run))
    note = f"bound of {run.coupling}: {bound:.3g}"
    if 0 < workers < bound:
        note += f", with {counted(workers, 'worker')}: {workers}"
    return {"at-once": f"{run.blocks_at_once:#.3g}" if run.blocks_at_once > 0 else UNKNOWN, "at-once-detail": note}


def _pace(run: Snapshot) -> dict[str, str]:
    rate = run.steps_a_second
    blocks = f"{number(rate * (run.k_max + 1))} blocks a second" if "'auto'" not in run.method else ""
    if run.total_steps is None:
        left = (run.t_span[1] - run.t) / run.t_a_second if run.t_a_second else math.nan
    else:
        left = (run.total_steps - run.n_steps) / rate if rate else math.nan
    words = time_words(run.state, run.seconds, run.set_up, run.stepping, "steps", left)
    words["time-label"] += " at this step size" * (run.state == RUNNING and not run.total_steps)
    return words | {"rate": number(rate), "rate-detail": blocks if rate > 0 else ""}


def number(value: float) -> str:
    return UNKNOWN if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _load(run: Snapshot) -> dict[str, str]:
    loads = [row.load for row in _assigned(run)]
    if not loads or all(map(math.isnan, loads)):
        return {"load": UNKNOWN, "load-detail": ""}
    note = f"computing, mean of {len(loads)} workers" if len(loads) > 1 else "computing, on one worker"
    if (threads := max(row.threads for row in _assigned(run))) > 1:
        note += f" of {threads} threads"
    note += links_in_words(row.link for row in _assigned(run))
    return {"load": _percent(float(np.nansum(loads)) / len(loads)), "load-detail": note}


def _bottleneck(run: Snapshot) -> str:
    rows = _assigned(run)
    if run.overdue and run.state == RUNNING:
        return f"No worker has reported for {duration(run.overdue)}: a block is slow, or a worker is missing."
    if not rows or any(math.isnan(row.load) for row in rows):
        return "The pipeline is filling." if run.state == RUNNING else "The run ended before the pipeline filled."
    *others, busiest = sorted(rows, key=lambda row: row.load)
    who = f"{busiest.number} ({busiest.address}, {levels_of(busiest)})"
    if not others:
        where = "The driver's own process" if busiest.address == "local" else f"Worker {who}"
        return f"{where} computes all levels, so there is no neighbour to wait for."
    usual, load = statistics.median(row.load for row in others), _percent(busiest.load)
    if busiest.load < BUSY:
        return f"{_overhead(run, len(rows))}: even the busiest worker, {who}, computes only {load} of the time."
    if busiest.load > UNEVEN * usual:
        return f"Worker {who} holds the run back: it computes {load} of the time, the others {_percent(usual)}."
    state = "The workers are occupied, but lose time." if _losses(run) else "The pipeline is full and even."
    return f"{state} The busiest worker is {who}, which computes {load} of the time."


def _losses(run: Snapshot) -> list[str]:
    sentences = []
    if run.in_system > LOSS:
        sentences.append(f"{_percent(run.in_system)} of the blocks' time goes to the operating system, as for paging.")
    if run.without_core > LOSS:
        sentences.append(
            f"For {_percent(run.without_core)} of their time blocks have no core: workers take turns with each other "
            "or with other programs, or the functions wait."
        )
    return sentences


def _since_resuming(run: Snapshot, note: str) -> str:
    return f"Counted from step {run.first_step:,}, where the run resumed. {note}" if run.first_step and note else note


def _overhead(run: Snapshot, workers: int) -> str:
    if run.n_steps - run.first_step < 2 * workers:
        return "Filling the pipeline holds the run back"
    if run.n_rejected * workers > 0.3 * run.n_steps:
        return "Refilling the pipeline after rejections holds the run back"
    if run.grain == "block":
        return "Scheduling each block holds the run back (try the lane grain)"
    return "Messages, or too few cores, hold the run back"


def _newton(run: Snapshot) -> str:
    levels = run.levels
    if not (total := int(levels.iterations.sum())):
        return ""
    return f"{total:,} in all; level {levels.iterations.argmax()} takes the most."


def _corrections(run: Snapshot) -> str:
    largest = run.levels.largest_correction
    if not run.k_max:
        return "With k_max = 0 there are none."
    if not len(known := np.flatnonzero(~np.isnan(largest))):
        return ""
    top, last = known[-1], largest[known[-1]]
    if (needed := _first_at_rounding(largest)) < top:
        return f"At rounding from level {needed} on: the levels above are wasted."
    if last <= ROUNDING:
        return "Only the last is at rounding: k_max is just enough."
    if (needed := _first_at_rounding(run.levels.correction)) <= top and "'auto'" not in run.method:
        return f"Lately at rounding from level {needed} on, but the last has been {last:.0e}."
    # The top level shares its base with the one below, so its correction is small whatever the others do.
    if top > 3 and largest[top - 1] > 0.7 * largest[top - 3]:
        return f"They hardly fall near the top (the last is up to {last:.0e}): try shorter steps."
    return f"The last is still up to {last:.0e}: raise k_max if that matters."


def _first_at_rounding(sizes: Array) -> int:
    return int(max(np.flatnonzero(sizes > ROUNDING), default=0)) + 1
