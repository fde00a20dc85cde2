import csv
import re

import numpy as np
import pytest
import xarray

import hbpc_dask as hb

MODEL = """
import hbpc_dask as hb

def problem(rate=1.0, start=1.0, label="plain"):
    if rate < 0:
        raise ValueError("rate must be positive")
    return hb.Problem(implicit=lambda t, y: -rate * y, y0=[start], t_span=(0, 1))
"""


@pytest.fixture(autouse=True)
def model(folder):
    (folder / "model.py").write_text(MODEL)


def check(rates, starts):
    ensemble = hb.Ensemble.load("out.npz")
    np.testing.assert_allclose([ensemble.parameters["rate"], ensemble.parameters["start"]], [rates, starts], 1e-14)
    np.testing.assert_allclose(ensemble.y[:, 0, -1], np.multiply(starts, np.exp(np.negative(rates))), rtol=1e-5)


@pytest.mark.parametrize(
    ("values", "rates"), [("1,2.5", [1, 2.5]), ("0:1:3", [0, 0.5, 1]), ("0.01:1:3:log", [0.01, 0.1, 1])]
)
def test_lists_and_ranges_make_a_grid(hbpc, values, rates):
    result = hbpc(f"sweep model.py --vary rate={values} --vary start=1,3 --output out.npz")
    assert result.exit_code == 0 and f"{2 * len(rates)} over rate, start; 0 failed" in result.stdout
    check(np.repeat(rates, 2), [1, 3] * len(rates))


@pytest.mark.parametrize(
    "content",
    [
        b"rate,start\n0.5,2\n1.25,1000\n",
        b"\xef\xbb\xbfrate;start\r\n0,5;2\r\n\r\n1,25;1.000,0\r\n;\r\n",
        "Runs of May, second try\n\nRate\tstart\n0,5\t2\n1,25\t1e3".encode("utf-16"),
        b'sep=,\r"rate","start"\r"0,5","2"\r"1,25","1000"\r',
        b",rate,start\n0,0.5,2\n1,1.25,1000\n",
        b"# rate start\n0.5 2\n1.25 1000\n",
        b"# a comment\nrate  start\n0.5   2\n1.25  1000\n",
    ],
)
def test_tables_as_people_save_them(hbpc, folder, content):
    (folder / "table.csv").write_bytes(content)
    assert hbpc("sweep model.py --table table.csv --output out.npz").exit_code == 0
    check([0.5, 1.25], [2, 1000])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("rate;start\n1,000;2\n", "ambiguous"),
        ("rate;start\n0,5;2.5\n", "both decimal points"),
        ("rate,start\n0,5,2\n", "line 2 has 3 values"),
        ("rate,strat\n1,2\n", "Did you mean 'start'"),
        ("rate,start\n1,two\n", "line 2, start"),
        ("rate,start\n", "no row"),
        ("rate,start\n1,2\n#N/A,3\n", "line 3, rate: #N/A"),
        ("rate,start\n2024-11-15,2\n", "date"),
        ("rate,start\n1,(3.75)\n", "may be negative"),
        ("rate,start\n,2\n", "line 2 has no value for rate"),
        ("1,2\n", "no line names"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(hbpc, folder, content, words):
    (folder / "table.csv").write_text(content)
    result = hbpc("sweep model.py --table table.csv")
    assert result.exit_code == 1 and words in result.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "needs --vary"),
        ("--vary rate=0:1", "no range"),
        ("--vary rate=0:1:5:log", "not be zero"),
        ("--vary rat=1,2", "Did you mean 'rate'"),
        ("--vary rate=1,2 --param rate=3", "more than one"),
        ("--vary rate=0:1:10000 --vary start=0:1:10000", "at most 10,000,000"),
    ],
)
def test_bad_flags_name_the_cause(hbpc, flags, words):
    result = hbpc(f"sweep model.py {flags}")
    assert result.exit_code == 1 and words in result.stderr


def test_text_in_a_table_stays_as_it_is(hbpc, folder):
    (folder / "table.csv").write_text("rate;label\n0,5;1,5\n")
    assert hbpc("sweep model.py --table table.csv --output out.npz").exit_code == 0
    assert hb.Ensemble.load("out.npz").parameters["label"].tolist() == ["1,5"]


def test_the_table_of_results_has_parameters_and_messages_as_text(hbpc):
    result = hbpc("sweep model.py --vary rate=1,-1 --vary label==1+1 --outputs 2 --output out.csv")
    with open("out.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["member"], row["rate"], row["t"]) for row in rows[1:3]] == [("0", "1.0", "1.0"), ("1", "-1.0", "0.5")]
    assert float(rows[1]["y0"]) == pytest.approx(np.exp(-1)) and rows[0]["label"] == "'=1+1"
    assert "rate must be positive" in rows[3]["message"] and "1 of 2 members failed" in result.stderr


DOSES = """
import hbpc_dask as hb

def low(t, y):
    return y[0] - 0.5

low.direction = -1

def problem(rate=1.0, late=0.0):
    resets = [hb.Reset(to=lambda t, y: 0 * y + 1, at=[1 + late])]
    return hb.Problem(implicit=lambda t, y: -rate * y, y0=[1], t_span=(0, 2), resets=resets)
"""


def test_a_sweep_writes_the_times_of_events_and_resets(hbpc, folder):
    (folder / "doses.py").write_text(DOSES)
    line, half = "sweep doses.py --vary rate=0.1,1 --vary late=0,0.5 --event low --rtol 1e-9 --output", np.log(2)
    expected = [[np.nan, np.nan, 1], [np.nan, np.nan, 1.5], [half, 1 + half, 1], [half, np.nan, 1.5]]
    for name in ("out.csv", "out.npz", "out.nc"):
        result = hbpc(f"{line} {name}")
        assert result.exit_code == 0 and "event 0    in 2 members, up to 2 times" in result.stdout
        assert "side by side" in result.stdout
    with open("out.csv") as file:
        columns = ("t_event_0[0]", "t_event_0[1]", "t_reset_0[0]")
        table = [[float(row[name] or "nan") for name in columns] for row in csv.DictReader(file)]
    ensemble, data = hb.Ensemble.load("out.npz"), xarray.load_dataset("out.nc")
    for found in (table, np.hstack(ensemble.t_events + ensemble.t_resets), np.hstack([data.t_event_0, data.t_reset_0])):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    np.testing.assert_allclose(data.y_event_0[2], 0.5)


def test_a_run_takes_events_too_and_a_wrong_name_is_refused(hbpc, folder):
    (folder / "doses.py").write_text(DOSES)
    result = hbpc("run doses.py --event low")
    assert "event 0    2 times, from t=0.6931" in result.stdout and "reset 0    at t=1\n" in result.stdout
    (folder / "stops.py").write_text(DOSES + "low.terminal = True")
    assert re.search(r"y\(0\.693147\) +\[0\.(5|49999)", hbpc("run stops.py --event low").stdout)
    assert "1 ended at an event" in hbpc("sweep stops.py --vary rate=0.1,1 --event low").stdout
    assert "Did you mean 'low'" in hbpc("sweep doses.py --vary rate=1,2 --event lwo").stderr
    assert "from the catalog" in hbpc("run van_der_pol --event low").stderr


def test_a_sweep_in_which_all_fail_says_why_it_has_no_plot(hbpc, folder):
    (folder / "model.py").write_text(MODEL.replace("-rate * y", "rate * y**2"))
    result = hbpc("sweep model.py --vary rate=2,3 --plot none.png")
    assert result.exit_code == 1 and "none, since every member failed" in result.stdout
    assert not (folder / "none.png").exists()
