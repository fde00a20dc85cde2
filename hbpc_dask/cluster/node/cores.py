"""Choosing cores for each worker, so that its threads, and neighbouring levels, share a socket and a cache."""

from __future__ import annotations

import itertools
import os
from pathlib import Path

TOPOLOGY = Path("/sys/devices/system/cpu")


def allowed_cpus() -> list[int]:
    """The logical CPUs that SLURM, `taskset` or a container leave to this process."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def physical_cores(cpus: list[int], topology: Path = TOPOLOGY) -> list[list[int]]:
    """The hardware threads of each core, by socket, then memory node, then last cache."""
    cores: dict[tuple[int, ...], list[int]] = {}
    for cpu in cpus:
        cores.setdefault(_place(topology / f"cpu{cpu}", cpu), []).append(cpu)
    return [cores[place] for place in sorted(cores)]


def bindings(workers: int, cores: list[list[int]]) -> list[int]:
    """Each worker's CPU. A core gets a second worker only once every core has one."""
    if workers <= len(cores):
        return [threads[0] for threads in cores[:workers]]
    each, extra = divmod(workers, len(cores))
    return [
        threads[turn % len(threads)]
        for place, threads in enumerate(cores)
        for turn in range(each + (place >= len(cores) - extra))  # The lowest levels have the most to do.
    ]


def groups(workers: int, threads: int, cores: list[list[int]], topology: Path = TOPOLOGY) -> list[list[int]]:
    """Each worker's CPUs: within one cache if there is room for that, or else one memory node, or else one socket."""
    for depth in (3, 2, 1) if threads > 1 else ():
        domains = itertools.groupby(cores, lambda core, k=depth: _place(topology / f"cpu{core[0]}", core[0])[:k])  # type: ignore[misc]
        found = [group for _, domain in domains for group in _cut([core[0] for core in domain], threads)]
        if len(found) >= workers:
            return found[:workers]
    return _cut(bindings(workers * threads, cores), threads)


def _cut(cpus: list[int], count: int) -> list[list[int]]:
    return [cpus[first : first + count] for first in range(0, len(cpus) - count + 1, count)]


def _place(folder: Path, cpu: int) -> tuple[int, ...]:
    def first(name: str, default: int) -> int:
        try:
            return int((folder / name).read_text().split(",")[0].split("-")[0])
        except (OSError, ValueError):
            return default

    node = min((int(path.name[4:]) for path in folder.glob("node[0-9]*")), default=0)
    socket, cache = first("topology/physical_package_id", 0), first("cache/index3/shared_cpu_list", 0)
    return socket, node, cache, first("topology/thread_siblings_list", cpu)
