"""Convolutions that run inside a time loop: out[n] = sum over k of kernel[k] * in[n - k].

`PlainConvolution` is the definition. The others give the same numbers with less work, by using
the kernel's form. Every array ends in the axes (row, lane); either may be 1, and then broadcasts.
A filter is built without the lane axis, which `run_in_lanes` adds.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhiv.numerics.lanes import short_sum

Signal = Float[Array, "row lane"]
Index = Int[Array, ""]


class Clock(NamedTuple):
    """Time runs in `blocks` blocks of `steps` steps, such as years of months."""

    blocks: int
    steps: int


class Filter(eqx.Module):
    """The loop calls `start`, then for each block `open_block` and its `step`s."""

    @abc.abstractmethod
    def start(self, nothing: Signal, clock: Clock) -> Any:
        """The state before any input."""

    def open_block(self, state: Any, block: Index, clock: Clock) -> Any:
        """The state made ready for a block."""
        return state

    @abc.abstractmethod
    def step(
        self, state: Any, signal: Signal, block: Index, step: Index, clock: Clock
    ) -> tuple[Any, Signal]:
        """The next state, and the output, which includes this input at lag 0."""


class PlainConvolution(Filter):
    """Any kernel, at one multiplication for every earlier step."""

    kernel: Float[Array, "lag row lane"]

    def start(self, nothing: Signal, clock: Clock) -> Any:
        return _copies(nothing, len(self.kernel))

    def step(
        self, state: Any, signal: Signal, block: Index, step: Index, clock: Clock
    ) -> tuple[Any, Signal]:
        history = jnp.concatenate([signal[None], state[:-1]])
        return history, (self.kernel * history).sum(axis=0)


class BlockedConvolution(Filter):
    """Any kernel. What earlier blocks give to a block is worked out once, when it opens."""

    kernel: Float[Array, "lag row lane"]

    def start(self, nothing: Signal, clock: Clock) -> Any:
        block = _copies(nothing, clock.steps)
        return _copies(block, clock.blocks), block, block

    def open_block(self, state: Any, block: Index, clock: Clock) -> Any:
        history, latest, _ = state
        history = _write(history, latest, jnp.maximum(block - 1, 0))
        inherit = self._inherit_at_once if latest.shape[-1] == 1 else self._inherit_by_block
        return history, jnp.zeros_like(latest), inherit(history, block, clock)

    def step(
        self, state: Any, signal: Signal, block: Index, step: Index, clock: Clock
    ) -> tuple[Any, Signal]:
        history, latest, inherited = state
        latest = _write(latest, signal, step)
        recent = self.kernel[: clock.steps]
        weights = jnp.concatenate([recent[::-1], jnp.zeros_like(recent)])
        weights = _window(weights, clock.steps - 1 - step, clock.steps)
        output = _window(inherited, step, 1)[0] + short_sum(weights * latest)
        return (history, latest, inherited), output

    def _inherit_at_once(self, history: Array, block: Index, clock: Clock) -> Array:
        """One matrix product, which differentiates well."""
        length = clock.blocks * clock.steps
        padded = jnp.concatenate([self.kernel[::-1], jnp.zeros_like(self.kernel)])[..., 0]
        lagged = _window(padded, length - (block + 1) * clock.steps, length + clock.steps - 1)
        matrix = jnp.stack([lagged[shift : shift + length] for shift in range(clock.steps)][::-1])
        past = history.reshape(length, -1)
        if matrix.shape[-1] == 1:
            return jnp.matmul(matrix[..., 0], past, precision="highest")[..., None]
        return jnp.einsum("slr,lr->sr", matrix, past, precision="highest")[..., None]

    def _inherit_by_block(self, history: Array, block: Index, clock: Clock) -> Array:
        """Elementwise across lanes, and over the blocks so far only."""
        steps = clock.steps

        def add(age: Index, inherited: Array) -> Array:
            inputs = _window(history, block - age, 1)[0]
            lagged = _window(self.kernel, (age - 1) * steps + 1, 2 * steps - 1)
            for step in range(steps):
                inherited += lagged[steps - 1 - step : 2 * steps - 1 - step] * inputs[step]
            return inherited

        return jax.lax.fori_loop(1, block + 1, add, jnp.zeros_like(history[0]))


class GeometricWindows(Filter):
    """A kernel that is geometric within windows of `width` lags, the last of which never ends.

    Each window's total decays by `ratio`, gains what enters it and loses what leaves.
    """

    entering: Float[Array, "window row lane"]
    leaving: Float[Array, "window row lane"]
    ratio: Float[Array, "window row lane"]
    width: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, first: Float[Array, "window row"], ratio: Float[Array, "window row"], width: int
    ) -> "GeometricWindows":
        """From the kernel at each window's first lag. Windows are stored oldest first."""
        closed = np.arange(len(first))[:, None] < len(first) - 1
        return cls(first[::-1], (first * ratio**width * closed)[::-1], ratio[::-1], width)

    def start(self, nothing: Signal, clock: Clock) -> Any:
        slots = len(self.ratio) - (-clock.blocks * clock.steps // self.width)
        return _copies(nothing, len(self.ratio)), _copies(_copies(nothing, slots), self.width)

    def step(
        self, state: Any, signal: Signal, block: Index, step: Index, clock: Clock
    ) -> tuple[Any, Signal]:
        totals, history = state
        count, zero = len(totals), jnp.zeros_like(step)
        # Inputs that are whole windows apart lie side by side.
        if self.width != clock.steps:
            block, step = jnp.divmod(block * clock.steps + step, self.width)
        history = jax.lax.dynamic_update_slice(
            history,
            signal[None, None],
            (step, block + count, zero, zero),
            allow_negative_indices=False,
        )
        leavers, entrants = (
            jax.lax.dynamic_slice(
                history, (step, slot, zero, zero), (1, *totals.shape), allow_negative_indices=False
            )[0]
            for slot in (block, block + 1)
        )
        totals = totals * self.ratio + entrants * self.entering - leavers * self.leaving
        return (totals, history), not_negative(short_sum(totals))


class GeometricSum(Filter):
    """kernel[k] = sum of first * ratio**k over the terms."""

    first: Float[Array, "term row lane"]
    ratio: Float[Array, "term row lane"]

    def start(self, nothing: Signal, clock: Clock) -> Any:
        return _copies(nothing, len(self.ratio))

    def step(
        self, state: Any, signal: Signal, block: Index, step: Index, clock: Clock
    ) -> tuple[Any, Signal]:
        terms = state * self.ratio + self.first * signal
        return terms, short_sum(terms)


class StagedRecursion(Filter):
    """kernel[k] = entry @ transition**k @ readout."""

    entry: Float[Array, "stage row lane"]
    transition: Float[Array, "stage stage row lane"]
    readout: Float[Array, "stage row lane"]

    def start(self, nothing: Signal, clock: Clock) -> Any:
        return _copies(nothing, len(self.entry))

    def step(
        self, state: Any, signal: Signal, block: Index, step: Index, clock: Clock
    ) -> tuple[Any, Signal]:
        stages = short_sum(self.transition * state[:, None]) + self.entry * signal
        return stages, short_sum(self.readout * stages)


def not_negative(value: Array) -> Array:
    """Remove what rounding left below 0. Unlike `maximum`, it keeps the whole slope at 0."""
    return jnp.where(value < 0, 0.0, value)


def _copies(array: Array, count: int) -> Array:
    return jnp.broadcast_to(array, (count, *array.shape))


def _window(array: Array, first: Index, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def _write(array: Array, row: Array, index: Index) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)
