"""Sensitivities in checkpoints, stores, archives, data sets and pictures."""

import dataclasses
import io
import operator
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_equal

import hbpc_dask as hb
from hbpc_dask.presenting.containers import netcdf_bytes
from hbpc_dask.stepping import local
from hbpc_dask.storage.checkpoint import Checkpoint

DATA = Path(__file__).parents[1] / "data"
RATES, START, ODD = np.array([1.0, 3.0]), np.array([1.0, 2.0]), "α/$"
NAMES = [0, ODD, "y0"]
CLOSE = {"rtol": 1e-6, "atol": 1e-7}
WAYS = {"auto": "exact", "numpy": "differences"}


def relaxing(t, y, rates, others):
    return others[ODD] - rates * y


def half(t, y, rates, others):
    return y[0] - 0.5


def problem(end=2.0, function=relaxing):
    return hb.Problem(implicit=function, y0=START, names=["u", "v"], t_span=(0, end), args=(RATES, {ODD: 0.0}))


def solved(end=2.0, **options):
    return hb.solve(problem(end), **{"sensitivities": NAMES, "events": half, "rtol": 1e-8} | options)


def exact(t):
    fall, each = np.exp(-np.outer(RATES, t)), np.eye(2)[:, None]
    of_rates = -np.outer(START, t) * fall
    return {0: of_rates[..., None] * each, ODD: (1 - fall) / RATES[:, None], "y0": fall[..., None] * each}


def check(solution):
    assert list(solution.sensitivities) == NAMES
    for name, values in exact(solution.t).items():
        assert_allclose(solution.sensitivities[name], values, **CLOSE)
    assert_allclose(solution.t_event_sensitivities[0][0], [[-np.log(2), 0]], **CLOSE)
    assert_allclose(solution.y_event_sensitivities[0]["y0"], [[[0, 0], [-0.75, 0.125]]], **CLOSE)


def check_data(data, odd="α_$"):
    assert len(data.data_vars) == 8
    assert (data.du_darg0.dims, data.dv_dy0.dims) == (("t", "arg0_dim_0"), ("t", "y0_dim_0"))
    for label, values in zip(["arg0", odd, "y0"], exact(data.t.values).values(), strict=True):
        assert_allclose([data[f"d{name}_d{label}"] for name in "uv"], values, **CLOSE)


@pytest.fixture(scope="module")
def solution():
    return solved()


@pytest.fixture
def interrupted(monkeypatch):
    """A run that Ctrl-C stops after a few steps."""

    def run(**options):
        def save_and_stop(checkpoint):
            save(checkpoint)
            raise KeyboardInterrupt

        save, window = Checkpoint.save_if_due, local.window_here
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(local, "window_here", lambda job, runner, state, *_: window(job, runner, state, 10))
            patch.setattr(Checkpoint, "save_if_due", save_and_stop)
            solved(**options)

    return run


@pytest.mark.parametrize("options", [{"max_step": 0.02}, {"rtol": None, "dt": 0.02, "t_eval": np.linspace(0, 2, 31)}])
def test_a_resumed_run_gives_what_an_uninterrupted_one_gives(tmp_path, interrupted, options):
    interrupted(checkpoint=tmp_path / "run", **options)
    whole, resumed, again = solved(**options), *(solved(checkpoint=tmp_path / "run", **options) for _ in range(2))
    assert 0 < resumed.stats.resumed_from < again.stats.resumed_from == resumed.stats.n_steps
    assert resumed.stats.sensitivities == again.stats.sensitivities == "exact"
    check(resumed)
    assert_equal(again.sensitivities, resumed.sensitivities)
    for name in NAMES:
        assert_allclose(resumed.sensitivities[name], whole.sensitivities[name], atol=1e-10)


def test_a_later_end_may_leave_earlier_times_out(tmp_path):
    solved(1.0, t_eval=[0, 0.25, 0.5, 1], checkpoint=tmp_path / "run")
    later = solved(t_eval=[0, 0.5, 2], checkpoint=tmp_path / "run")
    assert later.stats.resumed_from and later.stats.sensitivities == "exact"
    check(later)


@pytest.mark.parametrize("is_on", [operator.lt, operator.le])
def test_a_later_end_counts_a_jump_at_the_earlier_end(tmp_path, is_on):
    def switched(t, y, off):
        return np.where(is_on(t, off), 1.0, 0.0) - y

    for end in (1, 2):
        model = hb.Problem(implicit=switched, y0=[0], t_span=(0, end), args=(1.0,))
        found = hb.solve(model, sensitivities=["off"], t_eval=[end], rtol=1e-8, checkpoint=tmp_path / "run")
    assert found.stats.resumed_from
    assert_allclose(found.sensitivities["off"], [[np.exp(-1)]], **CLOSE)


@pytest.mark.parametrize("names", [None, NAMES[:2], NAMES[::-1]])
def test_the_list_belongs_to_the_run(tmp_path, names):
    solved(1.0, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another list of sensitivities"):
        solved(sensitivities=names, checkpoint=tmp_path / "run")


def test_a_change_that_only_the_sensitivities_show_is_noticed(tmp_path):
    solved(1.0, checkpoint=tmp_path / "run")
    doubled = problem(function=lambda t, y, rates, others: 2 * others[ODD] - rates * y)
    found = hb.solve(doubled, sensitivities=NAMES, events=half, rtol=1e-8, checkpoint=tmp_path / "run")
    assert_allclose(found.sensitivities[ODD], 2 * exact(found.t)[ODD], **CLOSE)


@pytest.mark.parametrize("backends", [("auto", "numpy", "auto"), ("numpy", "auto")], ids=" then ".join)
@pytest.mark.parametrize("streams", [False, True])
def test_a_run_may_change_its_way_when_it_resumes(tmp_path, backends, streams):
    files = {"checkpoint": tmp_path / "run", "output": tmp_path / "run.zarr" if streams else None}
    for k, backend in enumerate(backends):
        found = solved(1.0 + k, backend=backend, **files)
        assert found.stats.sensitivities == ("differences" if k else WAYS[backend])
        check(found)
        if streams:
            check_data(xarray.open_zarr(files["output"]))
    assert "no exact ones" in found.stats.sensitivities_reason


@pytest.mark.parametrize("t_eval", [None, np.linspace(0, 2, 31)], ids=["steps", "t_eval"])
def test_a_store_has_them_during_a_run_and_after_resuming(tmp_path, interrupted, t_eval):
    options = {"checkpoint": tmp_path / "run", "max_step": 0.02, "t_eval": t_eval}
    interrupted(**options)
    interrupted(**options, output=(store := tmp_path / "run.zarr"))
    check_data(part := xarray.open_zarr(store))
    last = solved(**options, output=store)
    check(last)
    check_data(data := xarray.open_zarr(store))
    assert (last.stats.sensitivities, last.t.tolist(), data.t[0], data.t[-1]) == ("exact", [2], 0, 2)
    assert part.t.size < data.t.size
    hb.solve(problem(), output=store)
    assert sorted(path.name for path in store.glob("[!.]*")) == ["t", "u", "v"]


@pytest.mark.parametrize("backend", WAYS)
def test_a_store_has_those_of_a_complex_field(tmp_path, backend):
    start, turns = np.arange(1, 7).reshape(1, 2, 3) * (1 + 1j), np.array([[1.0], [2.0]])
    model = hb.Problem(implicit=lambda t, y, w: 1j * w * y, y0=start, names=["u"], t_span=(0, 1), args=(turns,))
    last = hb.solve(model, sensitivities=["w"], t_eval=[0.5, 1], rtol=1e-8, backend=backend, output=tmp_path / "u.zarr")
    t, found = np.array([0.5, 1])[:, None, None], xarray.open_zarr(tmp_path / "u.zarr").du_dw
    assert found.dims == ("t", "dim_0", "dim_1", "w_dim_0", "w_dim_1")
    wanted = (1j * t * start * np.exp(1j * turns * t))[..., None, None] * np.eye(2)[:, None, :, None]
    assert_allclose(found, wanted, **CLOSE)
    assert_allclose(last.sensitivities["w"][0, :, :, 0], wanted[-1], **CLOSE)


def test_an_archive_has_them_with_their_keys_and_values(tmp_path, solution):
    solution.save(tmp_path / "run.npz")
    check(loaded := hb.Solution.load(tmp_path / "run.npz"))
    assert_equal(loaded.sensitivity_parameters, {0: RATES, ODD: 0.0, "y0": START})
    assert loaded.stats.sensitivities == "exact"


def test_a_solution_and_a_checkpoint_of_format_3_open_and_resume(tmp_path):
    """Both hold y' = −y from 1 up to t = 1, with 1 added at t = 1/2."""
    loaded = hb.Solution.load(DATA / "solution_v3.npz")
    assert (loaded.sensitivities, loaded.t_resets[0].tolist()) == (None, [0.5])
    assert_allclose(loaded.y[0, -1], np.exp(-1) + np.exp(-0.5))
    model = hb.Problem(
        implicit=lambda t, y: -y, y0=[1], t_span=(0, 2), resets=hb.Reset(to=lambda t, y: y + 1, at=[0.5])
    )
    resumed = hb.solve(model, dt=0.125, backend="numpy", checkpoint=shutil.copy(DATA / "checkpoint_v3.hbpc", tmp_path))
    assert resumed.stats.resumed_from == 8
    assert_allclose(resumed.y[0, -1], np.exp(-2) + np.exp(-1.5))


def test_data_sets_and_frames_have_them(solution):
    check_data(solution.to_xarray(), odd=ODD)
    check_data(xarray.open_dataset(io.BytesIO(netcdf_bytes(solution))), odd="alpha_$")
    assert_allclose(solution.to_pandas()["dv_darg0[1]"], exact(solution.t)[0][1, :, 1], **CLOSE)


def test_names_that_clash_get_an_underscore(solution):
    clashing = dataclasses.replace(solution, names=("y0_dim_0", "dy0_dim_0_dy0"))
    data = clashing.to_xarray()
    assert_equal(data["dy0_dim_0_dy0"].values, solution.y[1])
    assert data["dy0_dim_0_dy0_"].dims == ("t", "y0_dim_0_")
    assert_allclose(data["dy0_dim_0_dy0_"], exact(solution.t)["y0"][0], **CLOSE)


def test_an_ensembles_data_set_has_them_at_its_times_and_events():
    starts = np.array([START, [0.25, 2.0]])
    ensemble = hb.solve_many(problem(), y0=starts, sensitivities=NAMES, events=half, t_eval=[1, 2], rtol=1e-8)
    data = xarray.open_dataset(io.BytesIO(netcdf_bytes(ensemble)))
    assert data.du_dy0.dims == ("member", "t", "y0_dim_0") and data.y0.dims == ("member", "y0_dim_0")
    assert_allclose(data.du_darg0[..., 0], -np.outer(starts[:, 0], [1, 2] * np.exp([-1, -2])), **CLOSE)
    assert_allclose(data.dt_event_0_dy0, [[[1, 0]], [[np.nan, np.nan]]], **CLOSE)
    assert_allclose(data.dv_event_0_dy0[0], [[-0.75, 0.125]], **CLOSE)


def test_the_picture_scales_by_parameter_and_component(tmp_path, solution):
    solution.save(tmp_path / "run.npz")
    figure = hb.Solution.load(tmp_path / "run.npz").plot_sensitivities(tmp_path / "run.png")
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["arg0[0]", "arg0[1]", r"α/\$ (+1)", "y0[0]", "y0[1]"]
    t, fall = solution.t, np.exp(-3 * solution.t)
    lines = [line.get_ydata() for line in figure.axes[1].lines]
    assert_allclose(lines, [0 * t, -3 * t * fall, (1 - fall) / 6, 0 * t, fall], **CLOSE)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_one_time_of_a_field_gives_bars_of_the_strongest_entries(solution):
    weights = np.arange(1.0, 21.0)
    made = {"sensitivities": {"k": np.ones((1, 16, 1, 1)) * weights}, "sensitivity_parameters": {"k": -np.ones(20)}}
    field = dataclasses.replace(solution, t=np.array([np.inf]), y=np.full((1, 16, 1), 4.0), names=("u",), **made)
    (axes,) = field.plot_sensitivities().axes
    assert_allclose([bar.get_width() for bar in axes.patches], weights[10:] / 4)
    assert axes.get_yticklabels()[0].get_text() == "k[10]"


def test_a_solution_without_any_says_how_to_get_them(solution):
    with pytest.raises(ValueError, match=r"ask for them with sensitivities="):
        dataclasses.replace(solution, sensitivities=None).plot_sensitivities()
