"""Pictures, containers and notebooks."""

import io
import sys

import numpy as np
import pytest
import xarray
from jupyter_client.manager import start_new_kernel

import hbpc_dask as hb
from hbpc_dask.presenting.containers import netcdf_bytes


def solved(shape, names=None, factor=1.0):
    y0 = factor * np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    problem = hb.Problem(implicit=lambda t, y: -y, y0=y0, t_span=(0, 1), names=names)
    return hb.solve(problem, t_eval=np.linspace(0, 1, 7), rtol=1e-9)


def test_lines_are_named_and_logarithmic_where_the_scales_call_for_it(tmp_path):
    (axes,) = solved((3,), ["$a^$", "_b", "c"]).plot(tmp_path / "lines.pdf").axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [r"\$a^\$", "_b", "c"]
    np.testing.assert_allclose(axes.lines[2].get_ydata(), 3 * np.exp(-np.linspace(0, 1, 7)), rtol=1e-7)
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "linear")
    (axes,) = hb.solve(hb.catalog.robertson(), atol=1e-14).plot().axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")


def test_fields_become_maps_and_slices(tmp_path):
    line, plane, cube = (solved(shape, ["u", "v"]) for shape in [(2, 20), (2, 5, 6), (2, 3, 4, 5)])
    shown = line.plot(tmp_path / "1.png").axes[1].collections[0].get_array()
    exact = np.outer(np.linspace(21, 40, shown.shape[0]), np.exp(-np.linspace(0, 1, shown.shape[1])))
    np.testing.assert_allclose(shown, exact, rtol=4e-3)  # The error of lines between seven times
    np.testing.assert_array_equal(plane.plot(tmp_path / "2.svg").axes[7].images[0].get_array(), plane.y[1, ..., -1].T)
    np.testing.assert_array_equal(cube.plot().axes[1].images[0].get_array(), cube.y[0, :, 2, :, -1].T)


def test_containers_have_a_variable_for_each_name():
    data, frame = (solution := solved((2, 5, 6), ["u", "v"])).to_xarray(), solution.to_pandas()
    assert data.v.dims == ("t", "dim_0", "dim_1") and list(frame) == ["u", "v"]
    assert data.v.sel(t=1)[0, 2] == frame.loc[(1, 0, 2), "v"] == pytest.approx(33 / np.e)
    assert solved((2,)).to_pandas().loc[1, "y1"] == solved((2,)).to_xarray().y[-1, 1] == pytest.approx(2 / np.e)


def test_netcdf_takes_complex_values_and_any_name():
    data = xarray.open_dataset(io.BytesIO(netcdf_bytes(solved((2,), ["a/b", "φ"], 1j))))
    assert {data[name].long_name: float(data[name][0]) for name in data} == {
        "a/b_re": 0,
        "a/b_im": 1,
        "φ_re": 0,
        "φ_im": 2,
    }
    assert "phi_re" in data


def test_an_ensemble_has_its_parameters_as_coordinates_and_draws_itself():
    problem = hb.Problem(implicit=lambda t, y, k: -k * y, y0=[1, 2], t_span=(0, 1), names=["a", "b"])
    rates = np.linspace(1, 3, 21)
    many = hb.solve_many(problem, args=rates[:, None], t_eval=[0.5, 1], rtol=1e-9)
    data = many.to_xarray()
    xarray.testing.assert_allclose(data.b, 2 * np.exp(-data.k * data.t))
    np.testing.assert_allclose(many.plot().axes[0].lines[0].get_ydata(), np.exp([-1, -2]), rtol=1e-7)
    points = hb.solve_many(problem, args=rates[:, None]).plot().axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, np.column_stack([rates, np.exp(-rates)]), rtol=1e-4)


def test_a_legend_tells_close_values_apart():
    problem = hb.Problem(implicit=lambda t, y, n: -y, y0=[1], t_span=(0, 1))
    (axes,) = hb.solve_many(problem, args=[(3_000_000_000,), (3_000_000_001,)], t_eval=[0.5, 1]).plot().axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["n = 3000000000", "n = 3000000001"]


def test_a_grid_of_two_parameters_has_a_line_for_each_value_of_the_second():
    problem = hb.Problem(implicit=lambda t, y, a, b: -a * b * y, y0=[1], t_span=(0, 1))
    (axes,) = hb.solve_many(problem, args=[(a, b) for a in (3.0, 1.0, 2.0) for b in (0.5, 1.0)]).plot().axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["0.5", "1"]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), np.exp([-0.5, -1, -1.5]), rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "module"), [("to_xarray", "xarray"), ("to_pandas", "pandas"), ("plot", "matplotlib.figure")]
)
def test_a_missing_library_is_named_with_its_install_command(monkeypatch, method, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.partition('.')[0]}"):
        getattr(solution := solved((2,)), method)()
    assert "y.shape" in solution._repr_html_()


def test_a_real_notebook_kernel_shows_results_and_progress():
    cell = """
import time, hbpc_dask as hb
problem = hb.Problem(implicit=lambda t, y: time.sleep(2e-3) or -y, y0=[1], t_span=(0, 1), names=["<i>"])
display(hb.solve(problem, n_steps=10, backend="numpy"), hb.build_graph(problem, n_steps=3))
display(hb.solve_many(problem, y0=[1], n_steps=1, backend="numpy", progress=False))
"""
    (manager, client), messages = start_new_kernel(), []
    try:
        assert client.execute_interactive(cell, output_hook=messages.append, timeout=100)["content"]["status"] == "ok"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    pages = [message["content"].get("data", {}).get("text/html", "") for message in messages]
    assert any("<progress" in page for page in pages) and sum("<img" in page for page in pages) == 3
    assert "<i>" not in "".join(pages) and "&lt;i&gt;" in "".join(pages)


def test_members_count_in_the_band_until_they_fail():
    problem, rates = hb.Problem(implicit=lambda t, y, a: a * y * y, y0=[1], t_span=(0, 1)), np.linspace(0.12, 1.92, 19)
    with pytest.warns(RuntimeWarning):
        figure = hb.solve_many(problem, args=rates[:, None], t_eval=[0.4, 1]).plot()
    assert figure.axes[0].lines[0].get_ydata()[0] == pytest.approx(1 / (1 - 0.4 * 1.02), rel=1e-5)
    assert figure.get_supxlabel().startswith("10 of 19")


def test_a_constant_field_has_one_colour_at_all_times():
    figure = hb.solve(hb.Problem(implicit=lambda t, y: 0 * y, y0=np.ones((6, 9)), t_span=(0, 1)), n_steps=3).plot()
    assert {axes.images[0].get_clim() for axes in figure.axes[:4]} == {(0.9, 1.1)}


@pytest.mark.parametrize(("count", "note"), [(7, ""), (15, "The first 12 of 15 components.")])
def test_an_ensembles_plot_draws_every_component_or_says_so(count, note):
    names = [f"c{k}" for k in range(count)]
    problem = hb.Problem(implicit=lambda t, y, k: -k * y, y0=np.ones(count), t_span=(0, 1), names=names)
    figure = hb.solve_many(problem, args=[[1.0], [2.0]], t_eval=[0, 1]).plot()
    assert ([axes.get_ylabel() for axes in figure.axes], figure.get_supxlabel()) == (names[:12], note)


def test_an_ensembles_statistics_print_a_range_of_the_counts():
    problem = hb.Problem(implicit=lambda t, y, k: -k * y, y0=[1], t_span=(0, 1))
    stats = hb.solve_many(problem, args=np.ones((900, 1)), n_steps=4).stats
    assert "n_steps=<4 to 4, 3,600 in all>" in repr(stats) and len(str(stats)) < 800


@pytest.mark.parametrize("largest", [7, 3_000_000_000, 2**53 + 1])
def test_netcdf_keeps_whole_parameters_of_any_size(largest):
    problem = hb.Problem(implicit=lambda t, y, k: -y / k, y0=[1.0], t_span=(0, 1))
    data = xarray.open_dataset(io.BytesIO(netcdf_bytes(hb.solve_many(problem, args=[(1,), (largest,)]))))
    assert [int(k) for k in data.k.values] == [1, largest]


def test_a_plot_marks_the_resets():
    dose = hb.Reset(to=lambda t, y: y + 1, at=[0.25, 0.5, 7])
    figure = hb.solve(hb.Problem(implicit=lambda t, y: -y, y0=[1], t_span=(0, 1), resets=dose)).plot()
    assert [mark[0, 0] for mark in figure.axes[0].collections[0].get_segments()] == [0.25, 0.5]
    assert "2 times" in figure.get_supxlabel()
