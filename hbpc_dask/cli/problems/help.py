"""``hbpc run model.py --help``: the file's parameters, after the command's options."""

from __future__ import annotations

import contextlib
import inspect

import click

from hbpc_dask.cli.messages import plain_messages, printable
from hbpc_dask.cli.problems.loader import loaded_definition
from hbpc_dask.cli.problems.parameters import Signature
from hbpc_dask.core.problem import Problem


class ProblemCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with contextlib.suppress(click.UsageError):  # Help comes before any argument is processed.
            ctx.meta["problem"] = self.make_parser(ctx).parse_args(list(args))[0].get("problem")
        return super().parse_args(ctx, args)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if not isinstance(label := ctx.meta.get("problem"), str):
            return super().format_epilog(ctx, formatter)
        with plain_messages(), loaded_definition(label) as definition:
            named = {} if isinstance(definition, Problem) else Signature(label, definition).named
            about = "" if isinstance(definition, Problem) else inspect.getdoc(definition) or ""
        with formatter.section(printable(f"The parameters of {label}")):
            for name, parameter in named.items():
                value = "VALUE  (required)" if parameter.default is parameter.empty else f"{parameter.default!r:.60}"
                formatter.write(printable(f"  --param {name}={value}") + "\n")
            if not named:
                formatter.write("  It has none.\n")
            if about:
                formatter.write("\n" + "".join(f"  {printable(line)}".rstrip() + "\n" for line in about.splitlines()))
