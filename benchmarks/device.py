"""A sweep, a batched gradient and a posterior on this machine's device, CPU or GPU."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxhiv
from benchmarks import harness
from benchmarks.harness import Section
from jaxhiv.durations import Weibull
from jaxhiv.runtime import device_description


def sections() -> list[Section]:
    jaxhiv.configure(cache=False, device="cpu" if jax.default_backend() == "cpu" else "gpu")
    folder = jaxhiv.example("us-aids")
    hazards = jaxhiv.load_model(folder / "sweep.toml")
    draws = 2**16 if jax.default_backend() == "cpu" else 2**20
    swept = harness.timed(lambda: jaxhiv.sweep(folder / "sweep.toml", draws=draws), repeats=3)
    rows = [_row(f"Sweep of {draws:,} draws", swept, draws, "draws")]

    weibull = dataclasses.replace(hazards, incubation=Weibull(2.5, 11.0))
    gradients = jax.jit(jax.vmap(jax.grad(lambda one: jnp.log1p(one.simulate().aids_cases).sum())))
    for name, model in (("yearly hazards", hazards), ("Weibull", weibull)):
        many = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (draws // 16, *leaf.shape)), model)
        timing = harness.timed(lambda many=many: gradients(many), repeats=3)
        rows.append(_row(f"{draws // 16:,} gradients, {name}", timing, draws // 16, "gradients"))

    sampled = harness.timed(lambda: jaxhiv.calibrate(folder / "scenario-1.toml"), repeats=1)
    harness.require_agreement("The chains", sampled.value.converged, True, rtol=0)
    effective = np.min(sampled.value.tables["sampler"][["ess_bulk", "ess_tail"]].to_numpy())
    rows.append(_row("The posterior of scenario 1", sampled, effective, "effective draws"))
    method = (
        "The US model in float64, from Python, with all work on the GPU if there is one. "
        "Gradients are in every parameter, on one device. "
        "`make gpu` installs JAX's CUDA build, measures this table, and adds its rows to this page."
    )
    return [Section("Three jobs on one device", method, rows)]


def _row(task: str, timing: harness.Timing, count: float, unit: str) -> dict[str, str]:
    return {
        "Task": task,
        "Device": device_description(),
        "Time": str(timing),
        "Compilation": harness.seconds(timing.compilation),
        "A second": f"{count / timing.median:,.0f} {unit}",
    }


if __name__ == "__main__":
    harness.record(sections)
