"""Convolutions that run inside a time loop: out[n] = sum over k of kernel[k] * in[n - k].

`PlainConvolution` is the definition. The others give the same numbers with less work, by using
the kernel's form. Every array ends in the axes (row, lane); either may be 1, and then broadcasts.
A filter is built without the lane axis, which `run_in_lanes` adds. "Kernel" here means the weights
of a convolution, and `nothing` is a signal of zeros.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhiv.numerics.compiler.fusion import SHORT_AXIS, added, stored, window

Signal = Float[Array, "row lane"]
Block = Float[Array, "step row lane"]
History = Float[Array, "block step row lane"]
Tiles = Float[Array, "tile row step lane"]
Index = Int[Array, ""]

# Lanes in a tile of `BlockedConvolution`: few enough that most of a block stays in registers.
_TILE = 8


class Clock(NamedTuple):
    """Time runs in `blocks` blocks of `steps` steps, such as years of months."""

    blocks: int
    steps: int


class Filter(eqx.Module):
    """A filter has a state, which every step changes, and a record of earlier blocks' inputs."""

    @abc.abstractmethod
    def start(self, nothing: Signal, clock: Clock) -> tuple[Any, Array | None]:
        """The state and the record before any input."""

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        """What the block's steps need from the record."""
        return None

    @abc.abstractmethod
    def step(self, state: Any, signal: Signal, opened: Any, step: Index) -> tuple[Any, Signal]:
        """The next state, and the output, which includes this input at lag 0."""

    def close_block(self, record: Any, signals: Block, block: Index, clock: Clock) -> Any:
        """The record with the block's inputs added."""
        return record

    def for_autodiff(self) -> "Filter":
        """The same filter, in a form that plain autodiff takes well."""
        return self


class LongFilter(Filter):
    """A filter with a record, whose derivatives are worked out by hand.

    The transpose of a convolution is the same convolution backwards in time, so the filter itself
    carries the cotangents of its outputs to those of its inputs.
    """

    @abc.abstractmethod
    def weights(self, clock: Clock) -> Float[Array, "lag row lane"]:
        """The kernel."""

    def pull_back(self, signals: History, cotangents: History, clock: Clock) -> "LongFilter":
        """The cotangents of the filter's own arrays, from its inputs and its outputs' cotangents.

        That of kernel[k] is the sum over n of cotangents[n] signals[n - k].
        """
        kernel, pull = jax.vjp(lambda moved: moved.weights(clock), self)
        newest_first = cotangents.reshape(-1, *cotangents.shape[2:])[::-1]
        products = self.convolved(newest_first, signals)[::-1]
        if kernel.shape[1] == 1:
            products = products.sum(axis=1, keepdims=True)
        return pull(products)[0]

    def convolved(self, kernel: Float[Array, "lag row lane"], signals: History) -> Block:
        """The whole output of any kernel, when the whole input is known."""
        return _convolved(kernel, signals)


class PlainConvolution(Filter):
    """Any kernel, at one multiplication for every earlier step."""

    kernel: Float[Array, "lag row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, None]:
        return _copies(nothing, len(self.kernel)), None

    def step(self, state: Array, signal: Signal, opened: Any, step: Index) -> tuple[Array, Signal]:
        history = jnp.concatenate([signal[None], state[:-1]])
        return history, (self.kernel * history).sum(axis=0)


class BlockedConvolution(LongFilter):
    """Any kernel. What earlier blocks give to a block is worked out once, when it opens."""

    kernel: Float[Array, "lag row lane"]
    by_matrix: bool = eqx.field(static=True, default=False)

    def weights(self, clock: Clock) -> Float[Array, "lag row lane"]:
        return self.kernel

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, Array]:
        block = _copies(nothing, clock.steps)
        return block, _copies(_tiled(block), clock.blocks)

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        if self.by_matrix:
            inherited = self._inherited_by_matrix(record, block, clock)
        elif clock.blocks == 1:
            inherited = jnp.zeros_like(_untiled(record[0]))
        else:
            kernel = _tiled_kernel(self.kernel, record)
            inherited = _untiled(_from_blocks(kernel, record, block, youngest=1))
        # The weights within a block, reversed and padded so that each step takes a window of them.
        recent = self.kernel[: clock.steps]
        return inherited, jnp.concatenate([recent[::-1], jnp.zeros_like(recent)])

    def step(self, state: Array, signal: Signal, opened: Any, step: Index) -> tuple[Array, Signal]:
        # The later rows still hold the last block's inputs, and have weight 0.
        inherited, recent = opened
        steps = len(state)
        latest = _write(state, signal, step)
        total = window(inherited, step, 1)[0]
        # A long block is summed in runs of equal size, and only as far as the present step.
        size = max(size for size in range(1, SHORT_AXIS + 1) if steps % size == 0)
        if self.by_matrix or size == steps or size < SHORT_AXIS // 2:
            return latest, total + (window(recent, steps - 1 - step, steps) * latest).sum(axis=0)

        def add(run: Index, total: Signal) -> Signal:
            weights = window(recent, steps - 1 - step + run * size, size)
            return total + (weights * window(latest, run * size, size)).sum(axis=0)

        return latest, jax.lax.fori_loop(0, step // size + 1, add, total)

    def close_block(self, record: Any, signals: Block, block: Index, clock: Clock) -> Any:
        return _write(record, _tiled(signals), block)

    def for_autodiff(self) -> Filter:
        return BlockedConvolution(self.kernel, by_matrix=True)

    def _inherited_by_matrix(self, record: Array, block: Index, clock: Clock) -> Block:
        """What earlier blocks give to this one, by a Toeplitz matrix. In one lane."""
        length = clock.blocks * clock.steps
        oldest_first = record[:, 0, :, :, 0].swapaxes(1, 2).reshape(length, -1)
        aligned = window(jnp.pad(oldest_first, ((length, 0), (0, 0))), block * clock.steps, length)
        extended = jnp.pad(self.kernel[..., 0], ((0, clock.steps), (0, 0)))
        matrix = jnp.stack([extended[step + length : step : -1] for step in range(clock.steps)])
        if matrix.shape[-1] == 1:
            return jnp.matmul(matrix[..., 0], aligned, precision="highest")[..., None]
        return jnp.einsum("slr,lr->sr", matrix, aligned, precision="highest")[..., None]


class GeometricWindows(LongFilter):
    """kernel[k] = first * ratio**(k - start) within each block of lags; the last never ends.

    A window's total decays by `ratio`, gains what enters it and loses what leaves. There are two
    or more windows, stored oldest first. The newest, which alone takes the step's input, has a
    state of its own.
    """

    first: Float[Array, "window row lane"]
    ratio: Float[Array, "window row lane"]

    def weights(self, clock: Clock) -> Float[Array, "lag row lane"]:
        first, ratio = self.first[::-1], self.ratio[::-1]
        open_ended = first[-1] * _powers(ratio[-1] ** clock.steps, clock.blocks)
        starts = stored(jnp.concatenate([first[:-1], open_ended])[: clock.blocks])
        ratios = jnp.concatenate([ratio[:-1], _copies(ratio[-1], clock.blocks)])[: clock.blocks]
        by_step = (starts * _powers(ratios, clock.steps)).swapaxes(0, 1)
        return by_step.reshape(-1, *by_step.shape[2:])

    def start(self, nothing: Signal, clock: Clock) -> tuple[Any, Array]:
        count = len(self.ratio)
        record = _copies(_copies(nothing, count + clock.blocks), clock.steps)
        return (_copies(nothing, count - 1), nothing), record

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        # The weight of an input as it leaves each window. None leaves the oldest.
        leaving = self.first * self.ratio**clock.steps
        return record, block, jnp.concatenate([jnp.zeros_like(leaving[:1]), leaving[1:]])

    def step(self, state: Any, signal: Signal, opened: Any, step: Index) -> tuple[Any, Signal]:
        older, newest = state
        record, block, leaving = opened
        leavers = window(window(record, step, 1)[0], block, len(self.ratio))
        # Those who leave a window enter the next older one.
        older = older * self.ratio[:-1] + leavers[1:] * self.first[:-1]
        older -= leavers[:-1] * leaving[:-1]
        newest = newest * self.ratio[-1] + signal * self.first[-1] - leavers[-1] * leaving[-1]
        return (older, newest), older.sum(axis=0) + newest

    def close_block(self, record: Any, signals: Block, block: Index, clock: Clock) -> Any:
        return _write(record, signals, block + len(self.ratio), axis=1)


class GeometricSum(Filter):
    """kernel[k] = sum of first * ratio**k over the terms."""

    first: Float[Array, "term row lane"]
    ratio: Float[Array, "term row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, None]:
        return _copies(nothing, len(self.ratio)), None

    def step(self, state: Array, signal: Signal, opened: Any, step: Index) -> tuple[Array, Signal]:
        terms = state * self.ratio + self.first * signal
        return terms, terms.sum(axis=0)


class StagedRecursion(Filter):
    """kernel[k] = entry @ transition**k @ readout."""

    entry: Float[Array, "stage row lane"]
    transition: Float[Array, "stage stage row lane"]
    readout: Float[Array, "stage row lane"]

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, None]:
        return _copies(nothing, len(self.entry)), None

    def step(self, state: Array, signal: Signal, opened: Any, step: Index) -> tuple[Array, Signal]:
        stages = (self.transition * state[:, None]).sum(axis=0) + self.entry * signal
        return stages, (self.readout * stages).sum(axis=0)


def not_negative(value: Array) -> Array:
    """Remove what rounding left below 0. Unlike `maximum`, it keeps the whole slope at 0."""
    return jnp.where(value < 0, 0.0, value)


def _copies(array: Array, count: int) -> Array:
    return jnp.broadcast_to(array, (count, *array.shape))


def _powers(base: Array, count: int) -> Array:
    """base**0 to base**(count - 1), on a new leading axis. The base is never negative."""
    exponents = np.arange(count, dtype=base.dtype).reshape(-1, *[1] * base.ndim)
    return jnp.exp(exponents * stored(jnp.log(jnp.maximum(base, jnp.finfo(base.dtype).tiny))))


def _tiled(block: Block) -> Tiles:
    """The block with a few lanes to a tile."""
    width = math.gcd(block.shape[-1], _TILE)
    return block.reshape(*block.shape[:2], -1, width).transpose(2, 1, 0, 3)


def _untiled(tiles: Tiles) -> Block:
    return tiles.transpose(2, 1, 0, 3).reshape(tiles.shape[2], tiles.shape[1], -1)


def _tiled_kernel(kernel: Float[Array, "lag row #lane"], record: Array) -> Tiles:
    """In every lane of the record, after a block of zeros for the negative lags."""
    _, tiles, _, steps, width = record.shape
    padded = jnp.pad(kernel, ((steps, 0), (0, 0), (0, 0)))
    return stored(_tiled(jnp.broadcast_to(padded, (*padded.shape[:2], tiles * width))))


def _from_blocks(kernel: Tiles, record: Array, block: Index, youngest: int) -> Tiles:
    """What a block's steps get from the blocks that are `youngest` or more before it."""
    steps = record.shape[3]

    def add(age: Index, total: Tiles) -> Tiles:
        inputs = window(record, block - age, 1)[0]
        lagged = window(kernel, age * steps + 1, 2 * steps - 1, axis=2)
        return total + added(
            [
                lagged[:, :, first : first + steps] * inputs[:, :, step : step + 1]
                for step, first in enumerate(reversed(range(steps)))
            ]
        )

    return jax.lax.fori_loop(youngest, block + 1, add, jnp.zeros_like(record[0]))


def _convolved(kernel: Float[Array, "lag row lane"], signals: History) -> Block:
    """The whole convolution of the signals with the kernel, one block at a time."""
    record = stored(jax.vmap(_tiled)(signals))
    tiled = _tiled_kernel(kernel, record)
    outputs = jax.lax.map(
        lambda block: _untiled(_from_blocks(tiled, record, block, youngest=0)),
        np.arange(len(record)),
    )
    return outputs.reshape(kernel.shape)


def _write(array: Array, row: Array, index: Index, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, row, index, axis, allow_negative_indices=False
    )
