"""``hbpc plan``: forecast a run, and say how many workers it is worth."""

from __future__ import annotations

import textwrap
from typing import Any

import click

from hbpc_dask.api.forecast import forecast
from hbpc_dask.api.provenance import describe
from hbpc_dask.cli import options
from hbpc_dask.cli.messages import naming_options, plain_messages
from hbpc_dask.cli.problems.help import ProblemCommand
from hbpc_dask.cli.problems.loader import loaded_problem
from hbpc_dask.cli.summary import counted, print_row
from hbpc_dask.cli.values import Count, Numeric
from hbpc_dask.core.machine import cores
from hbpc_dask.planning.forecast import TIGHT_RTOL, TRIAL_RUN_SECONDS, WORTHWHILE, Forecast, Outlook

_DISTURBED = 0.2

_EPILOG = """\b
Examples:
  hbpc plan brusselator --param n=256 --cores 36
  hbpc plan model.py --k-max 71 --steps 5000 --seconds 60
"""


@click.command(
    cls=ProblemCommand, epilog=_EPILOG, short_help="Forecast a run's time and memory for several numbers of workers."
)
@options.problem_options
@options.step_options
@options.method_options
@options.backend_option
@options.threads_option
@click.option("--cores", type=Count(1), metavar="N", help="Also plan for a node of N cores.  [default: this machine's]")
@click.option(
    "--seconds",
    type=Numeric(),
    default=f"{TRIAL_RUN_SECONDS:g}",
    metavar="S",
    help=f"Time the problem for about this long.  [default: {TRIAL_RUN_SECONDS:g}]",
)
def plan(**flags: Any) -> None:
    """Time a few steps of PROBLEM, and forecast `hbpc run` with the same options.

    PROBLEM is a name from the catalog (see `hbpc run --help`) or a Python file. No cluster is needed, but run
    this on the kind of machine that the workers will have.
    """
    with plain_messages():
        steps = options.chosen_steps(flags)
        method = options.chosen_method(flags)
        others = {name: flags[name] for name in ("backend", "threads", "seconds")}
        with loaded_problem(flags["problem"], flags["params"]) as problem, naming_options():
            result = forecast(problem, method, **steps, **others)
        _print_basis(result)
        _print_table(result)
        _print_node(result, flags["cores"] or cores())
        for paragraph in filter(None, (say(result) for say in (_disturbance, _doubt, _advice, _comparison, _adaptive))):
            click.echo(f"\n{textwrap.fill(paragraph, 100, break_on_hyphens=False)}")


def _print_basis(result: Forecast) -> None:
    job, timing, reached = result.job, result.trial_run.alone, result.trial_run.reached
    levels, steps = result.trial_run.costs.later, timing.steps
    print_row("problem", f"{job.problem.name}, {counted(job.problem.y0.size, 'unknown')}")
    print_row("method", describe(job.method))
    print_row("backend", f"{job.route.backend} ({job.route.reason})")
    later = "" if reached == timing.progress.t else f", and some before t={reached:.4g}"
    print_row("timed", f"{counted(timing.tries, 'step')}, up to t={timing.progress.t:.4g}{later}")
    if not job.is_unrolled and job.k_max and job.method.k_max != "auto":
        print_row("blocks", f"{_time(levels[0])} at level 0, {_time(levels[1:].mean())} on average above it")
    print_row("serial", f"{_time(result.serial_seconds)} for {counted(steps, 'step')}, in {_size(timing.memory)}")
    print_row("output", f"{_size(2 * (steps + 1) * (job.problem.y0.nbytes + 8))} more if every step is kept")


def _speeds(result: Forecast, seconds: float) -> str:
    best, same = result.best_serial_seconds / seconds, result.serial_seconds / seconds
    return f"{_time(seconds):>9}{best:>9{'.1f' if best > 0.1 else '.1g'}}x{same:>7.1f}x"


_SPEEDS = f"{'time':>9}{'speed-up':>10}{'same k':>8}"


def _print_table(result: Forecast) -> None:
    def cells(outlook: Outlook) -> str:
        return f"{outlook.grain:<6}{outlook.threads:>7}{_speeds(result, outlook.seconds)}{_size(outlook.memory):>9}"

    heads = f"{'grain':<6}{'threads':>7}{_SPEEDS}{'memory':>9}"
    here = f"--workers, on {counted(cores(), 'core')} here"
    click.secho(f"\n{'':<10}{'--scheduler, a core for each thread':<52}{here}\nworkers   {heads}   {heads}", bold=True)
    for on_cluster, embedded in zip(result.on_cluster, result.embedded, strict=True):
        click.echo(f"{on_cluster.workers:>7}   {cells(on_cluster)}   {cells(embedded)}")
    click.echo(
        "The speed-up is against the best serial run that is about as exact; 'same k' against this run, serially."
    )


def _print_node(result: Forecast, count: int) -> None:
    if count == 1 or (result.job.useful_threads == 1 and result.best is None):
        return
    ways = result.on_cores(count)
    click.secho(f"\nA forecast for a node of {count:,} cores\nworkers  threads{_SPEEDS}", bold=True)
    for way, seconds in ways.items():
        click.echo(f"{way.workers:>7}{way.threads:>9}{_speeds(result, seconds)}")
    workers, threads = min(ways, key=ways.__getitem__)
    how = f"`hbpc node --workers {workers} --threads {threads}`" if workers > 1 else "`hbpc run`, with no cluster"
    click.echo(f"For this run, the quickest is {how}.")


def _disturbance(result: Forecast) -> str:
    if (share := result.trial_run.disturbance) < _DISTURBED:
        return ""
    return (
        f"Warning: the timing was disturbed. Other programs took about {share:.0%} of this "
        "machine, so the times may be too long, and workers here would gain less. Repeat it when the machine is idle."
    )


def _doubt(result: Forecast) -> str:
    timing, (start, end) = result.trial_run.alone, result.job.problem.t_span
    if result.job.adaptive and not timing.progress.finished:
        return (
            f"The number of adaptive steps is not known: timing stopped at t={timing.progress.t:.4g} of {end:.4g}. "
            f"The times are for {timing.steps:,} steps, which is a guess from the pace of the last ones. "
            "Raise --seconds, or give --steps."
        )
    if (result.trial_run.reached - start) / (end - start) < 0.5:
        return "Only steps in the first half of the span were timed. Later ones often cost less: raise --seconds."
    return ""


def _advice(result: Forecast) -> str:
    job, best, most = result.job, result.best, result.on_cluster[-1].workers
    limit = f"coupling={job.method.coupling!r} with k_max={job.method.k_max}"
    if best is None:
        if job.is_unrolled and most <= job.route.slots:
            reason = "all blocks that can run at once fit the SIMD slots of one core"
        elif most == 1:
            reason = f"{limit} has no blocks that can run at once"
        elif result.on_cluster[0].threads > 1:
            reason = f"one process with {result.on_cluster[0].threads} threads is about as fast, or faster"
        elif result.serial_seconds > WORTHWHILE * result.forced_seconds:
            return (
                f"A run would leave the workers idle. With --grain lane, {most} workers on a cluster would take "
                f"{_time(result.forced_seconds)} instead of {_time(result.serial_seconds)}."
            )
        else:
            reason = "starting them and passing blocks would take about as long as they save, or longer"
        return f"Workers will not help: {reason}. Run this without a cluster."
    each = f" of {counted(best.threads, 'thread')} each" * (job.useful_threads > 1)
    reason = f"{limit} cannot use more" if best.workers == most else "they would mostly wait"
    return (
        f"With {best.workers} workers{each} on a cluster, expect {_time(best.seconds)} instead of "
        f"{_time(result.serial_seconds)}. More workers will not help: {reason}."
    )


def _comparison(result: Forecast) -> str:
    if (cheaper := result.cheaper) is None:
        return ""
    text = (
        f"--k-max {cheaper.k_max} is the least with order {cheaper.order}, and takes {_time(cheaper.seconds)} serially"
    )
    if best := result.best:
        ratio = cheaper.seconds / best.seconds
        gain = f"are {ratio:.1f}x as fast as that" if ratio >= WORTHWHILE else "gain nothing over that"
        text += f": the {best.workers} workers {gain}"
    return f"{text}. Further corrections pay only if they lower your error, as they can on stiff problems."


def _adaptive(result: Forecast) -> str:
    if result.adaptive_seconds > result.best_serial_seconds:
        return ""
    return f"The default adaptive method at --rtol {TIGHT_RTOL:g} takes {_time(result.adaptive_seconds)} serially."


def _time(seconds: float) -> str:
    return _scaled(seconds, {"d": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6})


def _size(count: float) -> str:
    return _scaled(count, {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3})


def _scaled(value: float, units: dict[str, float]) -> str:
    """Two digits or more, in the largest unit that fits twice."""
    unit = next((unit for unit, size in units.items() if value >= 2 * size), list(units)[-1])
    number = value / units[unit]
    return f"{number:,.{int(number < 9.95)}f} {unit}"
