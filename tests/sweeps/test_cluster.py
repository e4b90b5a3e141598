import collections
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace

import dask
import jax.numpy as jnp
import pandas as pd
import psutil
import pytest
from distributed import Client

from jaxhiv import InputError, sensitivity, sweep
from tests.sweeps.toys import VARY, after, require_every_draw_once, wave

pytestmark = pytest.mark.slow

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers, started as a user starts them."""
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        file = tmp_path / "scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", file)
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", tmp_path]
        workers = [start("worker", address, *options) for _ in range(2)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield SimpleNamespace(address=address, scheduler=scheduler, workers=workers)


def standalone_wave(log):
    """`wave` in a form that is sent whole, and that notes each process that traces it."""

    def function(x, y):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return {"height": y * jnp.sin(x)}

    return function


def test_a_cluster_survives_a_lost_worker_and_a_sweep_survives_a_lost_cluster(cluster, tmp_path):
    log, out = tmp_path / "traces", tmp_path / "out"
    function = standalone_wave(log)
    options = {"vary": VARY, "chunk": 100, "scheduler": cluster.address}
    with after(2000, cluster.workers[0].kill):
        result = sweep(function, draws=6050, out=out, **options)
    assert cluster.workers[0].wait() != 0
    assert result.device == "Dask cluster"
    expected = sweep(wave, vary=VARY, draws=20_000).draws
    require_every_draw_once(out, expected[:6050])
    traces = collections.Counter(map(int, log.read_text().split()))
    assert traces[cluster.workers[1].pid] == 1
    assert traces[cluster.workers[0].pid] <= 1

    pd.testing.assert_frame_equal(
        sensitivity(function, draws=128, **options).tables["indices"],
        sensitivity(function, draws=128, vary=VARY).tables["indices"],
        rtol=1e-10,
    )

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        after(7000, cluster.scheduler.kill),
        pytest.raises(InputError, match=r"scheduler was lost.*resumes"),
    ):
        sweep(function, draws=20_000, out=out, **options)
    assert 6950 <= sweep(wave, vary=VARY, draws=20_000, out=out).details["resumed_draws"] < 20_000
    require_every_draw_once(out, expected)


def test_local_workers_listen_on_loopback_alone_and_end_with_the_sweep(tmp_path):
    hosts, listeners = set(), set()

    def look():
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            for found in process.net_connections():
                if found.status == psutil.CONN_LISTEN:
                    hosts.add(found.laddr.ip)
                    listeners.add(process)

    options = {"vary": VARY, "draws": 1000, "design": "sobol"}
    with after(500, look):
        sweep(standalone_wave(tmp_path / "traces"), workers=2, chunk=64, out=tmp_path, **options)
    require_every_draw_once(tmp_path, sweep(wave, **options).draws)
    assert hosts == {"127.0.0.1"}
    workers = listeners - {psutil.Process()}
    assert len(workers) == 2
    assert not psutil.wait_procs(workers, timeout=10)[1]


def test_an_absent_scheduler_is_named():
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Could not join the scheduler at '{address}'"):
            sweep(wave, vary=VARY, draws=10, scheduler=address)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'jaxhiv\[cluster\]'"):
        sweep(wave, vary=VARY, draws=10, workers=2)
