import os
import re
import subprocess
import sys

import pytest

SLOW = """
import time
import hbpc_dask as hb

def implicit(t, y):
    time.sleep(0.001)
    return -y

problem = hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 1))
"""


def prose(result):
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split())


def test_long_blocks_get_a_row_for_each_number_of_workers_and_a_comparison(hbpc, folder):
    (folder / "slow.py").write_text(SLOW)
    result = hbpc("plan slow.py --steps 1000 --order 4 --k-max 7 --backend numpy --seconds 0.5")
    rows = re.findall(r"^ +(\d+) +(\w+) .*x .*B .*x .*B$", result.output, re.MULTILINE)
    assert rows == [("1", "fused"), ("2", "lane"), ("4", "lane")]
    assert "More workers will not help" in prose(result)
    assert "--k-max 2 is the least with order 4" in prose(result)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--steps 1000 --backend compiled", "all blocks that can run at once fit"),
        ("--steps 1000 --backend numpy --coupling original", "coupling='original' with k_max=7 has no blocks"),
        ("--steps 1000 --backend numpy --k-max auto", "coupling='original' with k_max=auto has no blocks"),
        ("--steps 1000 --backend numpy --k-max 0", "coupling='star' with k_max=0 has no blocks"),
        ("--steps 1 --backend numpy", "starting them"),
    ],
)
def test_it_says_why_workers_will_not_help(hbpc, flags, reason):
    assert f"Workers will not help: {reason}" in prose(hbpc(f"plan pareschi_russo --seconds 0.2 {flags}"))


def test_a_large_problem_gets_a_forecast_for_a_node(hbpc):
    result = hbpc("plan brusselator --param n=128 --cores 36 --seconds 0.3")
    rows = re.findall(r"^ +(\d+) +(\d+) .* ([\d.]+)x +([\d.]+)x$", result.output, re.MULTILINE)
    assert [row[:2] for row in rows] == [("1", "8"), ("2", "8"), ("4", "8")]
    assert all(float(best) <= float(same) < 36 for _, _, best, same in rows)
    assert "A forecast for a node of 36 cores" in prose(result)


def test_a_guessed_number_of_steps_is_called_a_guess(hbpc):
    assert "which is a guess" in prose(hbpc("plan robertson --rtol 1e-10 --backend numpy --seconds 1e-3"))
    assert "guess" not in prose(hbpc("plan pareschi_russo --rtol 1e-4 --backend numpy --seconds 100"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("van_der_pol --steps 10 --rtol 1e-6", "contradict"),
        ("van_der_pol --seconds 0", "seconds must be"),
        ("van_der_pool", "Did you mean 'van_der_pol'?"),
        ("pole.py --steps 10 --backend numpy", "This run would fail"),
    ],
)
def test_what_cannot_be_forecast_gets_one_message(hbpc, folder, line, message):
    (folder / "pole.py").write_text(
        "import hbpc_dask as hb\nproblem = hb.Problem(explicit=lambda t, y: y**9, y0=[1e9], t_span=(0, 1))"
    )
    result = hbpc(f"plan {line}")
    assert result.exit_code == 1
    assert result.output.startswith("Error: ")
    assert message in result.output


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells how long a thread has waited for a core")
def test_on_a_busy_machine_it_warns_and_forecasts_no_more_than_the_cores_allow(hbpc_process):
    core = min(os.sched_getaffinity(0))
    on_one_core = {"preexec_fn": lambda: os.sched_setaffinity(0, {core})}
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"], **on_one_core) for _ in range(2)]
    try:
        text = hbpc_process("plan brusselator --param n=16 --steps 100000 --seconds 1", **on_one_core).stdout
    finally:
        for other in others:
            other.kill()
            other.wait()
    assert "the timing was disturbed" in text
    assert max(map(float, re.findall(r"([\d.]+)x +[\d.]+ .B$", text, re.MULTILINE))) <= 1
