"""``python -m hbpc_dask`` is the ``hbpc`` command."""

import os
import sys

if __name__ == "__main__":
    # Python puts the current folder first, where a problem file called random.py would break our imports.
    original = list(sys.path)
    if sys.path[0] == os.getcwd():
        sys.path.append(sys.path.pop(0))
    try:
        from hbpc_dask.cli import main

        main(prog_name="hbpc")
    finally:
        sys.path[:] = original
