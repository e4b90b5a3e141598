"""A convolution for a GPU, where every kernel launch and every array written has a cost.

The filters of `filters.py` save arithmetic, by loops of varying length or by states that each step
rewrites. Here a step writes only its input, and all earlier blocks are summed in one pass.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.numerics.compiler.fusion import window
from jaxhiv.numerics.filters import Block, Clock, History, Index, LongFilter, Signal


class WideConvolution(LongFilter):
    """Any kernel. The record holds every input in order, after as many zeros."""

    kernel: Float[Array, "lag row lane"]

    def weights(self, clock: Clock) -> Float[Array, "lag row lane"]:
        return self.kernel

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, Array]:
        length = clock.blocks * clock.steps
        return (
            jnp.broadcast_to(nothing, (clock.steps, *nothing.shape)),
            jnp.broadcast_to(nothing, (2 * length, *nothing.shape)),
        )

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        earlier = window(record, block * clock.steps, len(self.kernel))
        recent = self.kernel[: clock.steps]
        inherited = _following(self.kernel, earlier, first=1, count=clock.steps)
        return inherited, jnp.concatenate([recent[::-1], jnp.zeros_like(recent)])

    def step(self, state: Array, signal: Signal, opened: Any, step: Index) -> tuple[Array, Signal]:
        # The later rows still hold the last block's inputs, and have weight 0.
        inherited, recent = opened
        steps = len(state)
        latest = jax.lax.dynamic_update_index_in_dim(state, signal, step, 0)
        weights = window(recent, steps - 1 - step, steps)
        return latest, window(inherited, step, 1)[0] + (weights * latest).sum(axis=0)

    def close_block(self, record: Any, signals: Block, block: Index, clock: Clock) -> Any:
        first = len(self.kernel) + block * clock.steps
        return jax.lax.dynamic_update_slice_in_dim(record, signals, first, 0)

    def convolved(self, kernel: Float[Array, "lag row lane"], signals: History) -> Block:
        blocks, steps = signals.shape[:2]
        inputs = jnp.pad(signals.reshape(kernel.shape), ((len(kernel), 0), (0, 0), (0, 0)))

        def outputs(block: Index) -> Block:
            so_far = window(inputs, (block + 1) * steps, len(kernel))
            return _following(kernel, so_far, first=1 - steps, count=steps)

        return jax.lax.map(outputs, np.arange(blocks)).reshape(kernel.shape)


def _following(
    kernel: Float[Array, "lag row lane"],
    inputs: Float[Array, "lag row lane"],
    first: int,
    count: int,
) -> Block:
    """What the inputs give to `count` steps, from `first` steps after the last input."""
    length = len(inputs)
    # Oldest lag first, with zeros for the lags that the kernel lacks.
    weights = jnp.pad(kernel[::-1], ((count, count), (0, 0), (0, 0)))
    starts = count - first - np.arange(count)
    return jnp.stack([(weights[at : at + length] * inputs).sum(axis=0) for at in starts])
