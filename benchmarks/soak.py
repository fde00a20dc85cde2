"""Kill or freeze workers at random moments of random runs, and check that each run ends with the right answer.

To try it with a small /dev/shm, start it under ``unshare --mount`` after ``mount -t tmpfs -o size=1m none /dev/shm``.
"""

import argparse
import collections
import contextlib
import faulthandler
import itertools
import os
import random
import signal
import sys
import threading
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from mortal import MortalCluster, Nursery
from observing import in_short_windows, observed_by
from scipy.integrate import solve_ivp

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.stepping.watch import Watcher

WORKERS, HANG_SECONDS = 4, 120
GRAINS, COUPLINGS = ("lane", "block", "fused"), ("star", "ho", "lo", "original")
PROBLEM = catalog.pareschi_russo(eps=0.1)
TIMES = np.linspace(*PROBLEM.t_span, 23)
FIXED_BOUND = 1e-11
"""On the distance from the undisturbed run."""
ADAPTIVE_BOUND = 1.0
"""On how much further from SciPy's solution than the undisturbed run, in tolerances. The steps may differ."""


class Killer(Watcher):
    """Strikes a moment after the run passes a random time, and may strike again during the recovery."""

    def __init__(self, cluster, rng):
        self.cluster, self.rng = cluster, rng
        self.when, self.delay = rng.uniform(0, 0.3 * PROBLEM.t_span[1]), rng.uniform(0, 0.02)
        self.manner = rng.choice(["one", "one", "two at once", "again in recovery", "frozen"])
        self.victims, self.assigned, self.threads = [], [], []

    def placed(self, placement):
        self.assigned = list(dict.fromkeys(placement))
        if self.manner == "again in recovery" and len(self.victims) == 1:
            self.strike(1, self.rng.choice([0, self.rng.uniform(0, 0.05)]))

    def advanced(self, advance):
        if not self.victims and advance.t >= self.when:
            self.strike(2 if self.manner == "two at once" else 1, self.delay)

    def strike(self, count, delay):
        number = signal.SIGSTOP if self.manner == "frozen" else signal.SIGKILL
        for worker in self.rng.sample(self.assigned, min(count, len(self.assigned))):
            self.victims.append(worker)
            self.threads.append(threading.Timer(delay, self.cluster.send, (worker, number)))
            self.threads[-1].start()

    def clear_up(self):
        for thread in self.threads:
            thread.join()
        for worker in self.victims:
            self.cluster.send(worker, signal.SIGKILL)
        self.cluster.add(len(self.victims))


def random_run(rng, grain, coupling):
    """The method, and the options that the undisturbed run shares."""
    method = hb.HBPC(order=rng.choice([4, 6]), k_max=rng.choice([3, 5, 6]), coupling=coupling)
    options = {"t_eval": TIMES, "progress": False, "backend": rng.choice(["numpy", "numpy", "compiled"])}
    length = 16 if grain == "block" else rng.choice([80, 240])  # Few fixed steps on callbacks take the reference.
    if coupling != "lo" and rng.random() < 0.4:
        return method, options | {"rtol": 1e-4, "atol": 1e-4, "max_step": PROBLEM.t_span[1] / length}
    return method, options | {"n_steps": length}


def wrongness(solution, undisturbed, options, exact):
    """As a share of its bound."""
    if "n_steps" in options:
        apart = max(np.abs(solution.y - undisturbed.y).max(), np.abs(solution.levels - undisturbed.levels).max())
        return apart / FIXED_BOUND
    tolerance = options["atol"] + options["rtol"] * np.abs(exact)
    errors = [np.max(np.abs(run.y - exact) / tolerance) for run in (solution, undisturbed)]
    return max(errors[0] - errors[1], 0) / ADAPTIVE_BOUND


def exact_solution():
    def rates(t, y):
        return np.add(PROBLEM.implicit(t, y), PROBLEM.explicit(t, y))

    return solve_ivp(rates, PROBLEM.t_span, PROBLEM.y0, "DOP853", TIMES, rtol=1e-12, atol=1e-12).y


def disturbed(cluster, killer, grain, method, options):
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    try:
        with dask.config.set({"hbpc.worker-timeout": "2s"}), observed_by(killer), in_short_windows():
            return hb.solve(PROBLEM, method, client=cluster.client, grain=grain, **options)
    finally:
        faulthandler.cancel_dump_traceback_later()
        killer.clear_up()


def rings_left(cluster):
    """In the workers that live. The memory of the others had no name, and has gone with them."""

    def mapped():
        import gc

        gc.collect()
        return [line for line in Path("/proc/self/maps").read_text().splitlines() if "memfd:hbpc" in line]

    return [line for lines in cluster.client.run(mapped).values() for line in lines]


def soak(cluster, kills, seed):
    """The number of faulty runs. A kill counts only if the run noticed it; one that comes too late does not."""
    exact, counts, faults, worst = exact_solution(), collections.Counter(), 0, collections.defaultdict(float)
    files = set(os.listdir("/dev/shm"))
    # 3 and 4 have no common factor, so every 12 runs have each pair once.
    for run, (grain, coupling) in enumerate(zip(itertools.cycle(GRAINS), itertools.cycle(COUPLINGS))):
        if counts.total() >= kills or run > 3 * kills:
            break
        rng = random.Random(f"{seed} {run}")
        (method, options), killer = random_run(rng, grain, coupling), Killer(cluster, rng)
        solution = disturbed(cluster, killer, grain, method, options)
        share = wrongness(solution, hb.solve(PROBLEM, method, **options), options, exact)
        noticed = sum(any(worker in line for line in solution.stats.recoveries) for worker in killer.victims)
        steps = "fixed" if "n_steps" in options else "adaptive"
        counts[grain] += noticed
        faults += not share <= 1
        worst[steps] = max(worst[steps], share)
        print(
            f"{run:3} {grain:5} {coupling:8} {steps:8} {solution.stats.backend:8} {killer.manner:17} "
            f"{'/'.join(sorted(set(solution.stats.links))):13} "
            f"{noticed} of {len(killer.victims)} noticed, {solution.stats.wall_time:4.1f} s, "
            f"{share:.1e} of the bound{'' if share <= 1 else ' WRONG'}",
            flush=True,
        )
    time.sleep(0.5)
    left = cluster.tasks() + rings_left(cluster) + sorted(set(os.listdir("/dev/shm")) - files)
    print(f"{counts.total()} kills {dict(counts)}, no hang, {faults} wrong answers")
    print(f"{len(left)} tasks, rings or files left")
    print(f"worst: {worst['fixed'] * FIXED_BOUND:.1e} apart with fixed steps, {worst['adaptive']:.2g} tolerances more")
    return faults + bool(left) + (counts.total() < kills)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", "The top levels")  # Coarse steps keep the runs short.
    with Nursery() as nursery, contextlib.closing(MortalCluster(nursery, WORKERS)) as cluster:
        sys.exit(bool(soak(cluster, flags.kills, flags.seed)))
