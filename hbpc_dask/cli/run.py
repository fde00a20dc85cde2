"""``hbpc run``: solve a problem, say how it went, and save the result."""

from __future__ import annotations

import inspect
import os
from typing import Any

import click

from hbpc_dask import catalog
from hbpc_dask.api.solve import solve
from hbpc_dask.api.steady.steady_state import steady_state
from hbpc_dask.cli import options
from hbpc_dask.cli.messages import naming_options, plain_messages, report_error, say
from hbpc_dask.cli.output import is_store, keeps_every_step, output_times, times_written, write_output
from hbpc_dask.cli.plot import check_plot, kept_for_plot, plot_option, write_plot
from hbpc_dask.cli.problems.help import ProblemCommand
from hbpc_dask.cli.problems.loader import loaded_problem, named_events
from hbpc_dask.cli.summary import counted, print_row, print_summary
from hbpc_dask.core.solution import IntegrationError, Solution

_REPORTED_TIMES = 400
_NOT_FOR_STEADY = ("steps", "dt", "max_step", "outputs", "checkpoint", "report")


def _catalog_entry(name: str) -> str:
    parameters = inspect.signature(getattr(catalog, name)).parameters.values()
    return f"  {name:<24}{' '.join(f'{p.name}={p.default}' for p in parameters)}".rstrip()


_EPILOG = f"""\b
The catalog, with each problem's parameters:
{chr(10).join(map(_catalog_entry, catalog.__all__))}

\b
Examples:
  hbpc run van_der_pol --param eps=1e-4 --rtol 1e-9
  hbpc run arenstorf --order 8 --k-max 7 --steps 5000 --output orbit.csv
  hbpc run gray_scott --param n=64 --plot maze.png --output maze.zarr
  hbpc run brusselator --param n=32 --steps 250 --workers 2
  hbpc run van_der_pol --sensitivities eps,y0 --plot sensitivities.png
  hbpc run model.py --steady
  hbpc run model.py --help
  hbpc run model.py --scheduler tcp://127.0.0.1:8786 --output run.npz
"""


@click.command(cls=ProblemCommand, epilog=_EPILOG, short_help="Solve a problem from the catalog or a Python file.")
@options.problem_options
@options.event_option
@options.sensitivities_option
@options.step_options
@options.method_options
@options.cluster_options
@click.option(
    "--grain",
    type=options.Name("auto", "block", "lane", "fused"),
    default="auto",
    help="How much work goes into one Dask task.  [default: auto]",
)
@options.backend_option
@options.threads_option
@click.option("--steady", is_flag=True, help="Go on past the end until the state is at rest, and keep only that.")
@options.file_options
@options.outputs_option("every step")
@plot_option
@options.report_option
def run(**flags: Any) -> None:
    """Solve PROBLEM: a name from the catalog below, or a Python file.

    The file defines `problem`: an hbpc_dask.Problem, or a function that takes the --param values and
    returns one. Without --order, --k-max, --coupling, --theta and --predictor, the solver chooses the method.
    """
    output = flags["output"]
    with plain_messages():
        options.check_flags(flags)
        options.check_distinct(flags, "report", ("output", "checkpoint", "problem"))
        check_plot(flags)
        _check_steady(flags)
        try:
            solution = _solve(flags)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            part = getattr(error, "solution" if type(error) is IntegrationError else "hbpc_solution", None)
            if part is None:
                raise
            status = report_error(error)
            _keep_finished_part(part, error, flags)
            raise click.exceptions.Exit(status) from None
        # The file comes first, because nobody may be reading the summary any more.
        try:
            if output is not None:
                write_output(output, solution)
        finally:
            print_summary(solution)
        if output is not None:
            print_row("output", f"{output}, {counted(times_written(output, solution), 'time')}")
        if flags["plot"] is not None:
            write_plot(flags["plot"], solution, output)
            print_row("plot", flags["plot"])


def _check_steady(flags: dict[str, Any]) -> None:
    given = [name for name in _NOT_FOR_STEADY if flags[name] is not None] + ["event"] * bool(flags["events"])
    if flags["steady"] and given:
        raise ValueError(
            f"--steady chooses its own steps and keeps one state, so --{given[0].replace('_', '-')} has no use"
        )
    if flags["steady"] and is_store(flags["output"] or ""):
        raise ValueError("--steady keeps one state, and streams nothing: let --output end in .npz, .csv or .nc")


def _keep_finished_part(part: Solution, error: BaseException, flags: dict[str, Any]) -> None:
    steps, has_failed = part.stats.n_steps, isinstance(error, IntegrationError)
    if isinstance(error, KeyboardInterrupt | SystemExit):  # Other errors have shown their notes.
        say(error.__notes__[-1])
    is_unbegun_store = not steps and is_store(flags["output"] or "")  # It may not even have been opened.
    if flags["output"] is not None and (has_failed or (steps and part.t.size)) and not is_unbegun_store:
        write_output(flags["output"], part)
        say(f"Wrote the finished part, {counted(times_written(flags['output'], part), 'time')}, to {flags['output']}.")
    elif flags["output"] is not None and not has_failed:
        say(f"{flags['output']} was not written, as the run had not reached its first output time.")
    if flags["checkpoint"] is not None:
        if os.path.exists(flags["checkpoint"]):
            say(f"The same command resumes the run from {flags['checkpoint']}.")
        else:
            say("The run stopped before its first checkpoint, so the same command starts it anew.")
    elif steps and not has_failed and not flags["steady"]:
        say("To be able to resume a run, give it --checkpoint PATH.")


def _solve(flags: dict[str, Any]) -> Solution:
    method = options.chosen_method(flags)
    steps, outputs = options.chosen_steps(flags), flags["outputs"]
    asked = {"sensitivities": flags["sensitivities"]}
    with loaded_problem(flags["problem"], flags["params"]) as problem, naming_options():
        if flags["steady"]:
            others = {name: flags[name] for name in ("rtol", "atol", "workers", "threads", "grain", "backend")}
            return steady_state(
                problem, method=method, breakpoints=steps["breakpoints"], client=flags["scheduler"], **others, **asked
            )
        kept: dict[str, Any] = {}
        is_adaptive = steps["n_steps"] is steps["dt"] is None
        for_plot = {} if flags["plot"] is None else kept_for_plot(problem, is_adaptive, bool(flags["sensitivities"]))
        if outputs is flags["checkpoint"] is None and flags["output"] is not None and not is_store(flags["output"]):
            kept["dense_output"] = for_plot.get("dense_output", False)
        elif outputs is None and flags["output"] is None:
            if flags["checkpoint"] is not None:
                keeps = keeps_every_step(flags["checkpoint"], problem, method, steps, flags["sensitivities"])
                outputs = None if keeps else 1
            elif flags["report"] is not None:
                outputs = _REPORTED_TIMES
            elif flags["plot"] is not None:
                kept = for_plot
            else:  # Only the summary sees the result.
                outputs = 1
        if outputs is not None:
            kept["t_eval"] = output_times(problem.t_span, outputs)
        if flags["output"] is not None and is_store(flags["output"]):
            kept["output"] = flags["output"]
        others = {name: flags[name] for name in ("workers", "threads", "grain", "backend", "checkpoint", "report")}
        kept["events"] = named_events(flags["problem"], flags["events"])
        return solve(problem, method, **steps, client=flags["scheduler"], **kept, **others, **asked)
