"""Limits of the machine, and settings that all of a process's threads share."""

import threading
import warnings

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import hbpc_dask as hb
from hbpc_dask.core import machine, sizes
from hbpc_dask.core.factors import lu as factorize
from hbpc_dask.core.thread_warnings import filtered_here


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 1 << 28}),
        ("4:memory:/slurm/uid_1/job_7", {"memory/slurm/uid_1/job_7/memory.limit_in_bytes": 1 << 28}),
        ("0::/", {"memory.max": 1 << 28}),
        ("4:memory:/docker/as-the-host-names-it", {"memory/memory.limit_in_bytes": 1 << 28}),
    ],
)
def test_memory_is_that_of_the_tightest_control_group(tmp_path, line, files):
    texts = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (texts | {"proc/self/cgroup": f"7:cpu:/other\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine.memory(tmp_path) == 1 << 28


def test_cores_follow_a_cpu_quota(monkeypatch):
    monkeypatch.setattr("dask.system._try_extract_cgroup_cpu_quota", lambda: (100_000, 100_000))
    assert machine.cores() == 1


def test_a_filter_in_one_thread_is_not_seen_by_another_and_outlives_nothing():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with filtered_here("error", UserWarning):
            (other := threading.Thread(target=warnings.warn, args=("elsewhere",))).start()
            other.join()
            with pytest.raises(UserWarning):
                warnings.warn("here", stacklevel=1)
        assert warnings.filters == before
    assert [str(warning.message) for warning in shown] == ["elsewhere"]


@pytest.mark.parametrize("threads", [None, 1, 2])
@pytest.mark.usefixtures("engine_for_short_runs")
def test_blas_has_one_thread_but_for_large_factorisations_or_by_request(monkeypatch, threads):
    def blas():
        return max(library["num_threads"] for library in threadpool_info())

    def implicit(t, y):
        if 0.4 < t.real < 0.6:
            in_function.add(blas())
        return -y

    def getrf(matrix, real=factorize.zgetrf):
        in_factorisation.add(blas())
        return real(matrix)

    in_function, in_factorisation, before = set(), set(), blas()
    monkeypatch.setattr(factorize, "zgetrf", getrf)
    monkeypatch.setattr(sizes, "LEAST_FOR_BLAS_THREADS", 3)
    monkeypatch.setattr(sizes, "MOST_DENSE_IN_PANELS", 2)
    problem = hb.Problem(implicit=implicit, jac=-np.eye(3), y0=np.ones(3), t_span=(0, 1))
    hb.solve(problem, hb.HBPC(4, 1), n_steps=2, backend="numpy", threads=threads)
    assert in_function == {min(threads or 1, before)}
    assert in_factorisation == {min(threads or before, before)}
    assert blas() == before
