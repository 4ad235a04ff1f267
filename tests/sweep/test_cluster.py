"""A real Dask cluster, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import assert_identical

import jaxscan as js
from jaxscan.store import writer
from jaxscan.sweep import cluster

MAP = js.models.lotka_volterra_map
AXES = dict.fromkeys("ad", np.linspace(2.5, 3.9, 96))
TIMES = {"duration": 100_000, "max_duration": 100_000}
CALLER = """
import sys, numpy as np, jaxscan as js
from distributed import Client
axes, times = dict.fromkeys("ad", np.linspace(2.5, 3.9, 96)), {"duration": 100_000, "max_duration": 100_000}
js.scan(js.models.lotka_volterra_map, axes, **times, store=sys.argv[2], client=Client(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def client():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def local():
    return js.scan(MAP, AXES, **TIMES)


def test_a_model_defined_on_the_spot_reaches_the_workers(client):
    gain = np.array([1.0, 0.9])
    model = js.flow(state={"x": 1.0, "v": 0.0}, params={"mu": 1.0})(
        lambda t, u, p: gain * jnp.array([u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0]])
    )
    scan = {
        "axes": {"mu": np.linspace(-1, 3, 600)},
        "averages": {"energy": lambda u, p: u @ u},
        "initial": [{}, {"x": 0.1}],
    }
    assert_identical(js.scan(model, **scan, client=client), js.scan(model, **scan))


def test_a_killed_caller_resumes(client, local, tmp_path):
    caller = subprocess.Popen([sys.executable, "-c", CALLER, client.scheduler.address, tmp_path])
    while not list(tmp_path.glob("regime/c/*/[0-9]")):
        assert caller.poll() is None
        time.sleep(0.005)
    caller.kill()
    assert caller.wait() != 0
    assert_identical(js.scan(MAP, AXES, **TIMES, store=tmp_path, client=client), local)


def test_a_killed_worker_loses_nothing(client, local, tmp_path, monkeypatch):
    victims, write = list(client.run(os.getpid).values())[:1], writer.Writer.write

    def killing(self, tile, values):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)
        write(self, tile, values)

    monkeypatch.setattr(writer.Writer, "write", killing)
    assert_identical(js.scan(MAP, AXES, **TIMES, store=tmp_path, client=client), local)
    assert not victims


def test_a_worker_with_another_version_is_named(client, monkeypatch):
    guarded = cluster._guarded
    monkeypatch.setattr(cluster, "_guarded", lambda version: guarded("99.0"))
    with pytest.raises(js.JaxscanError, match=r"A worker has jaxscan .*, and this process has 99\.0"):
        js.scan(MAP, client=client)


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(js.JaxscanError, match="Can't reach a Dask scheduler"), cluster.connect(address):
            pass


def test_an_address_is_not_a_client():
    with pytest.raises(js.JaxscanError, match=r"must be an open dask\.distributed\.Client"):
        js.scan(MAP, client="scheduler")
