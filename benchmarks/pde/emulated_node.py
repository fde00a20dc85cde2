"""An emulation of 36 workers whose blocks sleep for as long as each level's take on a PDE.

The times are the means of a whole serial run of brusselator(n=96), with order 8, k_max = 71 and 250 steps. A small
machine cannot carry the messages of 36 workers at that pace, so the emulation is repeated with all blocks stretched,
and once more with enough steps that filling the pipeline costs little.
"""

import sys
from pathlib import Path

import numpy as np

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.stepping.watch import Watcher

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "graphs"))
sys.path.append(str(Path(__file__).resolve().parents[1]))
from clusters import on_each_cluster
from emulated import emulate
from observing import observed_by

METHOD = hb.HBPC(order=8, k_max=71, theta="tuned", predictor="chained")
STEPS, WORKERS = 250, 36
RUNS = ((1, STEPS), (10, STEPS), (10, 4 * STEPS))  # How many times as long the blocks are, and the steps.


class LevelTimes(Watcher):
    seconds = 0.0

    def worked(self, effort):
        self.seconds = self.seconds + effort.seconds


def block_seconds():
    hb.solve(catalog.brusselator(32), rtol=1e-3)  # Loads the sparse solver.
    times = LevelTimes()
    with observed_by(times):
        hb.solve(catalog.brusselator(96), METHOD, n_steps=STEPS, t_eval=[10], progress=False)
    return times.seconds / STEPS


@on_each_cluster
def main(cluster):
    seconds = block_seconds()
    corrector = seconds[1:].mean()
    print(f"A corrector takes {1e3 * corrector:.1f} ms, and the predictor {seconds[0] / corrector:.2f} times that.")
    print("Each level's milliseconds:", np.round(1e3 * seconds, 1))
    with cluster(WORKERS) as client:
        emulate(METHOD, 2, 0.0, client)
        for stretch, steps in RUNS:
            run = emulate(METHOD, steps, stretch * seconds, client)
            figures = f"{run.wall_time:.1f} s, speed-up {run.speedup:.1f} (bound {run.bound:.1f})"
            print(f"Emulation of {steps} steps, blocks {stretch}× as long as measured: {figures}", flush=True)


if __name__ == "__main__":
    main()
