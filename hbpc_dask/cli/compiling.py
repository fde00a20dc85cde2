"""``hbpc compile``: fill the cache of machine code, so that no first solve waits."""

from __future__ import annotations

import time

import click

from hbpc_dask.cli.messages import plain_messages, printable


@click.command("compile", short_help="Compile the solver ahead of the first solves.")
def compile_ahead() -> None:
    """Compile all the code that problems share, as for a container's image or a node.

    The code suits only this kind of CPU. It is kept in your cache folder, or in HBPC_CACHE_DIR if that is set.
    """
    from hbpc_dask.engine.ahead import fill_cache

    with plain_messages():
        started = time.monotonic()
        folder, count = fill_cache()
        done = f"Compiled in {time.monotonic() - started:.0f} s" if count else "Nothing is missing"
        click.echo(printable(f"{done}. The solver's code is in {folder}"))
