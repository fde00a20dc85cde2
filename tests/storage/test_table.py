import numpy as np

from hbpc_dask.storage.table import write_csv


def test_every_bit_reads_back(tmp_path):
    t = np.array([0, 0.1, 1 / 3, 1e300])
    y = np.array([[np.pi, -1e-310, np.nextafter(1, 2), 2 / 3], [1e22, 5e-324, -7.0, np.e]])
    write_csv(tmp_path / "y.csv", t, y)
    assert (tmp_path / "y.csv").read_text().splitlines()[0] == "t,y0,y1"
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "y.csv", delimiter=",", skiprows=1).T, [t, *y])


def test_a_complex_component_takes_two_columns(tmp_path):
    write_csv(tmp_path / "y.csv", np.array([0.0, 0.5]), np.array([[1 + 2j, 3 - 4j], [5, 6j]]))
    assert (tmp_path / "y.csv").read_text().splitlines() == [
        "t,y0_re,y0_im,y1_re,y1_im",
        "0.0,1.0,2.0,5.0,0.0",
        "0.5,3.0,-4.0,0.0,6.0",
    ]


def test_no_times_leave_the_header(tmp_path):
    write_csv(tmp_path / "y.csv", np.zeros(0), np.zeros((2, 0)))
    assert (tmp_path / "y.csv").read_text() == "t,y0,y1\n"
