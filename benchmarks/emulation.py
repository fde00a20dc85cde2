"""How near lanes come to the coupling's bound, in an emulation: real worker processes, and blocks that sleep.

The time is that of the whole call of `solve`, on a running cluster. It ends with status 1 below 90 % of the bound.
"""

import sys
from pathlib import Path

import click
import numpy as np
import psutil
from clusters import CLUSTERS

import hbpc_dask as hb

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "graphs"))
from emulated import emulate

GOAL = 0.9


def stolen_seconds() -> float:
    """The time for which a virtual machine's host has kept its cores from it. It delays every wake-up."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--workers", type=click.IntRange(2), default=36, help="Each gets two levels.")
@click.option("--steps", type=click.IntRange(1), default=300)
@click.option("--block-ms", type=click.FloatRange(0, min_open=True), default=50.0)
@click.option("--repeats", type=click.IntRange(1), default=3)
@click.option("--cluster", type=click.Choice(list(CLUSTERS)), default="own")
def main(workers: int, steps: int, block_ms: float, repeats: int, cluster: str) -> None:
    method = hb.HBPC(order=4, k_max=2 * workers - 1)
    print(f"Emulation: {workers} workers, k_max = {method.k_max}, {steps} steps, blocks of {block_ms:g} ms")
    print("run   wall time   speed-up   bound   share   stolen")
    shares = []
    with CLUSTERS[cluster](workers) as client:
        for number in range(1, repeats + 1):
            before = stolen_seconds()
            run = emulate(method, steps, block_ms / 1e3, client)
            stolen = (stolen_seconds() - before) / psutil.cpu_count() / run.wall_time
            np.testing.assert_allclose(run.solution.y[0], np.exp(-run.solution.t), rtol=1e-12)
            assert len(set(run.solution.stats.placement)) == workers
            shares.append(run.speedup / run.bound)
            figures = f"{run.wall_time:9.2f} s {run.speedup:10.2f} {run.bound:7.2f} {shares[-1]:7.1%} {stolen:8.1%}"
            print(f"{number:3} {figures}")
    if np.median(shares) < GOAL:
        sys.exit(f"The median is below {GOAL:.0%} of the bound.")


if __name__ == "__main__":
    main()
