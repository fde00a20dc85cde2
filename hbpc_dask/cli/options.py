"""The options that choose a problem and a method, for every subcommand that needs them."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import click

from hbpc_dask.cli.messages import naming_options
from hbpc_dask.cli.output import check_output
from hbpc_dask.cli.values import Count, Numbers, Numeric, TwoNumbers
from hbpc_dask.core import checks
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import HBPC
from hbpc_dask.method.predictor import PREDICTORS

Decorator = Callable[[Any], Any]


class Name(click.Choice):
    """One of a few names, in any case. A misspelt one is answered with the nearest."""

    def __init__(self, *names: str) -> None:
        super().__init__(names, case_sensitive=False)

    def get_invalid_choice_message(self, value: Any, ctx: click.Context | None) -> str:
        return f"{value!r} is unknown. {checks.suggestion(value, self.choices)}"


def expand_home(ctx: click.Context, param: click.Parameter, path: str | None) -> str | None:
    """Shells leave the tilde of ``--output=~/run.npz`` alone."""
    return path and os.path.expanduser(path)


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


problem_options = _together(
    click.argument("problem"),
    click.option(
        "--param",
        "params",
        multiple=True,
        metavar="NAME=VALUE",
        help="A parameter of the problem, such as eps=1e-3. Repeat it for more.",
    ),
)

event_option = click.option(
    "--event",
    "events",
    multiple=True,
    metavar="NAME",
    help="Find the roots of the file's function NAME(t, y, *args). Repeat it for more.",
)


def _parameter_names(ctx: click.Context, param: click.Parameter, lists: tuple[str, ...]) -> list[str | int] | None:
    names = [name.strip(" '\"") for text in lists for name in text.strip().strip("[]").split(",")]
    if not all(names):
        raise click.BadParameter("a name is missing. Write them as rate,y0")
    return [int(name) if name.isdecimal() else name for name in names] or None


sensitivities_option = click.option(
    "--sensitivities",
    multiple=True,
    metavar="NAME,NAME,...",
    callback=_parameter_names,
    help="Find the solution's derivatives by these parameters, entries of args, or y0.",
)

step_options = _together(
    click.option("--steps", type=Count(1), metavar="N", help="Take N equal steps instead of adaptive ones."),
    click.option("--dt", type=Numeric(), metavar="H", help="Take steps of size H instead of adaptive ones."),
    click.option("--rtol", type=Numeric(), metavar="TOL", help="The relative tolerance of adaptive steps."),
    click.option(
        "--atol", type=Numeric(), metavar="TOL", help="The absolute one: a number, or [A,B,...] by component."
    ),
    click.option("--max-step", type=Numeric(), metavar="H", help="The longest adaptive step."),
    click.option(
        "--breakpoints",
        type=Numbers(),
        multiple=True,
        metavar="T,T,...",
        help="Times at which the right side may jump. A step ends on each.",
    ),
)


def chosen_steps(flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `solve` that `step_options` describe."""
    given = [name for name in ("steps", "dt", "rtol", "atol", "max_step") if flags[name] is not None]
    if len(given) > 1 and given[0] in ("steps", "dt"):
        raise ValueError(f"--{given[0]} and --{given[1].replace('_', '-')} contradict each other: give one of them")
    times = [time for group in flags["breakpoints"] for time in group]
    arguments = {"n_steps": flags["steps"], "breakpoints": times or None}
    return arguments | {name: flags[name] for name in ("dt", "rtol", "atol", "max_step")}


cluster_options = _together(
    click.option("--workers", type=Count(1), metavar="N", help="Start N worker processes for this run."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
)

file_options = _together(
    click.option(
        "--checkpoint",
        metavar="PATH",
        callback=expand_home,
        help="Save the run here as it goes. The same command resumes it, also with a later end.",
    ),
    click.option(
        "--output",
        metavar="FILE",
        callback=expand_home,
        help="Write the result to .npz, .csv or .nc. A run can also stream it to .zarr.",
    ),
)


report_option = click.option(
    "--report", metavar="FILE", callback=expand_home, help="Write the live page's views as one HTML file."
)


def outputs_option(default: str) -> Decorator:
    text = f"Keep N equally spaced times, of which the last is the end.  [default: {default}]"
    return click.option("--outputs", type=Count(1), metavar="N", help=text)


def check_flags(flags: dict[str, Any]) -> None:
    """Refuse what needs no look at the problem, which may be slow to make."""
    chosen_steps(flags)
    if flags["workers"] is not None and flags["scheduler"] is not None:
        raise ValueError("--workers and --scheduler contradict each other: give one of them")
    if flags["output"] is not None:
        check_output(flags["output"], flags["checkpoint"])


def check_distinct(flags: dict[str, Any], name: str, others: tuple[str, ...]) -> None:
    """Refuse to write the file of the option `name` over that of one of the `others`."""
    for other in others:
        if flags[name] and flags.get(other) and os.path.realpath(flags[name]) == os.path.realpath(flags[other]):
            raise ValueError(f"--{name} would overwrite the {other} file: give it another name")


backend_option = click.option(
    "--backend",
    type=Name("auto", "numpy", "compiled"),
    default="auto",
    help="How blocks are computed.  [default: auto]",
)

threads_option = click.option(
    "--threads", type=Count(1), metavar="N", help="The most threads in one process.  [default: as many as pay]"
)

method_options = _together(
    click.option("--order", type=Count(4), metavar="Q", help="The order: even, from 4.  [default: 8]"),
    click.option(
        "--k-max",
        type=Count(0, "auto"),
        metavar="K|auto",
        help="The corrections of each step.  [default: order - 1]",
    ),
    click.option("--coupling", type=Name(*COUPLINGS), help="Where each level takes its base from.  [default: star]"),
    click.option(
        "--theta",
        type=TwoNumbers("tuned"),
        metavar="A,B|tuned",
        help="The weights of the corrector's implicit terms.  [default: 1,1]",
    ),
    click.option("--predictor", type=Name(*PREDICTORS), help="How level 0 is computed.  [default: taylor]"),
)


def chosen_method(flags: dict[str, Any]) -> HBPC | None:
    """The method that `method_options` describe, or None to leave the choice to the solver."""
    names = ("order", "k_max", "coupling", "theta", "predictor")
    given = {name: flags[name] for name in names if flags[name] is not None}
    with naming_options():
        return HBPC(**given) if given else None
