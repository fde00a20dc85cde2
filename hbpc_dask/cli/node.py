"""``hbpc node`` and ``hbpc tls``: start a tuned cluster on this node, and set up TLS for it."""

from __future__ import annotations

import os
import shlex
import sys
from typing import Any

import click

from hbpc_dask.cli.messages import plain_messages
from hbpc_dask.cli.options import expand_home
from hbpc_dask.cli.values import Count
from hbpc_dask.method.coupling import COUPLINGS
from hbpc_dask.method.options import ADAPTIVE_METHOD, top_level
from hbpc_dask.planning.grain import divisions

MOST_THREADS = 1024

_EPILOG = """\b
Examples:
  hbpc node --workers 4 --threads 9
  hbpc node -- hbpc run model.py --k-max 71 --steps 5000 --scheduler {scheduler}
  hbpc node --tls ~/.hbpc-tls --interface ib0              on the first host
  hbpc node --tls ~/.hbpc-tls --join tls://10.0.0.1:8786   on the others
"""


def _checked_dashboard(context: click.Context, option: click.Parameter, value: str) -> str:
    host, _, port = value.rpartition(":")
    return f"{host or '127.0.0.1'}:{click.IntRange(0, 65535)(port, option, context)}"


@click.command(
    epilog=_EPILOG,
    short_help="Start a Dask scheduler and a worker on each core.",
    context_settings={"allow_interspersed_args": False},
)
@click.option(
    "--workers", type=click.IntRange(1, 1024), metavar="N", help="By default as many as fill the physical cores."
)
@click.option("--threads", type=Count(1, "auto"), default="1", metavar="N|auto", help="Of each worker.  [default: 1]")
@click.option("--host", metavar="IP", help="Listen on this address of the node instead of loopback.")
@click.option("--interface", metavar="NAME", help="Listen on this network interface instead of loopback.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8786, metavar="PORT", help="0 takes a free one.  [default: 8786]"
)
@click.option(
    "--dashboard",
    metavar="[IP:]PORT",
    default="8787",
    callback=_checked_dashboard,
    help="Where the dashboard listens, whatever --host says.  [default: 127.0.0.1:8787]",
)
@click.option("--join", metavar="ADDRESS", help="Start only workers, for the scheduler of another node.")
@click.option(
    "--tls",
    "tls_folder",
    metavar="FOLDER",
    callback=expand_home,
    help="Use TLS, with the key in this folder. The first use makes one.",
)
@click.argument("command", nargs=-1, type=click.UNPROCESSED)
def node(command: tuple[str, ...], tls_folder: str | None, **flags: Any) -> None:
    """Start a Dask scheduler and workers on this node, each thread with a core of its own.

    --threads auto shares all cores among the workers, which by default are those that the default method can use.

    It first does what `hbpc compile` does, if that is needed.

    It runs until Ctrl-C. Given a COMMAND, it runs that instead, with {scheduler} replaced by the scheduler's address,
    and ends with the command's status. It also uses TLS if Dask's configuration requires encryption.
    """
    from hbpc_dask.cluster.node.launch import serve, usable_cores
    from hbpc_dask.cluster.node.processes import Stopped
    from hbpc_dask.cluster.tls import use_key_in

    with plain_messages():
        if flags["threads"] == "auto":
            useful = COUPLINGS[ADAPTIVE_METHOD.coupling].useful_workers(top_level(ADAPTIVE_METHOD))
            flags |= divisions(usable_cores(), flags["workers"] or min(useful, usable_cores()))[-1]._asdict()
        if flags["threads"] > MOST_THREADS:
            raise ValueError(f"--threads must be at most {MOST_THREADS}")
        if tls_folder is not None:
            use_key_in(tls_folder)
        try:
            status = serve(command, **flags)
        except Stopped as stop:
            status = 128 + stop.args[0] if command else 0
    sys.exit(status)


@click.command(short_help="Print the settings that make Dask use TLS.")
@click.argument("folder", callback=expand_home)
def tls(folder: str) -> None:
    """Print the shell commands that make Dask use TLS, with the key in FOLDER. The first use makes one.

    Every host and every client needs the folder's two files, and whoever can read the key can run code on the cluster.

    \b
      eval "$(hbpc tls ~/.hbpc-tls)"
    """
    from hbpc_dask.cluster.tls import settings_for

    with plain_messages():
        for name, value in settings_for(folder).items():
            click.echo(os.fsencode(f"export {name}={shlex.quote(value)}"))
