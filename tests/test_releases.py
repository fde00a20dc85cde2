"""Programs written against a release, and what they pickled, keep working."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from public_surface import surface

import hbpc_dask as hb
from hbpc_dask.reference.kernel import ReferenceKernel
from hbpc_dask.stepping.job import Job

DATA = Path(__file__).with_name("data")
NEW_DEFAULTS = {("build_graph", "backend"): "'auto'"}
"""Defaults that have changed on purpose. tests/api/test_graph_backends.py shows that the calls still work."""
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize("file", sorted(DATA.glob("surface_*.json")), ids=lambda file: file.stem)
def test_every_released_call_and_flag_still_fits(file):
    then, now = json.loads(file.read_text()), surface()
    assert set(then["flags"]) - set(now["flags"]) == set()
    assert set(then["attributes"]) - set(now["attributes"]) == set()
    for name, old in then["signatures"].items():
        new = now["signatures"][name]
        old = [[p, kind, NEW_DEFAULTS.get((name, p), default)] for p, kind, default in old]
        positional = [parameter for parameter in old if parameter[1] in POSITIONAL]
        assert new[: len(positional)] == positional, name
        assert [parameter for parameter in old if parameter not in new] == [], name
        assert all(default is not None or "VAR" in kind for p, kind, default in new if [p, kind, default] not in old)


def test_what_the_first_release_pickled_loads():
    objects = pickle.loads((DATA / "objects_0.1.0.pickle").read_bytes())
    solution = objects["solution"]
    assert isinstance(solution, hb.Solution)
    np.testing.assert_allclose(solution.y, np.outer([1, 2], np.exp(-solution.t)), rtol=1e-6)
    np.testing.assert_allclose(solution.sol(0.3), np.exp(-0.3) * np.array([1, 2]), rtol=1e-6)
    np.testing.assert_allclose(solution.t_events[0], [np.log(2)], rtol=1e-6)
    assert (solution.stats.problem, objects["error"].solution.stats.n_steps) == ("decay", 4)
    assert objects["callables"] == [hb.solve, hb.build_graph, hb.generated_code, hb.HBPCSolver, hb.BlockGraph]
    assert objects["region"].contains(-1.0)
    for method in objects["methods"]:  # y' = t y
        end = hb.solve(objects["problem"], method, n_steps=10, backend="numpy").y[0, -1]
        assert end == pytest.approx(np.exp(0.5), rel=1e-5)


@pytest.fixture(scope="module")
def pickled():
    """What release 0.4.0 made of y' = −y from (1, 2), and of the other functions of pickled_functions.py."""
    return pickle.loads((DATA / "objects_0.4.0.pickle").read_bytes())


def test_the_pickled_results_of_a_later_release_load(pickled):
    np.testing.assert_allclose(pickled["solution"].sol(0.3), np.exp(-0.3) * np.array([1, 2]), rtol=1e-7)
    np.testing.assert_allclose(pickled["shaped"].y[..., -1], np.full((2, 3), np.exp(-1)), rtol=1e-7)
    np.testing.assert_allclose(pickled["ensemble"].y[..., -1], np.exp(-1) * np.array([[1, 2], [3, 4]]), rtol=1e-7)
    np.testing.assert_allclose(pickled["error"].solution.y[0], [-2], rtol=1e-2)  # y' = −y² from −1, at t = 1/2
    np.testing.assert_allclose(pickled["block"].stages[-1], np.exp(-1) * np.array([1, 2]), rtol=1e-4)
    for method in pickled["methods"]:
        assert hb.solve(pickled["problem"], method, n_steps=10).y[0, -1] == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "backend", "end"),
    [
        ("reference", "numpy", np.exp(-1)),
        ("limit", "numpy", np.exp(-1)),
        ("shaped", "numpy", np.exp(-1)),
        ("unrolled", "compiled", np.exp(-1)),
        ("loops", "compiled", 1 / (1 + 4 / np.e)),  # y' = y − y² from 1/5
    ],
)
def test_its_pickled_graphs_compute(pickled, name, backend, end):
    pytest.importorskip("dask", minversion="2026.11")  # It pickled the tasks, which an older Dask misreads.
    solution = pickled["graphs"][name].result.compute(scheduler="sync")
    assert solution.stats.backend == backend
    assert solution.y[..., -1].flat[0] == pytest.approx(end, rel=1e-4)


@pytest.mark.parametrize(
    "statement",
    [
        "from hbpc_dask.pipeline.cluster import COMPUTING, LESS_SELF_WATCHING, connected, embedded",
        "import hbpc_dask.pipeline.session, hbpc_dask.pipeline.job; hbpc_dask.pipeline.job.Job",
        "from hbpc_dask.dashboard import dask_setup; from hbpc_dask.kernels.protocol import Y",
    ],
)
def test_what_copies_of_the_scripts_import_is_there(statement):
    subprocess.run([sys.executable, "-c", statement], check=True, timeout=60)


def test_a_copy_of_the_emulation_can_still_do_without_the_engine(monkeypatch):
    make, kinds = Job.kernel_without_threads, set()

    def as_in_0_4_0(job):
        job.wants_engine, job.spare = False, []
        kinds.add(type(kernel := make(job)))
        return kernel

    monkeypatch.setattr(Job, "kernel_without_threads", as_in_0_4_0)
    solution = hb.solve(hb.Problem(explicit=lambda t, y: -y, y0=1, t_span=(0, 1)), backend="numpy")
    assert kinds == {ReferenceKernel} and solution.y[0, -1] == pytest.approx(np.exp(-1), rel=1e-5)
