"""What a gradient of the US model costs: in batches, and for one draw against Numba."""

import dataclasses
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxhiv
from benchmarks import harness
from benchmarks.harness import Section
from jaxhiv.durations import Weibull

_YARDSTICK = harness.SHARED / "baselines" / "sweep_numba.py"
_DRAWS, _CALLS = 2048, 200


def sections() -> list[Section]:
    hazards = jaxhiv.load_model(jaxhiv.example("us-aids") / "sweep.toml")
    weibull = dataclasses.replace(hazards, incubation=Weibull(2.5, 11.0))
    models = {"Yearly hazards": hazards, "Weibull": weibull}
    return [_batches(models), _one_draw(models), _memory(models)]


def _loss(model: Any) -> jax.Array:
    return jnp.log1p(model.simulate().aids_cases).sum()


def _calls(function: Callable[[Any], Any], model: Any, count: int = 1) -> Callable[[], Any]:
    # Flat arguments keep the time of walking the model's tree out of both sides.
    leaves, structure = jax.tree.flatten(jax.device_put(model))
    compiled = jax.jit(lambda *flat: jax.tree.leaves(function(jax.tree.unflatten(structure, flat))))
    return lambda: [jax.block_until_ready(compiled(*leaves)) for _ in range(count)][-1]


def _batches(models: dict[str, Any]) -> Section:
    random, rows = np.random.default_rng(0), []

    def spread(leaf: jax.Array) -> np.ndarray:
        return np.asarray(leaf) * random.uniform(0.99, 1, (_DRAWS,) + (1,) * leaf.ndim)

    for name, model in models.items():
        many = jax.tree.map(spread, model)
        functions = (
            jax.vmap(_loss),
            jax.vmap(jax.grad(_loss)),
            jax.grad(lambda batch: jax.vmap(_loss)(batch).sum()),
        )
        value, inner, outer = harness.timed_in_turn([_calls(each, many) for each in functions], 7)
        plain = jax.grad(lambda one: jnp.log1p(one.simulate(plain=True).aids_cases).sum())
        first = jax.tree.leaves(jax.jit(plain)(jax.tree.map(lambda leaf: leaf[0], many)))
        for ours, theirs in zip([*inner.value, *outer.value], first * 2, strict=True):
            harness.require_agreement("The gradients", ours[0], theirs, rtol=1e-10, atol=1e-14)
        rows.append(
            {
                "Incubation": name,
                "A simulation": harness.seconds(value.median / _DRAWS),
                "`vmap(grad(f))`": harness.seconds(inner.median / _DRAWS),
                "In simulations": f"{inner.median / value.median:.1f}",
                "`grad` of a `vmap`, in simulations": f"{outer.median / value.median:.1f}",
                "Compiling the gradient": harness.seconds(inner.compilation),
            }
        )
    return Section(
        "Gradients in batches",
        f"The US model over 20 years, {_DRAWS:,} draws that differ in every parameter, on one "
        "device; times are for each draw. f is the sum of log(1 + AIDS cases), and its gradient is "
        "in every parameter, the incubation's included. It agrees with autodiff of the plain "
        "convolution to 1e-10.",
        rows,
    )


def _one_draw(models: dict[str, Any]) -> Section:
    numba, rows = None, []
    if _YARDSTICK.exists():
        one_core = os.environ | {"NUMBA_NUM_THREADS": "1"}
        numba = 1 / float(subprocess.check_output([sys.executable, _YARDSTICK], env=one_core))
    for name, model in models.items():
        works = [_calls(each, model, _CALLS) for each in (_loss, jax.value_and_grad(_loss))]
        row = {
            "Incubation": name,
            "Yardstick": harness.seconds(numba) if numba else harness.SKIPPED,
        }
        for label, timing in zip(
            ("Simulation", "Gradient"), harness.timed_in_turn(works, 7), strict=True
        ):
            row[label] = harness.seconds(timing.median / _CALLS)
            if numba:
                row[f"{label} over yardstick"] = f"{timing.median / _CALLS / numba:.1f}"
        rows.append(row)
    return Section(
        "One draw at a time",
        "Each call from Python, as in an Optax loop, of the same f and of its value and gradient. "
        "The yardstick is one simulation by the Numba loop of the sweep benchmark, on one core.",
        rows,
    )


def _memory(models: dict[str, Any]) -> Section:
    def working_memory(function: Callable[[Any], Any], model: Any) -> str:
        many = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2**20, *x.shape), x.dtype), model)
        used = jax.jit(jax.vmap(function)).lower(many).compile().memory_analysis()
        return f"{used.temp_size_in_bytes / 2**20 / 1000:.1f} kB"

    rows = [
        {
            "Incubation": name,
            "Simulation": working_memory(_loss, model),
            "Gradient": working_memory(jax.grad(_loss), model),
        }
        for name, model in models.items()
    ]
    return Section(
        "Memory of a batched gradient",
        "Working memory for each draw of one `vmap` of a million, as XLA reports it. The time "
        "loop takes a fixed amount whatever the batch. What grows is outside it: each draw's "
        "parameters, yearly results and kernel, with their cotangents.",
        rows,
    )


if __name__ == "__main__":
    harness.record(sections)
