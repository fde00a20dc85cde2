"""What the command keeps and says when a run stops early, and how it names its options."""

import numpy as np
import pytest

import hbpc_dask as hb
from hbpc_dask.api.arguments import request
from hbpc_dask.cli.messages import with_options

STOPS = """
import os, signal
import hbpc_dask as hb

def implicit(t, y):
    if 0.55 < t.real < 0.6 and os.path.exists("broken"):
        {action}
    return -y

problem = hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 1))
"""


@pytest.mark.parametrize(
    ("action", "status", "said"),
    [("raise KeyError('rate')", 1, 'stops.py", line 7'), ("os.kill(os.getpid(), signal.SIGINT)", 130, "Interrupted.")],
)
def test_the_finished_steps_are_written_and_the_way_to_resume_is_told(hbpc_process, folder, action, status, said):
    slow = "import time; time.sleep(0.002); return -y"  # Steps are handed in five times a second.
    (folder / "stops.py").write_text(STOPS.format(action=action).replace("return -y", slow))
    (folder / "broken").touch()
    line = "run stops.py --steps 20 --order 4 --backend numpy --output part.npz --checkpoint run.hbpc"
    stopped, part = hbpc_process(line), hb.Solution.load(folder / "part.npz")
    assert stopped.returncode == status
    assert 0 < part.t[-1] <= 0.55 + 1e-12
    np.testing.assert_allclose(part.y[0], np.exp(-part.t), rtol=1e-6)
    for words in (said, f"The run stopped at t={part.t[-1]:.15g}", "The same command resumes"):
        assert words in stopped.stderr
    (folder / "broken").unlink()
    assert "resumed from step" in hbpc_process(line).stdout


def test_a_run_without_a_finished_step_leaves_an_earlier_output_alone(hbpc, folder):
    (folder / "stops.py").write_text(STOPS.format(action="raise KeyError").replace("< 0.6", "< 0.9"))
    (folder / "broken").touch()
    (folder / "old.csv").write_text("earlier work")
    result = hbpc("run stops.py --steps 1 --backend numpy --output old.csv --checkpoint run.hbpc")
    assert result.exit_code == 1
    assert "old.csv was not written" in result.output and "starts it anew" in result.output
    assert (folder / "old.csv").read_text() == "earlier work"


def test_a_checkpoint_alone_keeps_only_the_end_of_a_run_that_would_not_fit(hbpc, monkeypatch):
    line = "run van_der_pol --steps 800000 --order 4 --k-max 1 --backend compiled"
    with monkeypatch.context() as patch:
        patch.setattr(request, "output_limit", lambda: 1 << 24)
        refusal = hbpc(f"{line} --output all.npz").output
        assert "--outputs" in refusal and "t_eval" not in refusal
        assert hbpc(f"{line} --checkpoint run.hbpc").exit_code == 0
    assert "resumed from step 800,000" in hbpc(f"{line} --checkpoint run.hbpc").output  # On a larger machine


def test_a_checkpoint_alone_keeps_the_steps_for_a_later_output(hbpc, folder):
    hbpc("run van_der_pol --steps 50 --checkpoint run.hbpc")
    assert "51 times" in hbpc("run van_der_pol --steps 50 --checkpoint run.hbpc --output all.npz").output


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--k-max 0", "with --k-max 0 or --coupling lo. Give --steps or --dt instead of --rtol."),
        ("--steps 1e13", "--steps asks for more"),
        ("--rtol 1e6", "Warning: --rtol 1e+06 allows errors as large as the solution"),
        ("--max-step 1e-20", "--max-step 1e-20 asks"),
    ],
)
def test_messages_name_the_commands_options(hbpc, flags, said):
    assert said in hbpc(f"run power_law --backend numpy {flags}").output


@pytest.mark.parametrize("text", ["checkpoint 'my dt run' is in use", "/data/rtol/x", "dt.py", "in this order", "--dt"])
def test_the_users_own_text_stays(text):
    assert with_options(text) == text
