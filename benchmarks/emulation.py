"""How near lanes come to the coupling's bound, in an emulation: real worker processes, and blocks that sleep.

The time is that of the whole call of `solve`, on a running cluster. It ends with status 1 below 90 % of the bound.
"""

import sys
from pathlib import Path

import numpy as np
import psutil
from clusters import CLUSTERS
from tables import heading, number, row
from timing import command_line, in_rounds, parse, spread

import hbpc_dask as hb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "graphs"))
from emulated import emulate

GOAL = 0.9


def stolen_seconds() -> float:
    """The time for which a virtual machine's host has kept its cores from it. It delays every wake-up."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


def arguments():
    parser = command_line(__doc__, only=False)
    parser.add_argument("--workers", type=int, default=36, help="each gets two levels")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--block-ms", type=float, default=50.0)
    parser.add_argument("--cluster", choices=CLUSTERS, default="own")
    options = parse(parser)
    if options.workers < 2 or options.steps < 1 or options.block_ms <= 0:
        parser.error("it needs two workers or more, a step, and blocks that take time")
    return options


def main() -> None:
    options = arguments()
    method = hb.HBPC(order=4, k_max=2 * options.workers - 1)

    def measure():
        before = stolen_seconds()
        run = emulate(method, options.steps, options.block_ms / 1e3, client)
        np.testing.assert_allclose(run.solution.y[0], np.exp(-run.solution.t), rtol=1e-12)
        assert len(set(run.solution.stats.placement)) == options.workers
        return run.speedup, run.bound, (stolen_seconds() - before) / psutil.cpu_count() / run.wall_time

    with CLUSTERS[options.cluster](options.workers) as client:
        speedup, bound, stolen = in_rounds({"": measure})[""]
    heading("emulation", "speed-up", "bound", "share", "time stolen by the host")
    title = (
        f"{options.workers} workers, k_max = {method.k_max}, {options.steps} steps, blocks of {options.block_ms:g} ms"
    )
    shares = spread(100 * speedup / bound, "%"), spread(100 * stolen, "%")
    row(title, spread(speedup, digits=3), number(bound[0], 3), *shares)
    if np.median(speedup / bound) < GOAL:
        sys.exit(f"The median is below {GOAL:.0%} of the bound.")


if __name__ == "__main__":
    main()
