"""The names and values of a grid's axes. The problem is u' = −k u, so each point decays from its start."""

import dataclasses
import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose, assert_array_equal

import hbpc_dask as hb
from hbpc_dask.cli import main
from hbpc_dask.presenting.containers import netcdf_bytes

DATA = Path(__file__).parents[1] / "data"
X, Z = np.array([0, 0.1, 0.3, 1, 4]), np.array([50, 40, 20, 0, -5, -10])
START = 1 + X[:, None] + 0.01 * Z**2
TIMES = [0.5, 1]
OPTIONS = {"t_eval": TIMES, "rtol": 1e-9}


def decay(y0=START, **labels):
    return hb.Problem(implicit=lambda t, y, k: -k * y, y0=y0, t_span=(0, 1), args=(2.0,), **labels)


def labelled(dims=("x", "z")):
    return xr.DataArray(START, dims=dims, coords=dict(zip(dims, (X, Z), strict=True)))


def check(field, dims=("x", "z")):
    assert field.dims == ("t", *dims)
    assert_array_equal(field[dims[0]], X)
    assert_allclose(field.sel({dims[0]: 0.3, dims[1]: 20}), 5.3 * np.exp(-2 * np.array(TIMES)), rtol=1e-7)


@pytest.mark.parametrize(
    ("problem", "name", "dims"),
    [
        (decay(coords={"x": X, "z": Z}), "y", ("x", "z")),
        (decay([START, START], names=["u", "v"], coords={"x": list(X), "y": Z}), "v", ("x", "y")),
        (decay(labelled()), "y", ("x", "z")),
        (decay(labelled().expand_dims("field"), names=["u"]), "u", ("x", "z")),
        (decay([labelled(), labelled()], names=["u", "v"]), "v", ("x", "z")),
        (decay(labelled(("x", "y"))), "state", ("x", "y")),
    ],
)
def test_every_data_set_and_file_has_them(problem, name, dims, tmp_path):
    solution = hb.solve(problem, sensitivities=["k"], **OPTIONS)
    solution.save(tmp_path / "run.npz")
    hb.solve(problem, sensitivities=["k"], output=tmp_path / "run.zarr", **OPTIONS)
    for data in (
        solution.to_xarray(),
        solution.to_pandas().to_xarray().sel({dims[1]: Z}),
        pickle.loads(pickle.dumps(solution)).to_xarray(),
        hb.Solution.load(tmp_path / "run.npz").to_xarray(),
        xr.open_dataset(io.BytesIO(netcdf_bytes(solution))),
        xr.open_zarr(tmp_path / "run.zarr"),
    ):
        check(data[name], dims)
        check(-data[f"d{name}_dk"] / data.t, dims)


@pytest.mark.parametrize("rows", [None, [labelled()] * 2, xr.concat([labelled()] * 2, "draw")])
def test_an_ensemble_has_them(rows, tmp_path):
    problem = decay(coords={"x": X, "z": Z}) if rows is None else decay()
    ensemble = hb.solve_many(problem, y0=rows, args=[[1.0], [2.0]], **OPTIONS)
    ensemble.save(tmp_path / "runs.npz")
    check(hb.Ensemble.load(tmp_path / "runs.npz").to_xarray().y.isel(member=1))
    check(xr.open_dataset(io.BytesIO(netcdf_bytes(ensemble))).y.isel(member=1))


def test_names_of_our_own_and_of_parameters_give_way_to_an_axis():
    data = hb.solve_many(decay(coords={"member": X, "k": Z}), args=[[1.0], [2.0]], **OPTIONS).to_xarray()
    check(data.y.isel(member_=1), ("member", "k"))
    assert_array_equal(data.k_, [1, 2])


def test_a_sweep_over_the_grid_keeps_only_the_name_of_an_axis_that_differs(tmp_path):
    (tmp_path / "rod.py").write_text(
        "import hbpc_dask as hb\n"
        "def problem(length=1.0):\n"
        "    coords = {'x': [0, length], 'z': [1, 2]}\n"
        "    return hb.Problem(implicit=lambda t, y: -y, y0=[[1, 2], [3, 4]], t_span=(0, 1), coords=coords)\n"
    )
    output = str(tmp_path / "rods.npz")
    main(["sweep", str(tmp_path / "rod.py"), "--vary", "length=1,2", "--output", output], standalone_mode=False)
    np.testing.assert_equal(hb.Ensemble.load(output).coords, {"x": None, "z": [1, 2]})


def test_text_and_odd_names_survive_in_files(tmp_path):
    ages, waves = ["0-19", "20–64", "65+"], np.fft.fftfreq(4)
    problem = decay(np.ones((3, 4)), coords={"age/group": ages, "κ": waves})
    hb.solve(problem, output=tmp_path / "run.zarr", **OPTIONS)
    stored = xr.open_zarr(tmp_path / "run.zarr")
    written = xr.open_dataset(io.BytesIO(netcdf_bytes(solution := hb.solve(problem, **OPTIONS))))
    for data, wave in ((stored, "κ"), (written, "kappa")):
        assert data.y.dims == ("t", "age_group", wave) and data.age_group.long_name == "age/group"
        assert (data.age_group.values.tolist(), data[wave].values.tolist()) == (ages, waves.tolist())
    panels = solution.plot().axes
    assert ([axes.get_ylabel() for axes in panels], panels[-1].get_xlabel()) == (ages, "κ (index)")


def test_a_resumed_store_keeps_them_and_a_replaced_one_loses_them(tmp_path):
    files = {"output": tmp_path / "run.zarr", "checkpoint": tmp_path / "run.hbpc", "rtol": 1e-9}
    problem = decay(labelled())
    hb.solve(dataclasses.replace(problem, t_span=(0, 0.5)), t_eval=TIMES[:1], **files)
    assert hb.solve(problem, t_eval=TIMES, **files).stats.resumed_from
    check(xr.open_zarr(files["output"]).y)
    hb.solve(decay(), output=files["output"], **OPTIONS)
    assert set(xr.open_zarr(files["output"], consolidated=False).variables) == {"t", "y"}


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"coords": [X, Z]}, "must be a dict"),
        ({"coords": {"x": X}}, "has 1 of the grid's axes, but y0, of shape .5, 6., has 2"),
        ({"coords": {"z": Z, "x": X}}, r"coords\['z'\] has shape \(6,\), but that axis of y0 has 5"),
        ({"coords": {"x": START, "z": Z}}, "meshgrid"),
        ({"coords": {"t": X, "z": Z}}, "stands for the time"),
        ({"coords": {1: X, "z": Z}}, "string for its name"),
        ({"coords": {"x": X * np.nan, "z": Z}}, "finite"),
        ({"coords": {"x": X * 1j, "z": Z}}, "real numbers or strings"),
        ({"coords": {"x": np.arange(5).astype("M8[D]"), "z": Z}}, "dates as numbers"),
        ({"coords": {"x": X.round(), "z": Z}}, "0.0 more than once"),
        ({"y0": [START], "names": ["x"], "coords": {"x": X, "z": Z}}, "names has a field of that name"),
        ({"y0": [START, START], "coords": {"x": X, "z": Z}}, "give names"),
        ({"y0": labelled()[:, :5], "coords": {"z": X, "x": X}}, "Transpose y0"),
    ],
)
def test_those_that_do_not_fit_are_refused(labels, message):
    with pytest.raises((TypeError, ValueError), match=message):
        decay(**labels)


SQUARE = labelled()[:, :5]
SPECIES = xr.DataArray([1.0, 2.0], coords={"species": ["v", "u"]})


@pytest.mark.parametrize(
    ("start", "labels", "other", "message"),
    [
        (SQUARE, {}, SQUARE.T, "Transpose y0"),
        (SQUARE, {}, SQUARE[::-1], "axis 'x' in another order"),
        (SQUARE.values, {"coords": {"x": X, "z": Z[:5]}}, SQUARE[:, ::-1], "axis 'z' in another order"),
        (SPECIES[::-1], {"names": ["u", "v"]}, SPECIES, "names in another order"),
    ],
)
def test_labels_in_another_order_are_refused(start, labels, other, message):
    for rows in ([other], [start, other], other.expand_dims("draw")):
        with pytest.raises(ValueError, match=message):
            hb.solve_many(decay(start, **labels), y0=rows)
    with pytest.raises(ValueError, match=message):
        decay(other, **labels) if labels else decay([start, other], names=["u", "v"])


def test_members_on_another_axis_than_the_first_are_refused():
    with pytest.raises(ValueError, match="Transpose y0"):
        hb.solve_many(decay(SQUARE), y0=SQUARE.expand_dims(draw=5, axis=-1))


def test_values_that_disagree_are_left_out_with_a_warning():
    shifted = labelled().assign_coords(z=Z + 0.5)
    with pytest.warns(UserWarning, match="its parts differ in 'z'"):
        np.testing.assert_equal(decay([labelled(), shifted]).coords, {"dim_0": None, "x": X, "z": None})
    with pytest.warns(UserWarning, match="its 'z' differs from the problem's"):
        assert_array_equal(hb.solve_many(decay(labelled()), y0=[shifted]).coords["z"], Z)
    assert_array_equal(decay(labelled(), coords={"x": X + 1e-15, "z": Z}).coords["x"], X + 1e-15)


def test_what_a_data_array_cannot_bring_is_named_in_a_warning():
    with pytest.warns(UserWarning, match="'depth' is not an axis"):
        assert list(decay(labelled().assign_coords(depth=("z", -Z))).coords) == ["x", "z"]
    with pytest.warns(UserWarning, match="All coordinates .* stands for the time"):
        assert decay(labelled(("t", "z"))).coords is None
    assert decay(xr.DataArray(START)).coords is None


def test_those_of_a_data_array_yield_to_another_start():
    problem = decay(labelled())
    assert dataclasses.replace(problem, y0=np.ones(3)).coords is None
    assert list(dataclasses.replace(problem, y0=labelled(("r", "s"))).coords) == ["r", "s"]


def brightness_at(axes, x, y):
    (canvas := FigureCanvasAgg(axes.figure)).draw()
    column, row = axes.transData.transform((x, y))
    return np.asarray(canvas.buffer_rgba())[-1 - int(row), int(column), :3].sum(dtype=int)


def test_pictures_show_a_peak_at_its_coordinates():
    """The axes are uneven, and one falls. Viridis is brightest at the top."""
    peak = np.outer(X == 1, Z == 20).astype(float)
    plane = hb.solve(decay(peak, coords={"x": X, "$z": Z}), t_eval=[0]).plot().axes[0]
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("x", r"\$z")
    assert brightness_at(plane, 1, 20) > 2 * max(brightness_at(plane, 3, 20), brightness_at(plane, 1, 0))
    line = decay(peak[3], coords={"z": Z})
    space_time = hb.solve(line, t_eval=np.linspace(0, 0.01, 9)).plot().axes[0]
    assert brightness_at(space_time, 0.005, 20) > 2 * brightness_at(space_time, 0.005, -2)
    assert_array_equal(hb.solve(line, **OPTIONS).plot().axes[0].lines[0].get_xdata(), Z)
    cube = decay(peak[..., None] * [1, 1, 1], coords={"x": X, "z": Z, "r": [1, 2, 8]})
    slices = hb.solve(cube, t_eval=[0]).plot().axes
    assert [axes.get_title().split(",")[0] for axes in slices] == ["x = 0.3", "z = 0", "r = 2"]
    assert brightness_at(slices[2], 1, 20) > 2 * brightness_at(slices[2], 3, 20)


def test_files_from_before_coordinates_open_and_resume(tmp_path):
    """They start from ones of shape (2, 3). The store's run has k = 1."""
    solution, ensemble = hb.Solution.load(DATA / "solution_v4.npz"), hb.Ensemble.load(DATA / "ensemble_v3.npz")
    assert solution.coords is ensemble.coords is None
    for data in (solution.to_xarray(), ensemble.to_xarray().isel(member=1)):
        assert_allclose(data.dy_dk.sel(t=1, dim_0=1, dim_1=2), -np.exp(-2), rtol=1e-6)
    shutil.unpack_archive(DATA / "zarr_v2_with_checkpoint_v4.zip", tmp_path)
    problem = hb.Problem(implicit=lambda t, y: -y, y0=np.ones((2, 3)), t_span=(0, 2), coords={"x": [0, 1], "z": X[:3]})
    files = {"output": tmp_path / "run.zarr", "checkpoint": tmp_path / "run.hbpc"}
    assert hb.solve(problem, dt=0.125, backend="numpy", **files).stats.resumed_from == 8
    assert_allclose(xr.open_zarr(files["output"]).y.sel(x=1, z=0.3), np.exp(-np.arange(17) / 8))
