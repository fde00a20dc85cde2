"""`output=`, read back with xarray."""

import subprocess
import sys

import numpy as np
import pytest
import xarray
from waiting import eventually

import hbpc_dask as hb
from hbpc_dask.storage.zarr_store import ZarrStore, length_of

RATES = np.linspace(0.5, 3, 60).reshape(2, 5, 6)


def decay(end=1.0, names=("u", "v"), y0=1.0):
    return hb.Problem(implicit=lambda t, y: -RATES * y, y0=np.full(RATES.shape, y0), t_span=(0, end), names=names)


def checked(path, names=("u", "v")):
    data = xarray.open_zarr(path, chunks=None)
    for name, rates in zip(names, RATES, strict=True):
        np.testing.assert_allclose(data[name], np.exp(-np.multiply.outer(data.t.values, rates)), rtol=1e-6)
    return data


@pytest.mark.parametrize("end", [1, -1])
@pytest.mark.parametrize("count", [None, 1, 10_000])
@pytest.mark.parametrize("where", [{}, {"grain": "block"}])
def test_the_store_holds_what_memory_would(tmp_path, count, end, where):
    options = {"rtol": 1e-9, "t_eval": count and np.linspace(end, 0, count)[::-1], **where}
    kept, last = hb.solve(decay(end), **options), hb.solve(decay(end), output=tmp_path / "run.zarr", **options)
    data = checked(tmp_path / "run.zarr")
    xarray.testing.assert_allclose(data, kept.to_xarray(), rtol=1e-13)
    assert data.attrs == kept.to_xarray().attrs and data.attrs["rtol"] == 1e-9
    np.testing.assert_equal([last.t, last.y[0, ..., 0]], [np.array([end]), data.u.values[-1]])


def test_a_store_of_ours_is_replaced_and_nothing_else_is(tmp_path):
    hb.solve(decay(names=None, y0=1j), output=(path := tmp_path / "run.zarr"))
    np.testing.assert_allclose(xarray.open_zarr(path).y[-1], 1j * np.exp(-RATES), rtol=1e-5)
    hb.solve(decay(names=["../u", "dim_0"]), rtol=1e-9, output=path)
    data = checked(path, ["y.._u", "dim_0"])
    assert data["y.._u"].long_name == "../u" and not (path / "y").exists() and list(tmp_path.iterdir()) == [path]
    data.to_zarr(tmp_path / "copy.zarr", zarr_format=2)
    (tmp_path / "file.zarr").write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    for other in (tmp_path / "copy.zarr", tmp_path / "file.zarr", tmp_path):
        with pytest.raises(ValueError, match="not a store that hbpc-dask wrote"):
            hb.solve(decay(), output=other)
    with pytest.raises(ValueError, match="dense_output"):
        hb.solve(decay(), output=path, dense_output=True)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before


@pytest.mark.parametrize("t_eval", [None, "np.linspace(0, 1, 301)"])
def test_a_killed_run_leaves_whole_states_and_resumes_without_gap_or_repeat(tmp_path, t_eval):
    script = f"""
import sys, time, numpy as np, hbpc_dask as hb
rates = np.linspace(0.5, 3, 60).reshape(2, 5, 6)
def f(t, y):
    time.sleep(float(sys.argv[1]))
    return -rates * y
problem = hb.Problem(implicit=f, y0=np.ones((2, 5, 6)), t_span=(0, 1), names=["u", "v"])
run = hb.solve(problem, n_steps=60, t_eval={t_eval}, backend="numpy", output="run.zarr", checkpoint="run.hbpc")
assert run.stats.resumed_from
"""
    with subprocess.Popen([sys.executable, "-c", script, "1e-3"], cwd=tmp_path) as process:
        try:
            eventually(lambda: length_of(tmp_path / "run.zarr") > (60 if t_eval else 12))
            with pytest.raises(ValueError, match="in use"):
                hb.solve(decay(), output=tmp_path / "run.zarr")
        finally:
            process.kill()
    assert checked(tmp_path / "run.zarr").t[-1] < 1
    subprocess.run([sys.executable, "-c", script, "0"], cwd=tmp_path, check=True, timeout=100)
    np.testing.assert_allclose(checked(tmp_path / "run.zarr").t, np.linspace(0, 1, 301 if t_eval else 61), atol=1e-15)


def test_a_later_end_goes_on_in_the_same_store(tmp_path):
    files = {"checkpoint": tmp_path / "run", "output": tmp_path / "run.zarr", "rtol": 1e-9}
    hb.solve(decay(0.3), t_eval=np.linspace(0, 0.3, 4), **files | {"output": None})
    for count in (7, 20, 20):
        hb.solve(decay(count / 10), t_eval=(t := np.linspace(0, count / 10, count + 1)), **files)
        np.testing.assert_allclose(checked(files["output"]).t, t, atol=1e-15)
    for output in (None, tmp_path / "other.zarr"):
        with pytest.raises(ValueError, match="belongs to a run"):
            hb.solve(decay(2), t_eval=t, **files | {"output": output})


@pytest.mark.parametrize("t_eval", [None, np.linspace(0, 1, 625)])
def test_a_full_disk_stops_the_run_clearly_and_spoils_nothing(tmp_path, monkeypatch, t_eval):
    """The second chunk of v, from state 546 on, leads to the device that is always full."""
    monkeypatch.setattr("hbpc_dask.storage.zarr_variable.CHUNK_BYTES", 1 << 17)
    path, problem = tmp_path / "run.zarr", decay()

    def filling(t, y):
        if (path / "v").is_dir() and not (path / "v" / "1.0.0").is_symlink():
            (path / "v" / "1.0.0").symlink_to("/dev/full")
        return problem.implicit(t, y)

    full = hb.Problem(implicit=filling, y0=problem.y0, t_span=(0, 1), names=["u", "v"])
    with pytest.raises(hb.IntegrationError, match=r"run\.zarr' cannot be written") as caught:
        hb.solve(full, hb.HBPC(order=4), n_steps=625, t_eval=t_eval, output=path, backend="numpy")
    assert checked(path).t[-1] == caught.value.solution.t[-1] < 1


def test_windows_stay_short_while_they_hold_states_for_the_store(tmp_path, monkeypatch):
    monkeypatch.setattr("hbpc_dask.stepping.local.WINDOW_SECONDS", 0)
    monkeypatch.setattr("hbpc_dask.stepping.local.HANDING_IN_SHARE", 1e-9)
    held, write = [], ZarrStore.write
    monkeypatch.setattr(ZarrStore, "write", lambda store, k, t, *y: held.append(len(t)) or write(store, k, t, *y))
    problem = hb.Problem(implicit=lambda t, y: -y, y0=np.ones(10_000), t_span=(0, 1))
    hb.solve(problem, max_step=1 / 200, output=tmp_path / "run.zarr")
    assert sum(held) > 200 and max(held) <= 70
