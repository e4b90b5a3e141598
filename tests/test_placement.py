"""Where work runs, with the second CPU device standing in for a GPU."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv import programs, runtime
from jaxhiv.cli.app import app
from jaxhiv.numerics.compiler import batches
from jaxhiv.numerics.compiler.sharding import map_in_batches, map_sharded
from jaxhiv.programs import placement

CPU, GPU = jax.devices("cpu")
VARY = {"x": {"distribution": "uniform", "low": 0, "high": 1}}


class Machine:
    """Records every batch, and has a clock on which each item takes a set time."""

    def __init__(self, mapped):
        self.mapped, self.calls, self.now = mapped, [], 0.0
        self.seconds_an_item, self.most_lanes = {CPU: 0.0, GPU: 0.0}, np.inf

    def perf_counter(self):
        return self.now

    def run(self, function, shared, items, chunk, gpu):
        if min(chunk, len(items)) > self.most_lanes:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        results = self.mapped(function, shared, items, chunk, gpu)
        (device,) = results.devices()
        self.calls.append((device, len(items)))
        self.now += len(items) * self.seconds_an_item[device]
        return results

    @property
    def devices(self):
        return [device for device, _ in self.calls]


@pytest.fixture
def machine(monkeypatch):
    machine = Machine(batches.mapped)
    monkeypatch.setattr(batches, "mapped", machine.run)
    monkeypatch.setattr(placement, "time", machine)
    monkeypatch.setattr(placement, "cpus", lambda: [CPU])
    monkeypatch.setattr(placement, "gpus", lambda: [GPU])
    monkeypatch.setattr(placement, "_choice", "auto")
    monkeypatch.setattr(placement, "_gpu_was_used", False)
    monkeypatch.setattr(runtime, "_commands_device", None)
    return machine


def scaled(factor, item):
    return factor * item


def squared(x):
    return x * x


def tripled(count, batch=100):
    items = np.arange(float(count))
    factor = jax.device_put(3.0, CPU)
    np.testing.assert_array_equal(
        map_in_batches(scaled, factor, items, batch=batch, chunk=8), 3 * items
    )


def test_a_long_job_of_many_items_moves_to_the_gpu_in_wide_batches(machine):
    machine.seconds_an_item[CPU] = 0.01
    tripled(16_200)
    assert machine.calls == [(CPU, 100), (CPU, 100), (GPU, 8000), (GPU, 8000)]
    assert [runtime.device_description() for _ in "ab"] == ["1 x cpu and 1 x cpu", "1 x cpu"]


@pytest.mark.parametrize(
    ("count", "seconds"), [(5000, 1e-3), (1000, 10.0)], ids=["brief", "narrow"]
)
def test_brief_or_narrow_work_stays_on_the_cpu(machine, count, seconds):
    machine.seconds_an_item[CPU] = seconds
    tripled(count, batch=10)
    assert set(machine.devices) == {CPU}
    assert runtime.device_description() == "1 x cpu"


def test_a_job_leaves_a_gpu_that_is_slower(machine):
    machine.seconds_an_item = {CPU: 0.01, GPU: 0.02}
    tripled(24_200)
    assert machine.devices[:5] == [CPU, CPU, GPU, GPU, CPU]
    assert machine.devices.count(GPU) == 2


def test_one_call_of_many_items_may_move_too(machine):
    machine.seconds_an_item[CPU] = 1.0
    items = np.arange(8000.0)
    np.testing.assert_array_equal(map_sharded(scaled, 2.0, items, chunk=8), 2 * items)
    assert machine.calls == [(CPU, 1000), (CPU, 1000), (GPU, 6000)]


def test_a_batch_narrows_until_it_fits_the_gpus_memory(machine):
    jaxhiv.configure(device="gpu")
    machine.most_lanes = 100
    tripled(1000)
    assert machine.calls == [(GPU, 1000)]


@pytest.mark.parametrize(("choice", "device"), [("cpu", CPU), ("gpu", GPU)])
def test_a_choice_overrides_the_pace(machine, choice, device):
    jaxhiv.configure(device=choice)
    machine.seconds_an_item = {device: 1.0, ({CPU, GPU} - {device}).pop(): 0.0}
    tripled(20_000, batch=1000)
    assert set(machine.devices) == {device}


def test_a_sweep_gives_the_same_rows_wherever_it_runs_and_says_where(machine):
    options = {"vary": VARY, "draws": 200_000}
    at_home = jaxhiv.sweep(squared, **options)
    assert (set(machine.devices), at_home.device) == ({CPU}, "1 x cpu")
    machine.seconds_an_item[CPU] = 1e-3
    moved = jaxhiv.sweep(squared, **options)
    assert (machine.calls[-1], moved.device) == ((GPU, 65536), "1 x cpu and 1 x cpu")
    np.testing.assert_array_equal(moved.draws["output"], at_home.draws["x"] ** 2)


def test_a_sweep_from_the_cpu_resumes_on_the_gpu_in_one_batch(machine, tmp_path):
    options = {"vary": VARY, "draws": 65536, "out": tmp_path}
    first = jaxhiv.sweep(squared, **options)
    for part in sorted((tmp_path / "draws").glob("*.parquet"))[3::2]:
        part.unlink()
    jaxhiv.configure(device="gpu")
    machine.calls.clear()
    resumed = jaxhiv.sweep(squared, **options)
    # The first call checks the stored draws.
    assert machine.calls == [(GPU, 65536)] * 2
    assert resumed.estimates == first.estimates


def test_narrow_work_goes_to_the_cpu_but_a_users_own_code_keeps_its_device(machine, monkeypatch):
    monkeypatch.setattr(placement, "cpus", lambda: [GPU])
    monkeypatch.setattr(placement, "gpus", lambda: [CPU])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gpu, cpu = CPU, GPU  # As on a machine with a GPU, that is now JAX's default device.
    layout = programs.jit(lambda x: x + placement.on_cpu())

    def outcome(result):
        return result.devices(), np.ravel(result)[0]

    assert outcome(layout(jnp.zeros(()))) == ({cpu}, True)
    assert outcome(jax.vmap(layout)(jnp.zeros(2))) == ({gpu}, False)
    assert outcome(jax.jit(lambda: layout(np.zeros(())))()) == ({gpu}, False)
    assert outcome(layout(jax.device_put(0.0, gpu))) == ({gpu}, False)


def test_an_absent_or_unknown_device_is_refused(monkeypatch):
    monkeypatch.setattr(placement, "gpus", list)
    monkeypatch.setattr(runtime, "_commands_device", None)
    file = str(jaxhiv.example("us-aids") / "sweep.toml")
    for device, message in [("gpu", "JAX finds none"), ("tpu", "Choose auto, cpu or gpu")]:
        outcome = CliRunner().invoke(app, ["simulate", file, "--device", device])
        assert outcome.exit_code == 2
        assert message in " ".join(outcome.output.split())
    assert placement.choice() == "auto"


# Registers a second CPU client where CUDA's plugin registers its own.
PLUGIN = """
from jax._src import xla_bridge

def initialize():
    print("loaded")
    xla_bridge.register_backend_factory("cuda", xla_bridge.make_cpu_client, priority=500)
"""
COMMAND = """
import jax, jaxhiv
from jaxhiv import runtime
from jaxhiv.programs import placement

runtime.start_command()
jaxhiv.configure(cache=False)
print(jax.numpy.ones(2).sum(), runtime.device_description(), placement.may_move())
placement.gpus()
print(jax.devices("gpu")[0].client is not jax.devices()[0].client)
"""


def test_a_command_loads_the_gpus_plugin_only_when_a_job_wants_it(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "stand_in.py").write_text(PLUGIN)
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    environment |= {"JAX_NUM_CPU_DEVICES": "1"}
    command = [sys.executable, "-c", COMMAND]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert output.splitlines() == ["2.0 1 x cpu True", "loaded", "True"]
