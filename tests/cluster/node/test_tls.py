import concurrent.futures
import contextlib
import os
import socket
import ssl
import stat
import time

import numpy as np
from distributed import Client, Security

import hbpc_dask as hb
from hbpc_dask import catalog


def held_back(gate):
    """The catalog's van_der_pol, which workers do not compute until the file `gate` exists."""
    problem, driver = catalog.van_der_pol(), os.getpid()

    def explicit(t, y):
        while os.getpid() != driver and not gate.exists():
            time.sleep(0.01)
        return problem.explicit(t, y, *problem.args)

    def implicit(t, y):
        return problem.implicit(t, y, *problem.args)

    return hb.Problem(implicit=implicit, explicit=explicit, y0=problem.y0, t_span=problem.t_span)


def greeting(place, context=None):
    """What a listener says to a newcomer. Dask's listeners greet whomever they accept."""
    with socket.create_connection(place, timeout=30) as connection, contextlib.suppress(ssl.SSLError, ConnectionError):
        if context:
            with context.wrap_socket(connection) as encrypted:
                return encrypted.recv(4096)
        connection.sendall(bytes(16))
        answer = connection.recv(4096)
        return b"" if answer.startswith(b"\x15\x03") else answer  # That is TLS's own way to say no.
    return b""


def test_a_tls_cluster_gives_the_serial_answer_and_its_lanes_accept_only_members(start, serial, tmp_path):
    keys, gate = tmp_path / "my keys", tmp_path / "gate"
    node = start.node("--workers", 2, prefix=start.tls(keys))
    address, before = node.row("scheduler"), node.listening()
    assert stat.S_IMODE((keys / "key.pem").stat().st_mode) == 0o600
    cert, key = str(keys / "cert.pem"), str(keys / "key.pem")
    security = Security(tls_ca_file=cert, tls_client_cert=cert, tls_client_key=key, require_encryption=True)
    member, stranger = security.get_connection_args("client")["ssl_context"], ssl.create_default_context(cafile=cert)
    stranger.check_hostname = False

    with (
        Client(address, security=security, set_as_default=False) as client,
        concurrent.futures.ThreadPoolExecutor() as pool,
    ):
        run = pool.submit(hb.solve, held_back(gate), n_steps=40, client=client, grain="lane", backend="numpy")
        try:
            start.eventually(lambda: len(node.listening() - before) >= 2 or run.done())
            lanes = node.listening() - before
            assert {host for host, _ in lanes} == {"127.0.0.1"}
            for lane in lanes:
                assert greeting(lane) == b""
                assert greeting(lane, stranger) == b""
                assert greeting(lane, member) != b""
        finally:
            gate.touch()
        solution = run.result(120)

    np.testing.assert_allclose(solution.y, serial.y, rtol=1e-11)
    assert [worker[:6] for worker in set(solution.stats.placement)] == ["tls://"] * 2
    assert solution.stats.recoveries == ()


def test_embedded_workers_follow_the_shells_tls_settings(start, serial, lane_run, tmp_path):
    arguments, output = lane_run
    run = start(*start.tls(tmp_path / "keys"), "hbpc", "run", *arguments, "--workers", 2)
    assert run.status() == 0, run.text
    solution = hb.Solution.load(output)
    np.testing.assert_allclose(solution.y, serial.y, rtol=1e-11)
    assert [worker[:6] for worker in set(solution.stats.placement)] == ["tls://"] * 2


def test_the_installed_commands_set_up_tls_by_themselves(start, serial, lane_run, tmp_path):
    (arguments, output), keys = lane_run, tmp_path / "it's $(mine)"
    node = start("hbpc", "node", "--workers", 1, "--port", 0, "--dashboard", 0, "--tls", keys)
    address = node.row("scheduler")
    assert address.startswith("tls://")
    assert stat.S_IMODE((keys / "key.pem").stat().st_mode) == 0o600
    shell = "bash", "-c", 'eval "$(hbpc tls "$1")" && shift && exec "$@"', "bash", keys
    assert start(*shell, "hbpc", "run", *arguments, "--scheduler", address).status() == 0
    np.testing.assert_allclose(hb.Solution.load(output).y, serial.y, rtol=1e-11)

    listings = [start(*prefix, "bash", "-c", "env | grep ^DASK_ | sort") for prefix in (shell, start.tls(keys))]
    assert [listing.status() for listing in listings] == [0, 0]
    assert listings[0].text == listings[1].text
