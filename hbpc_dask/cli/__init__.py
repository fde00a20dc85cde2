"""The ``hbpc`` command."""

from __future__ import annotations

import io
import sys

import click

from hbpc_dask._version import __version__
from hbpc_dask.cli.compiling import compile_ahead
from hbpc_dask.cli.node import node, tls
from hbpc_dask.cli.plan import plan
from hbpc_dask.cli.run import run
from hbpc_dask.cli.sweep import sweep


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="hbpc-dask %(version)s")
def main() -> None:
    """Solve stiff differential equations in parallel across time.

    \b
    Examples:
      hbpc run van_der_pol --steps 200
      hbpc run brusselator --param n=32 --steps 250 --workers 2
      hbpc sweep van_der_pol --vary eps=1e-5:1e-1:200:log
      hbpc plan brusselator --steps 400
      hbpc node --workers 36
      hbpc run --help
    """
    # A name that the terminal cannot encode must not cost a finished run its summary.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")


main.add_command(run)
main.add_command(sweep)
main.add_command(plan)
main.add_command(compile_ahead)
main.add_command(node)
main.add_command(tls)
