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
Block = Float[Array, "step row lane"]
Index = Int[Array, ""]


class Clock(NamedTuple):
    """Time runs in `blocks` blocks of `steps` steps, such as years of months."""

    blocks: int
    steps: int


class Filter(eqx.Module):
    """A filter has a state, which every step changes, and a record of earlier blocks' inputs.

    Keeping the record out of the steps is what makes derivatives cheap.
    """

    @abc.abstractmethod
    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, Array | None]:
        """The state and the record before any input."""

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        """What the block's steps need from the record, with the step on the leading axis."""
        return None

    @abc.abstractmethod
    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        """The next state, and the output, which includes this input at lag 0."""

    def close_block(self, record: Any, signals: Block, block: Index) -> Any:
        """The record with the block's inputs added."""
        return record


class PlainConvolution(Filter):
    """Any kernel, at one multiplication for every earlier step."""

    kernel: Float[Array, "lag row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, None]:
        return _copies(nothing, len(self.kernel)), None

    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        history = jnp.concatenate([signal[None], state[:-1]])
        return history, (self.kernel * history).sum(axis=0)


class BlockedConvolution(Filter):
    """Any kernel. What earlier blocks give to a block is worked out once, when it opens."""

    kernel: Float[Array, "lag row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, Array]:
        block = _copies(nothing, clock.steps)
        return block, _copies(block, clock.blocks)

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        inherit = self._inherit_at_once if record.shape[-1] == 1 else self._inherit_by_block
        recent = self.kernel[: clock.steps]
        return inherit(record, block, clock), _toeplitz(recent, clock.steps), np.arange(clock.steps)

    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        # The later rows still hold the last block's inputs, and have weight 0.
        inherited, weights, step = given
        latest = _write(state, signal, step)
        return latest, inherited + short_sum(weights * latest)

    def close_block(self, record: Any, signals: Block, block: Index) -> Any:
        return _write(record, signals, block)

    def _inherit_at_once(self, record: Array, block: Index, clock: Clock) -> Block:
        """One matrix product, which differentiates well."""
        length = clock.blocks * clock.steps
        oldest_first = record.reshape(length, -1)
        aligned = _window(jnp.pad(oldest_first, ((length, 0), (0, 0))), block * clock.steps, length)
        extended = jnp.pad(self.kernel[..., 0], ((0, clock.steps), (0, 0)))
        matrix = jnp.stack([extended[step + length : step : -1] for step in range(clock.steps)])
        if matrix.shape[-1] == 1:
            return jnp.matmul(matrix[..., 0], aligned, precision="highest")[..., None]
        return jnp.einsum("slr,lr->sr", matrix, aligned, precision="highest")[..., None]

    def _inherit_by_block(self, record: Array, block: Index, clock: Clock) -> Block:
        """Elementwise across lanes, and over the blocks so far only."""
        steps = clock.steps

        def add(age: Index, inherited: Block) -> Block:
            inputs = _window(record, block - age, 1)[0]
            lagged = _window(self.kernel, (age - 1) * steps + 1, 2 * steps - 1)
            for step in range(steps):
                inherited += lagged[steps - 1 - step : 2 * steps - 1 - step] * inputs[step]
            return inherited

        return jax.lax.fori_loop(1, block + 1, add, jnp.zeros_like(record[0]))


class GeometricWindows(Filter):
    """A kernel that is geometric within each block of lags; the last window never ends.

    A window's total decays by `ratio`, gains what enters it and loses what leaves. Windows are
    stored oldest first.
    """

    newest: Float[Array, "window row lane"]
    entering: Float[Array, "window row lane"]
    leaving: Float[Array, "window row lane"]
    ratio: Float[Array, "window row lane"]

    @classmethod
    def of(
        cls, first: Float[Array, "window row"], ratio: Float[Array, "window row"], clock: Clock
    ) -> "GeometricWindows":
        """From the kernel at each window's first lag, newest window first."""
        age = np.arange(len(first))[:, None]
        leaving = first * ratio**clock.steps * (age < len(first) - 1)
        return cls(
            *(part[::-1] for part in (first * (age == 0), first * (age > 0), leaving, ratio))
        )

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, Array]:
        count = len(self.ratio)
        return _copies(nothing, count), _copies(_copies(nothing, count + clock.blocks), clock.steps)

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        # Across lanes a block's inflow would not fit in the cache, so each step reads its own.
        if record.shape[-1] > 1:
            return jnp.arange(clock.steps), jnp.full(clock.steps, block)
        return self._inflow(record, jnp.zeros_like(block), clock.steps, block)

    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        inflow = self._inflow(record, given[0], 1, given[1])[0] if record.shape[-1] > 1 else given
        totals = state * self.ratio + inflow + self.newest * signal
        return totals, not_negative(short_sum(totals))

    def _inflow(self, record: Array, first_step: Index, steps: int, block: Index) -> Array:
        zero, size = jnp.zeros_like(block), (steps, len(self.ratio), *record.shape[2:])
        leavers, entrants = (
            jax.lax.dynamic_slice(
                record, (first_step, slot, zero, zero), size, allow_negative_indices=False
            )
            for slot in (block, block + 1)
        )
        return entrants * self.entering - leavers * self.leaving

    def close_block(self, record: Any, signals: Block, block: Index) -> Any:
        return _write(record, signals, block + len(self.ratio), axis=1)


class GeometricSum(Filter):
    """kernel[k] = sum of first * ratio**k over the terms."""

    first: Float[Array, "term row lane"]
    ratio: Float[Array, "term row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, None]:
        return _copies(nothing, len(self.ratio)), None

    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        terms = state * self.ratio + self.first * signal
        return terms, short_sum(terms)


class StagedRecursion(Filter):
    """kernel[k] = entry @ transition**k @ readout."""

    entry: Float[Array, "stage row lane"]
    transition: Float[Array, "stage stage row lane"]
    readout: Float[Array, "stage row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, None]:
        return _copies(nothing, len(self.entry)), None

    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        stages = short_sum(self.transition * state[:, None]) + self.entry * signal
        return stages, short_sum(self.readout * stages)


def not_negative(value: Array) -> Array:
    """Remove what rounding left below 0. Unlike `maximum`, it keeps the whole slope at 0."""
    return jnp.where(value < 0, 0.0, value)


def _copies(array: Array, count: int) -> Array:
    return jnp.broadcast_to(array, (count, *array.shape))


def _window(array: Array, first: Index, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def _write(array: Array, row: Array, index: Index, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, row, index, axis, allow_negative_indices=False
    )


def _toeplitz(kernel: Float[Array, "lag row lane"], size: int) -> Float[Array, "to from row lane"]:
    padded = jnp.concatenate([kernel[::-1], jnp.zeros_like(kernel)])
    return jnp.stack([padded[size - 1 - step : 2 * size - 1 - step] for step in range(size)])
