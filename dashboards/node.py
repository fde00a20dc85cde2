"""The same as ``hbpc node``."""

from hbpc_dask.cli.node import node as main

if __name__ == "__main__":
    main()
