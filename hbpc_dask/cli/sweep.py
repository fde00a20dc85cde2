"""``hbpc sweep``: solve a problem for many values of its parameters."""

from __future__ import annotations

import functools
import os
from typing import Any

import click

from hbpc_dask.api.ensemble.members import Made
from hbpc_dask.api.ensemble.solve_many import solve_members
from hbpc_dask.cli import options
from hbpc_dask.cli.messages import naming_options, plain_messages, report_error, say
from hbpc_dask.cli.output import is_store, output_times, write_output
from hbpc_dask.cli.plot import check_plot, plot_option, write_plot
from hbpc_dask.cli.problems.help import ProblemCommand
from hbpc_dask.cli.problems.loader import loaded_function, named_events, noted
from hbpc_dask.cli.problems.parameters import Signature
from hbpc_dask.cli.summary import counted, print_ensemble, print_row
from hbpc_dask.cli.sweeps.grid import Columns, grid, varied
from hbpc_dask.cli.sweeps.table import read_table
from hbpc_dask.core.ensemble import Ensemble

_EPILOG = """\b
Examples:
  hbpc sweep van_der_pol --vary eps=1e-5:1e-1:200:log --output sweep.csv
  hbpc sweep model.py --vary a=1,2,5 --vary b=0:1:11 --workers 2
  hbpc sweep model.py --table parameters.csv --outputs 50 --output sweep.npz
  hbpc sweep model.py --vary dose=50:400:100 --event toxic --output sweep.csv
"""


@click.command(cls=ProblemCommand, epilog=_EPILOG, short_help="Solve a problem for many values of its parameters.")
@options.problem_options
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    help="A list A,B,C or a range FIRST:LAST:COUNT, with :log if it is logarithmic. Several make a grid.",
)
@click.option(
    "--table", metavar="FILE", callback=options.expand_home, help="A CSV file with a column for each parameter."
)
@options.event_option
@options.sensitivities_option
@options.step_options
@options.method_options
@options.cluster_options
@options.backend_option
@options.threads_option
@options.file_options
@options.outputs_option("1")
@plot_option
@options.report_option
def sweep(**flags: Any) -> None:
    """Solve PROBLEM, as for `hbpc run`, once for each combination of the values of --vary and the rows of --table.

    The exit status is 1 if every member fails.
    """
    output = flags["output"]
    with plain_messages():
        if output is not None and is_store(output):
            raise ValueError("a sweep's --output must end in .npz, .csv or .nc")
        options.check_flags(flags)
        options.check_distinct(flags, "report", ("output", "checkpoint", "problem", "table"))
        check_plot(flags)
        if not flags["vary"] and flags["table"] is None:
            raise ValueError("a sweep needs --vary NAME=VALUES or --table FILE")
        if output and flags["table"] and os.path.realpath(output) == os.path.realpath(flags["table"]):
            raise ValueError("--output would overwrite --table: give it another name")
        try:
            ensemble = _solve(flags)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if (part := getattr(error, "hbpc_ensemble", None)) is None:
                raise
            status = report_error(error)
            _keep_finished_part(part, flags)
            raise click.exceptions.Exit(status) from None
        try:
            if output is not None:
                write_output(output, ensemble)
        finally:
            print_ensemble(ensemble)
        if output is not None:
            print_row("output", f"{output}, {counted(ensemble.t.size, 'time')} of each member")
        if not ensemble.success.any():
            if flags["plot"] is not None:
                print_row("plot", "none, since every member failed")
            raise click.exceptions.Exit(1)
        if flags["plot"] is not None:
            write_plot(flags["plot"], ensemble, output)
            print_row("plot", flags["plot"])


def _keep_finished_part(part: Ensemble, flags: dict[str, Any]) -> None:
    if flags["output"] is not None and part.success.any():
        write_output(flags["output"], part)
        say(f"Wrote the finished part, {counted(int(part.success.sum()), 'member')}, to {flags['output']}.")
    if flags["checkpoint"] is not None and os.path.exists(flags["checkpoint"]):
        say(f"The same command resumes the sweep from {flags['checkpoint']}.")


def _columns(signature: Signature, fixed: dict[str, Any], flags: dict[str, Any]) -> Columns:
    lists = signature.read(
        "--vary", flags["vary"], lambda name, text: varied(text, functools.partial(signature.value, name))
    )
    axes: list[Any] = [] if flags["table"] is None else [read_table(flags["table"], signature.named, signature.value)]
    axes += [{name: values} for name, values in lists.items()]
    names = [name for axis in (fixed, *axes) for name in axis]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{twice[0]} is given by more than one of --param, --vary and --table")
    signature.check_complete(names)
    return grid(axes)


def _solve(flags: dict[str, Any]) -> Ensemble:
    method = options.chosen_method(flags)
    with loaded_function(label := flags["problem"]) as function:
        signature = Signature(label, function)
        fixed = signature.read("--param", flags["params"], signature.value)
        make = functools.partial(noted, label, function, signature.defaults)
        members = Made(make, fixed, _columns(signature, fixed, flags))
        with naming_options():
            common = members.common()
            given: dict[str, Any] = {"method": method, "t_eval": output_times(common.t_span, flags["outputs"] or 1)}
            given |= options.chosen_steps(flags) | {
                "backend": flags["backend"],
                "events": named_events(label, flags["events"]),
                "sensitivities": flags["sensitivities"],
            }
            where = (flags[name] for name in ("scheduler", "workers", "threads", "checkpoint"))
            return solve_members(common, members, given, *where, progress=None, report=flags["report"])  # type: ignore[misc]
