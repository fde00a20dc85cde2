"""graphs/couplings.py builds, draws and runs every coupling's graph."""

from matplotlib.image import imread

import hbpc_dask as hb
from hbpc_dask import catalog


def test_every_coupling_is_drawn_and_has_its_critical_path(script, tmp_path):
    rows = script("couplings.py", "--steps", "4", "--k-max", "3").stdout.splitlines()[1:5]
    paths = {row.split()[0]: int(row.split()[-3]) for row in rows}
    assert paths == {"star": 2 * 4 + 3 - 1, "ho": 2 * 4 + 3 - 1, "lo": 4 + 3, "original": 4 * (3 + 1)}
    assert all(imread(tmp_path / f"{coupling}.png").std() > 0.05 for coupling in paths)


def test_the_drawing_numbers_the_blocks_by_their_wavefront():
    figure = hb.build_graph(catalog.power_law(), hb.HBPC(k_max=3), n_steps=4).draw()
    turns = {text.get_position(): int(text.get_text()) for text in figure.axes[0].texts if text.get_text().isdigit()}
    assert turns == {(n, k): 2 * n + k + 1 for n in range(4) for k in range(4)}
