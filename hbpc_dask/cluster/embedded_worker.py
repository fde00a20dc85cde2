"""The program of an embedded worker: Dask's own, but it ends as soon as its driver does, however that ends."""

from __future__ import annotations

import os
import shutil
import sys
import threading


def main(folder: str, *options: str) -> None:
    pipe = os.dup(0)  # A pipe that the driver holds open, and that the user's functions must not read.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_end_with_the_driver, args=(pipe, folder), name="hbpc-lifeline", daemon=True).start()
    from hbpc_dask.cluster.dask_internals import run_worker_command

    run_worker_command(options)


def _end_with_the_driver(pipe: int, folder: str) -> None:
    os.read(pipe, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
