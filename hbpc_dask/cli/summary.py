"""The few lines that say how a run went."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import click
import numpy as np

from hbpc_dask.cli.messages import printable
from hbpc_dask.core.checks import Array
from hbpc_dask.core.ensemble import Ensemble, EnsembleStats
from hbpc_dask.core.fields import Fields, fields_in, parameter_label
from hbpc_dask.core.solution import Solution, Stats
from hbpc_dask.presenting.containers import derivative_name, named_times
from hbpc_dask.stepping.watch import links_in_words

_MOST_SHOWN, _MOST_DERIVATIVES = 8, 24


def print_summary(solution: Solution) -> None:
    stats = solution.stats
    index = f", a DAE of index {stats.index}" * bool(stats.index)
    print_row("problem", f"{stats.problem}, {counted(math.prod(solution.y.shape[:-1]), 'unknown')}{index}")
    print_row("method", stats.method)
    print_row("steps", _steps(stats))
    print_row("newton", counted(int(np.sum(stats.newton_iterations)), "iteration"))
    print_row("solver", stats.linear_solver)
    print_row("backend", _with_reason(stats.backend, stats.backend_reason))
    print_row("grain", _with_reason(stats.grain, stats.grain_reason))
    _print_way(solution)
    _print_place(stats.placement, stats)
    for label, times in named_times(solution, " ").items():
        print_row(label, _occurrences(times))
    if (end := _last_state(solution)) is not None:
        (t, last), fields = end, fields_in(solution)
        for name, text in _by_part(fields, last):
            print_row(f"{name}({t:.6g})", text)
    if solution.sensitivities and solution.t.size:
        _print_last_sensitivities(solution, solution.sensitivities)


def _by_part(fields: Fields, values: Array) -> Iterator[tuple[str, str]]:
    """A name and a text for each. The `values` have the state's axes first."""
    names = fields.parts[0] if fields.names or (len(fields.shape) > 1 and fields.parts[1]) else ("y",)
    for name, own in zip(names, values.reshape(len(names), -1), strict=True):
        yield name, f"{own[0]:.15g}" if fields.names and own.size == 1 else _state(own)


def _print_way(result: Solution | Ensemble) -> None:
    if result.sensitivities:
        way = _with_reason(result.stats.sensitivities, result.stats.sensitivities_reason)
        print_row("d/dp", f"sensitivities to {', '.join(map(parameter_label, result.sensitivities))}: {way}")


def _print_last_sensitivities(solution: Solution, named: dict[Any, Array]) -> None:
    fields = fields_in(solution)
    rows = [
        (f"{derivative_name(name, parameter_label(parameter))}({solution.t[-1]:.6g})", text)
        for parameter, values in named.items()
        for name, text in _by_part(fields, values.take(-1, axis=len(fields.shape)))
    ]
    for row in rows[:_MOST_DERIVATIVES]:
        print_row(*row)
    if len(rows) > _MOST_DERIVATIVES:
        print_row("", f"and {len(rows) - _MOST_DERIVATIVES:,} more, which --output keeps")


def _last_state(solution: Solution) -> tuple[float, Array] | None:
    """That of the last output, or else of the last root. A terminal event may have come before any output time."""
    if solution.t.size:
        return solution.t[-1], solution.y[..., -1]
    roots = zip(solution.t_events or (), solution.y_events or (), strict=True)
    return next(((t[-1], y[-1]) for t, y in roots if t.size and np.array_equal(y[-1], solution.levels[-1])), None)


def print_ensemble(ensemble: Ensemble) -> None:
    stats, failed = ensemble.stats, int(np.sum(~ensemble.success))
    print_row("problem", f"{stats.problem}, {counted(math.prod(ensemble.y.shape[1:-1]), 'unknown')}")
    print_row("method", stats.method)
    is_known = ensemble.success & np.isfinite(ensemble.y[..., -1].reshape(len(ensemble), -1)[:, 0])
    stopped = f", {early:,} ended at an event" if (early := int((ensemble.success & ~is_known).sum())) else ""
    resumed = f", {stats.resumed:,} from the checkpoint" * bool(stats.resumed)
    print_row(
        "members", f"{len(ensemble):,} over {', '.join(ensemble.parameters)}; {failed:,} failed{stopped}{resumed}"
    )
    print_row("steps", f"{stats.n_steps.min():,} to {stats.n_steps.max():,} each")
    print_row("backend", _with_reason(stats.backend, stats.backend_reason))
    _print_way(ensemble)
    _print_place(stats.workers, stats)
    for label, times in named_times(ensemble, " ").items():
        print_row(label, _occurrences_by_member(times))
    if is_known.any():
        fields = fields_in(ensemble)
        names, last = fields.parts[0], ensemble.y[is_known, ..., -1]
        for k, name in enumerate(names):
            print_row(f"{name}({ensemble.t[-1]:.6g})", _range(last.reshape(len(last), len(names), -1)[:, k]))


def _occurrences(times: Array) -> str:
    if times.size < 2:
        return f"at t={times[0]:.12g}" if times.size else "never"
    return f"{times.size:,} times, from t={times[0]:.12g} to {times[-1]:.12g}"


def _occurrences_by_member(times: Array) -> str:
    counts = np.isfinite(times).sum(axis=1)
    if not counts.any():
        return "never"
    first = times[counts > 0, 0]
    return f"in {counted(first.size, 'member')}, up to {counted(int(counts.max()), 'time')}; first at t {_range(first)}"


def _print_place(places: tuple[str, ...], stats: Stats | EnsembleStats) -> None:
    workers = set(places) - {"local"}
    threads = f", with {stats.threads} threads" * (stats.threads > 1)
    links = links_in_words(stats.links) if isinstance(stats, Stats) else ""
    print_row("ran on", (counted(len(workers), "worker") if workers else "this process") + threads + links)
    for recovery in stats.recoveries:
        print_row("recovery", recovery)
    print_row("time", f"{stats.wall_time:.2f} s")


def print_row(label: str, text: str) -> None:
    click.echo(f"{click.style(f'{printable(label):<10}', bold=True)} {printable(text)}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _with_reason(choice: str, reason: str) -> str:
    return f"{choice} ({reason})" if reason else choice


def _steps(stats: Stats) -> str:
    rejected = f", and {stats.n_rejected:,} rejected" if stats.n_rejected else ""
    resumed = f", resumed from step {stats.resumed_from:,}" if stats.resumed_from else ""
    return f"{stats.n_steps:,}{rejected}{resumed}"


def _state(y: Array) -> str:
    if y.size <= _MOST_SHOWN:
        return f"[{', '.join(f'{value:.15g}' for value in y)}]"
    return _range(y)


def _range(y: Array) -> str:
    if np.iscomplexobj(y):
        return f"magnitudes {_range(np.abs(y))}"
    return f"from {y.min():.12g} to {y.max():.12g}, mean {y.mean():.12g}"
