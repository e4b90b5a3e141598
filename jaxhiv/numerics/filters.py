"""Convolutions that run inside a time loop: out[n] = sum over k of kernel[k] * in[n - k].

`PlainConvolution` is the definition. The others give the same numbers with less work, by using
the kernel's form. Every array ends in the axes (row, lane); either may be 1, and then broadcasts.
A filter is built without the lane axis, which `run_in_lanes` adds.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhiv.numerics.lanes import leading_sum, stored, window

Signal = Float[Array, "row lane"]
Block = Float[Array, "step row lane"]
Tiles = Float[Array, "tile row step lane"]
Index = Int[Array, ""]

# Lanes in a tile of `BlockedConvolution`: few enough that most of a block stays in registers.
_TILE = 8


class Clock(NamedTuple):
    """Time runs in `blocks` blocks of `steps` steps, such as years of months."""

    blocks: int
    steps: int


class Filter(eqx.Module):
    """A filter has a state, which every step changes, and a record of earlier blocks' inputs.

    Keeping the record out of the steps is what makes derivatives cheap.
    """

    @abc.abstractmethod
    def start(self, nothing: Signal, clock: Clock) -> tuple[Any, Array | None]:
        """The state and the record before any input."""

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        """What the block's steps need from the record, with the step on the leading axis."""
        return None

    @abc.abstractmethod
    def step(self, state: Any, signal: Signal, given: Any, record: Any) -> tuple[Any, Signal]:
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
        return block, _copies(_tiled(block), clock.blocks)

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        inherit = self._inherit_at_once if record.ndim == 4 else self._inherit_by_block
        recent = self.kernel[: clock.steps]
        return inherit(record, block, clock), _toeplitz(recent, clock.steps), np.arange(clock.steps)

    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        # The later rows still hold the last block's inputs, and have weight 0.
        inherited, weights, step = given
        latest = _write(state, signal, step)
        return latest, inherited + leading_sum(weights, latest)

    def close_block(self, record: Any, signals: Block, block: Index) -> Any:
        return _write(record, _tiled(signals), block)

    def _inherit_at_once(self, record: Array, block: Index, clock: Clock) -> Block:
        """One matrix product, which differentiates well."""
        length = clock.blocks * clock.steps
        oldest_first = record.reshape(length, -1)
        aligned = window(jnp.pad(oldest_first, ((length, 0), (0, 0))), block * clock.steps, length)
        extended = jnp.pad(self.kernel[..., 0], ((0, clock.steps), (0, 0)))
        matrix = jnp.stack([extended[step + length : step : -1] for step in range(clock.steps)])
        if matrix.shape[-1] == 1:
            return jnp.matmul(matrix[..., 0], aligned, precision="highest")[..., None]
        return jnp.einsum("slr,lr->sr", matrix, aligned, precision="highest")[..., None]

    def _inherit_by_block(self, record: Array, block: Index, clock: Clock) -> Block:
        """Elementwise across lanes, and over the blocks so far only."""
        steps, (_, tiles, rows, _, width) = clock.steps, record.shape
        if clock.blocks == 1:
            return jnp.zeros((steps, rows, tiles * width), record.dtype)
        in_every_lane = jnp.broadcast_to(self.kernel, (*self.kernel.shape[:2], tiles * width))
        kernel = stored(_tiled(in_every_lane))

        def add(age: Index, inherited: Tiles) -> Tiles:
            inputs = window(record, block - age, 1)[0]
            lagged = window(kernel, (age - 1) * steps + 1, 2 * steps - 1, axis=2)
            for step in range(steps):
                first = steps - 1 - step
                inherited += lagged[:, :, first : first + steps] * inputs[:, :, step : step + 1]
            return inherited

        inherited = jax.lax.fori_loop(1, block + 1, add, jnp.zeros_like(record[0]))
        return inherited.transpose(2, 1, 0, 3).reshape(steps, rows, -1)


class GeometricWindows(Filter):
    """A kernel that is geometric within each block of lags; the last window never ends.

    A window's total decays by `ratio`, gains what enters it and loses what leaves. Windows are
    stored oldest first. Across lanes the newest, which alone takes the step's input, has a state
    of its own; in one lane, fewer operations matter more than fewer multiplications.
    """

    newest: Float[Array, "window row lane"]
    entering: Float[Array, "window row lane"]
    leaving: Float[Array, "window row lane"]
    ratio: Float[Array, "window row lane"]

    @classmethod
    def of(
        cls, first: Float[Array, "window row"], ratio: Float[Array, "window row"], clock: Clock
    ) -> "GeometricWindows":
        """From the kernel at the first lag of two or more windows, newest window first."""
        age = np.arange(len(first))[:, None]
        leaving = first * ratio**clock.steps * (age < len(first) - 1)
        return cls(
            *(part[::-1] for part in (first * (age == 0), first * (age > 0), leaving, ratio))
        )

    def start(self, nothing: Signal, clock: Clock) -> tuple[Any, Array]:
        count = len(self.ratio)
        record = _copies(_copies(nothing, count + clock.blocks), clock.steps)
        if nothing.shape[-1] > 1:
            return (_copies(nothing, count - 1), nothing), record
        return _copies(nothing, count), record

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        # Across lanes a block's inflow would not fit in the cache, so each step reads its own.
        if record.shape[-1] > 1:
            return jnp.arange(clock.steps), jnp.full(clock.steps, block)
        leavers, entrants = (
            window(record, slot, len(self.ratio), axis=1) for slot in (block, block + 1)
        )
        return entrants * self.entering - leavers * self.leaving

    def step(self, state: Any, signal: Signal, given: Any, record: Any) -> tuple[Any, Signal]:
        if record.shape[-1] == 1:
            totals = state * self.ratio + given + self.newest * signal
            return totals, not_negative(leading_sum(totals))
        (older, newest), (step, block) = state, given
        leavers = window(window(record, step, 1)[0], block, len(self.ratio))
        # Those who leave a window enter the next older one.
        older = older * self.ratio[:-1] + leavers[1:] * self.entering[:-1]
        older -= leavers[:-1] * self.leaving[:-1]
        newest = newest * self.ratio[-1] + signal * self.newest[-1] - leavers[-1] * self.leaving[-1]
        return (older, newest), not_negative(leading_sum(older) + newest)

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
        return terms, leading_sum(terms)


class StagedRecursion(Filter):
    """kernel[k] = entry @ transition**k @ readout."""

    entry: Float[Array, "stage row lane"]
    transition: Float[Array, "stage stage row lane"]
    readout: Float[Array, "stage row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, None]:
        return _copies(nothing, len(self.entry)), None

    def step(self, state: Array, signal: Signal, given: Any, record: Any) -> tuple[Array, Signal]:
        stages = leading_sum(self.transition, state[:, None]) + self.entry * signal
        return stages, leading_sum(self.readout, stages)


def not_negative(value: Array) -> Array:
    """Remove what rounding left below 0. Unlike `maximum`, it keeps the whole slope at 0."""
    return jnp.where(value < 0, 0.0, value)


def _copies(array: Array, count: int) -> Array:
    return jnp.broadcast_to(array, (count, *array.shape))


def _tiled(block: Block) -> Block | Tiles:
    """The block with a few lanes to a tile, if it has more than one."""
    if block.shape[-1] == 1:
        return block
    width = math.gcd(block.shape[-1], _TILE)
    return block.reshape(*block.shape[:2], -1, width).transpose(2, 1, 0, 3)


def _write(array: Array, row: Array, index: Index, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, row, index, axis, allow_negative_indices=False
    )


def _toeplitz(kernel: Float[Array, "lag row lane"], size: int) -> Float[Array, "to from row lane"]:
    padded = jnp.concatenate([kernel[::-1], jnp.zeros_like(kernel)])
    return jnp.stack([padded[size - 1 - step : 2 * size - 1 - step] for step in range(size)])
