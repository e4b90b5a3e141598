"""Evaluating a range of draws on every device of this process."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Array, Float

from jaxhiv.numerics.sharding import map_sharded
from jaxhiv.sweeps.designs import Design
from jaxhiv.sweeps.experiment import Experiment

# Draws under one `vmap`: few enough on a CPU to stay in cache, and many on an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 32, 4096
_CHUNKS_PER_CALL = 64


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything needed to work out any row of a sweep."""

    experiment: Experiment
    design: Design
    outputs: list[str]

    def rows(self, start: int, stop: int, advance: Callable[[int], None]) -> pa.Table:
        """The draws from `start` up to `stop`: number, drawn values, outputs and `finite`."""
        values = self.design.values(start, stop)
        results = self.evaluate(values, advance)
        columns = {"draw": np.arange(start, stop)}
        columns |= zip(self.design.laws, np.ascontiguousarray(values.T), strict=True)
        columns |= zip(self.outputs, np.ascontiguousarray(results.T), strict=True)
        return pa.table(columns | {"finite": np.isfinite(results).all(axis=1)})

    def evaluate(
        self, values: Float[np.ndarray, "draw column"], advance: Callable[[int], None]
    ) -> Float[np.ndarray, "draw output"]:
        """The outputs of these draws. Every call has one shape, so it compiles once."""
        chunk = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
        full_call = chunk * jax.local_device_count() * _CHUNKS_PER_CALL
        size = min(full_call, 1 << (self.design.count - 1).bit_length())
        padded = np.pad(values, ((0, -len(values) % size), (0, 0)), "edge")
        # JAX returns before a call ends, so the devices never wait for Python between calls.
        calls = [
            map_sharded(_outputs, self.experiment, batch, chunk=chunk)
            for batch in padded.reshape(-1, size, values.shape[1])
        ]
        results = []
        for number, call in enumerate(calls):
            results.append(np.asarray(call)[: len(values) - number * size])
            advance(len(results[-1]))
        return np.concatenate(results)


def _outputs(experiment: Experiment, draw: Float[Array, " column"]) -> Float[Array, " output"]:
    return experiment(draw)
