"""Workers behind a forwarded port, as in containers."""

import contextlib
import socket
import sys
import threading

import numpy as np
from distributed import Client, LocalCluster

import hbpc_dask as hb
from hbpc_dask import catalog


def forward(listener, port, openings):
    def copy(source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                openings.append(b"hbpc-lane-" in data[:200])
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    with contextlib.suppress(OSError):
        while True:
            ends = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
            for pair in (ends, ends[::-1]):
                pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=copy, args=pair, daemon=True).start()


def test_lanes_reach_each_other_through_the_contact_address(start, serial):
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    cluster = start.enter_context(LocalCluster(n_workers=0, **local))
    client, openings = start.enter_context(Client(cluster, set_as_default=False)), [[], []]
    for seen in openings:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        outside = start.enter_context(socket.create_server(("127.0.0.1", 0)))
        threading.Thread(target=forward, args=(outside, port, seen), daemon=True).start()
        flags = ["--no-nanny", "--nthreads", 1, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        flags += ["--listen-address", f"tcp://127.0.0.1:{port}"]
        flags += ["--contact-address", f"tcp://127.0.0.1:{outside.getsockname()[1]}"]
        start(sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *flags)
    start.eventually(lambda: len(client.nthreads()) == 2)
    solution = hb.solve(catalog.van_der_pol(), n_steps=40, client=client, grain="lane", backend="numpy")
    np.testing.assert_allclose(solution.y, serial.y, rtol=1e-11)
    assert solution.stats.recoveries == ()
    assert list(map(any, openings)) == [True, True]
