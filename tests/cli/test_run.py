import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import hbpc_dask as hb
from hbpc_dask import catalog

QUICK = "--steps 20 --backend numpy"


def write_problem(path, implicit="-y", before="", options="y0=1"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        f"import numpy as np, hbpc_dask as hb\n{before}\n"
        f"def implicit(t, y):\n    return {implicit}\n"
        f"problem = hb.Problem(implicit=implicit, t_span=(0, 1), {options})\n",
        encoding="utf-8",
    )


def read_csv(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T


def test_the_version_is_the_packages(hbpc_process):
    assert hbpc_process("--version").stdout == f"hbpc-dask {hb.__version__}\n"


def test_the_help_lists_the_catalog(hbpc):
    text = hbpc("run --help").stdout
    assert all(name in text for name in [*catalog.__all__, "n=64", "Examples"])


def test_the_summary_shows_the_end_value(hbpc):
    result = hbpc("run power_law --steps 1e2 --backend numpy")
    rows = dict(line.split(maxsplit=1) for line in result.stdout.splitlines())
    assert (result.exit_code, result.stderr) == (0, "")
    assert (rows["problem"], rows["steps"]) == ("power_law, 1 unknown", "100")
    assert float(rows["y(0.25)"].strip("[]")) == pytest.approx((1 / 8) ** (2 / 7), abs=1e-10)


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("", None),
        ("--order 6 --k-max 2 --coupling HO --theta 1/2,0.25", hb.HBPC(6, 2, "ho", (0.5, 0.25))),
        ("--k-max 0", hb.HBPC(k_max=0)),
        ("--order 4 --theta tuned", hb.HBPC(4, theta="tuned")),
    ],
)
def test_the_command_solves_what_the_library_does(hbpc, flags, method):
    assert hbpc(f"run pareschi_russo --param eps=0.1 {QUICK} {flags} --output out.npz").exit_code == 0
    expected = hb.solve(catalog.pareschi_russo(0.1), method, n_steps=20, backend="numpy")
    saved = hb.Solution.load("out.npz")
    assert_array_equal(saved.y, expected.y)
    assert_array_equal(saved.levels, expected.levels)


@pytest.mark.parametrize("flags", ["--rtol 1e-9 --atol [1e-12]", "--rtol 1e-9 --k-max auto"])
def test_a_tolerance_sets_the_error(hbpc, flags):
    assert hbpc(f"run power_law {flags} --backend numpy --outputs 7 --output out.csv").exit_code == 0
    t, y = read_csv("out.csv")
    assert_allclose(t, np.arange(1, 8) / 28)
    assert_allclose(y, (1 - 3.5 * t) ** (2 / 7), rtol=1e-8)


@pytest.mark.parametrize(
    ("flag", "times"),
    [("", np.linspace(0, 1, 21)), ("--outputs 4", [0.25, 0.5, 0.75, 1]), ("--outputs 1", [1])],
)
def test_a_table_holds_the_times_that_were_asked_for(hbpc, folder, flag, times):
    write_problem(folder / "spin.py", "1j * y", options="y0=1 + 0j")
    assert hbpc(f"run spin.py {QUICK} {flag} --output 'my result.CSV'").exit_code == 0
    assert_allclose(read_csv("my result.CSV"), [times, np.cos(times), np.sin(times)], atol=1e-10)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bruselator", "Did you mean 'brusselator'"),
        ("brusselator --param N=8", "Did you mean 'n'"),
        ("brusselator --param n=8.5", "n must be an integer"),
        ("power_law --coupling stra", "Did you mean 'star'"),
        ("power_law --grain lanes", "Did you mean 'lane'"),
        ("power_law --kmax 3", "--k-max"),
        ("power_law --k-max many", "'auto' is allowed"),
        ("power_law --order 7", "order must be even"),
        ("power_law --theta 1", "two numbers"),
        ("power_law --steps 0", "--steps"),
        ("power_law --steps 2.5", "whole number"),
        ("power_law --steps 1.000", "ambiguous"),
        ("power_law --rtol 0,001", "ambiguous"),
        ("power_law --steps 5 --rtol 1e-6", "--steps and --rtol contradict"),
        ("power_law --dt 0.1 --max-step 0.1", "--dt and --max-step contradict"),
        ("power_law --steps 5 --dt 0.1", "--steps and --dt contradict"),
        ("power_law --breakpoints 0.1,soon", "not a number"),
        ("power_law --breakpoints 0,1;0,2", "ambiguous"),
        ("power_law --workers 2 --scheduler tcp://127.0.0.1:1", "--workers and --scheduler contradict"),
        ("power_law --output out.txt", ".npz or .csv"),
        ("power_law --output a.npz --checkpoint ./a.npz", "different files"),
        ("power_law --outputs 1e12", "--outputs must be at most"),
    ],
)
def test_bad_input_gets_one_plain_message(hbpc, line, message):
    result = hbpc(f"run {line}")
    assert result.exit_code != 0
    assert message in result.stderr.splitlines()[-1]
    assert (result.stderr.count("Error"), result.stdout, os.listdir()) == (1, "", [])


def test_an_unwritable_output_is_found_before_any_work(hbpc, folder):
    write_problem(folder / "model.py", before="print('started')")
    result = hbpc(f"run model.py {QUICK} --output missing/out.npz")
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr == "Error: --output cannot be written to 'missing/out.npz': its folder does not exist\n"


def test_a_refused_problem_is_placed_in_its_file(hbpc, folder):
    write_problem(folder / "model.py", options="y0=np.nan")
    result = hbpc(f"run model.py {QUICK}")
    assert result.exit_code == 1
    assert result.stderr == f"Error: {folder / 'model.py'}, line 5: y0 must be finite, but y0[0] is nan\n"


def test_a_result_of_the_wrong_shape_gets_a_plain_message(hbpc, folder):
    write_problem(folder / "model.py", "[1, 2, 3]", options="y0=[1, 2]")
    result = hbpc(f"run model.py {QUICK}")
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: implicit")
    assert result.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        ({"before": "float('one')"}, ["line 2", "float('one')", "ValueError: could not convert"]),
        ({"before": "x = = 1"}, ["line 2", "x = = 1", "SyntaxError"]),
        ({"before": "open('missing.txt')"}, ["line 2", "FileNotFoundError"]),
        ({"implicit": "-y if t < 0.5 else float('one')"}, ["line 4, in implicit", "ValueError"]),
        ({"implicit": "-y if t < 0.5 else sys.exit()", "before": "import sys"}, ["line 4", "SystemExit"]),
    ],
)
def test_a_fault_in_the_users_code_shows_its_traceback(hbpc, folder, fault, shown):
    write_problem(folder / "model.py", **fault)
    result = hbpc(f"run model.py {QUICK}")
    assert result.exit_code == 1
    assert all(text in result.stderr for text in shown), result.stderr
    assert result.stderr.count('File "') == 1


@pytest.mark.parametrize("grain", ["block", "lane"])
def test_a_fault_on_a_worker_shows_its_traceback(hbpc, folder, client, grain):
    write_problem(folder / "model.py", "-y if t < 0.5 else float('one')")
    result = hbpc(f"run model.py {QUICK} --scheduler {client.scheduler.address} --grain {grain}")
    assert result.exit_code == 1
    assert "line 4, in implicit" in result.stderr
    assert "ValueError: could not convert" in result.stderr


def test_a_failed_run_keeps_its_finished_steps(hbpc, folder):
    write_problem(folder / "model.py", "-y if t < 0.52 else y * np.nan")
    result = hbpc(f"run model.py {QUICK} --output out.csv")
    assert result.exit_code == 1
    assert "Traceback" not in result.stderr
    assert "11 times, to out.csv" in result.stderr
    times = np.linspace(0, 0.5, 11)
    assert_allclose(read_csv("out.csv"), [times, np.exp(-times)], atol=1e-10)


def test_a_name_stays_text(hbpc_process, folder):
    write_problem(folder / "model.py", options=r"y0=1, name='[red]é\x1b[2J\nsteps'")
    done = hbpc_process(f"run model.py {QUICK}", env=os.environ | {"PYTHONIOENCODING": "koi8-r"})
    assert done.stdout.splitlines()[0].endswith(r"[red]\xe9\x1b[2J\nsteps, 1 unknown")


def test_neighbours_reach_the_workers_of_a_scheduler(hbpc, folder, client):
    write_problem(folder / "model.py", "rates.rate() * y", before="import rates")
    (folder / "rates.py").write_text("def rate(): return -2")
    result = hbpc(f"run model.py {QUICK} --scheduler {client.scheduler.address} --grain lane --output out.csv")
    assert "2 workers" in result.stdout, result.stderr
    t, y = read_csv("out.csv")
    assert_allclose(y, np.exp(-2 * t), atol=1e-9)


def test_files_named_like_libraries_run_on_embedded_workers(hbpc_process, folder):
    home = folder / "mes modèles"
    write_problem(home / "queue.py", "rate() * y", before="def rate():\n import rates\n return rates.RATE")
    (home / "rates.py").write_text("RATE = -2")
    (home / "distributed.py").write_text("raise RuntimeError('not the library')")
    done = hbpc_process(f"run queue.py {QUICK} --workers 2 --grain lane --output out.csv", cwd=home)
    assert "2 workers" in done.stdout, done.stderr
    t, y = read_csv(home / "out.csv")
    assert_allclose(y, np.exp(-2 * t), atol=1e-9)


def test_ctrl_c_stops_the_command_without_a_traceback(folder):
    write_problem(folder / "model.py", "(t > 0.001 and pathlib.Path('running').touch()) or -y", "import pathlib")
    command = [sys.executable, "-m", "hbpc_dask", "run", "model.py", "--steps", "1e5", "--backend", "numpy"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs, which tests may be, ignore the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while process.poll() is None and not os.path.exists("running"):
                time.sleep(0.02)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1].strip().startswith("Interrupted.\nThe run stopped at t=")
        finally:
            process.kill()
    assert process.returncode == 130


@pytest.mark.parametrize("times", ["0.01,1/7", "'[0.01, 1/7]'", "'0.01 1/7'", "1/7 --breakpoints 1e-2"])
@pytest.mark.parametrize("steps", ["--dt 0.02", "--max-step 0.02"])
def test_breakpoints_and_step_sizes(hbpc, steps, times):
    assert hbpc(f"run power_law {steps} --breakpoints {times} --output run.npz").exit_code == 0
    t = hb.Solution.load("run.npz").t
    assert {0.01, 1 / 7} < set(t) and 0.015 < np.diff(t).max() <= 0.02 + 1e-15


def test_fields_are_summarised_by_name_streamed_and_drawn(hbpc, folder):
    done = hbpc("run gray_scott --param n=8 --param end=40 --outputs 4 --output run.zarr --plot run.png")
    data = xarray.open_zarr("run.zarr", chunks=None)
    assert data.t.values.tolist() == [10, 20, 30, 40] and '"n": 8' in data.parameters and "4 times" in done.stdout
    for name in "uv":
        line = next(line for line in done.stdout.splitlines() if line.startswith(f"{name}(40)"))
        assert float(line.split()[-1]) == pytest.approx(float(data[name][-1].mean()))
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")
    assert "--plot must end in" in hbpc("run gray_scott --plot run.txt").stderr


def test_a_files_parameters_are_in_its_help_and_its_names_stay_text(hbpc, folder):
    (folder / "model.py").write_text(
        "import hbpc_dask as hb\n"
        "def problem(rate=2.5):\n"
        "    return hb.Problem(implicit=lambda t, y: -rate * y, y0=[1, 2], t_span=(0, 1), names=['=1+1', 'a,b'])"
    )
    assert "--param rate=2.5" in hbpc("run model.py --help").stdout
    hbpc("run model.py --output run.csv")
    assert (folder / "run.csv").read_text().startswith('t,\'=1+1,"a,b"\n')
    hbpc("sweep model.py --vary rate=1,2 --output sweep.nc --plot sweep.svg")
    assert xarray.load_dataset("sweep.nc")["a,b"].values[:, 0] == pytest.approx(2 * np.exp([-1, -2]), rel=1e-5)
    assert (folder / "sweep.svg").exists()


def test_steady_keeps_the_state_at_rest(hbpc, folder):
    (folder / "tank.py").write_text(
        "import hbpc_dask as hb\n"
        "filling = lambda t, y: [y[1], 6 - 2 * y[0] - y[1]]\n"
        "problem = hb.Problem(implicit=filling, mass=[50, 0], y0=[0, 0], t_span=(0, 1))"
    )
    result = hbpc("run tank.py --steady --output rest.csv --plot rest.png")
    assert result.exit_code == 0 and "a DAE of index 1" in result.output and "y(inf)" in result.output
    np.testing.assert_allclose(np.loadtxt("rest.csv", delimiter=",", skiprows=1), [np.inf, 3, 0], atol=1e-7)
    assert "--steps has no use" in hbpc("run tank.py --steady --steps 5").output
    oscillating = hbpc("run van_der_pol --steady")
    assert oscillating.exit_code == 1 and "oscillates" in oscillating.output
