"""Two hosts: network namespaces made here, joined by a cable and by nothing else."""

import contextlib
import os
import shutil
import subprocess

import numpy as np
import pytest
from distributed.comm import get_address_host

import hbpc_dask as hb

ADDRESSES = ["10.77.0.1", "10.77.0.2"]


@contextlib.contextmanager
def namespace(*command):
    """The id of a process that holds a namespace open. Both end with its input."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*command, "sh", "-c", "echo; exec cat"], text=True, **pipes) as holder:
        if not holder.stdout.readline():
            pytest.skip(f"network namespaces cannot be made here: {holder.stderr.read().strip()}")
        yield str(holder.pid)


@pytest.fixture
def hosts():
    """For each host, the prefix that runs a command on it."""
    ip = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if not (ip and shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("network namespaces need Linux with ip, unshare and nsenter")
    new_user, same_user = (["--map-root-user"], ["--user", "--preserve-credentials"]) if os.geteuid() else ([], [])

    def enter(pid):
        return ["nsenter", "--target", pid, "--net", *same_user]

    with namespace("unshare", "--net", *new_user) as one, namespace(*enter(one), "unshare", "--net") as two:
        cable = ["link", "add", "name", "eth7", "type", "veth", "peer", "name", "eth7", "netns", two]
        subprocess.run([*enter(one), ip, *cable], check=True)
        for pid, address in zip((one, two), ADDRESSES, strict=True):
            script = f"address add {address}/24 dev eth7\nlink set eth7 up\nlink set lo up\n"
            subprocess.run([*enter(pid), ip, "-batch", "-"], input=script, text=True, check=True)
        yield enter(one), enter(two)


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_workers_on_two_hosts_give_the_serial_answer(hosts, start, serial, lane_run, tmp_path, protocol):
    one, two = ([*host, *(start.tls(tmp_path / "keys") if protocol == "tls" else ())] for host in hosts)
    first = start.node("--workers", 1, "--interface", "eth7", prefix=one)
    address = first.row("scheduler")
    assert address.startswith(f"{protocol}://{ADDRESSES[0]}:")
    assert first.row("dashboard").startswith("http://127.0.0.1:")
    assert ("can run code as you" in first.text) == (protocol == "tcp")

    arguments, output = lane_run
    command = ["hbpc", "run", *arguments, "--scheduler", address]
    second = start.node("--workers", 1, "--join", address, "--", *command, prefix=two)
    assert second.status() == 0, second.text
    solution = hb.Solution.load(output)
    np.testing.assert_allclose(solution.y, serial.y, rtol=1e-11)
    assert list(map(get_address_host, solution.stats.placement)) == [ADDRESSES[0]] * 4 + [ADDRESSES[1]] * 4
    assert solution.stats.recoveries == ()
