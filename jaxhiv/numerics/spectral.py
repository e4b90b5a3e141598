"""A convolution whose cost grows almost linearly with the number of steps.

Time is cut into spans of whole blocks. Within a span the convolution is direct. When a span ends,
its spectrum is kept, and one inverse transform gives what all earlier spans add to the next.
This is uniformly partitioned convolution, by the overlap-save method.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.numerics.compiler.fusion import window
from jaxhiv.numerics.filters import Block, BlockedConvolution, Clock, Index, Signal

# The real and the imaginary part. XLA does not vectorise complex products.
Spectra = tuple[Float[Array, "span row lane frequency"], Float[Array, "span row lane frequency"]]

# With fewer steps in all, the direct convolution is as quick.
FEWEST_STEPS = 900
_SPAN_STEPS = 120


class _Record(NamedTuple):
    """The present span's inputs; the spectra of earlier spans and the kernel; and their effect."""

    recent: Array
    inputs: Spectra
    kernel: Spectra
    inherited: Float[Array, "block step row lane"]


def _span(clock: Clock) -> Clock:
    """The clock within one span."""
    return Clock(max(round(_SPAN_STEPS / clock.steps), 1), clock.steps)


class SpectralConvolution(BlockedConvolution):
    """Any kernel. Rounding errors are relative to the largest terms within two spans."""

    def _within(self, clock: Clock) -> BlockedConvolution:
        return BlockedConvolution(self.kernel[: _span(clock).blocks * clock.steps])

    def start(self, nothing: Signal, clock: Clock) -> tuple[Array, Any]:
        span = _span(clock)
        length = span.blocks * span.steps
        count = math.ceil(clock.blocks / span.blocks)
        memory, recent = self._within(clock).start(nothing, span)
        padded = jnp.pad(
            self.kernel, ((0, (count + 1) * length - len(self.kernel)), (0, 0), (0, 0))
        )
        lags = padded.reshape(count + 1, length, *padded.shape[1:])
        kernel = _spectrum(jnp.concatenate([lags[:-1], lags[1:]], axis=1), 2 * length)
        no_spectra = jnp.zeros((count, *nothing.shape, length + 1), nothing.dtype)
        inherited = jnp.broadcast_to(nothing, (*span, *nothing.shape))
        return memory, _Record(recent, (no_spectra, no_spectra), kernel, inherited)

    def open_block(self, record: Any, block: Index, clock: Clock) -> Any:
        block_in_span = block % _span(clock).blocks
        inherited, weights = self._within(clock).open_block(
            record.recent, block_in_span, _span(clock)
        )
        return inherited + window(record.inherited, block_in_span, 1)[0], weights

    def close_block(self, record: Any, signals: Block, block: Index, clock: Clock) -> Any:
        span = _span(clock)
        span_number, block_in_span = jnp.divmod(block, span.blocks)
        record = record._replace(
            recent=super().close_block(record.recent, signals, block_in_span, span)
        )
        if span.blocks == 1:
            return _close_span(record, span_number)
        return jax.lax.cond(
            block_in_span == span.blocks - 1, _close_span, lambda same, _: same, record, span_number
        )


def _spectrum(series: Float[Array, "... step row lane"], length: int) -> tuple[Array, Array]:
    spectrum = jnp.fft.rfft(jnp.moveaxis(series, -3, -1), length)
    return spectrum.real, spectrum.imag


def _close_span(record: _Record, number: Index) -> _Record:
    """Keep this span's spectrum, and work out what all spans so far add to the next."""
    blocks, steps, rows, lanes = record.inherited.shape
    length = blocks * steps
    signals = record.recent.transpose(0, 3, 2, 1, 4).reshape(length, rows, lanes)
    real, imaginary = (
        jax.lax.dynamic_update_index_in_dim(kept, new, number, 0)
        for kept, new in zip(record.inputs, _spectrum(signals, 2 * length), strict=True)
    )

    def add(age: Index, total: tuple[Array, Array]) -> tuple[Array, Array]:
        # The product (a + ib)(c + id) of an earlier span's spectrum and the kernel's at its age.
        a, b = (window(part, number - age, 1)[0] for part in (real, imaginary))
        c, d = (window(part, age, 1)[0] for part in record.kernel)
        return total[0] + a * c - b * d, total[1] + a * d + b * c

    total = jax.lax.fori_loop(0, number + 1, add, (jnp.zeros_like(real[0]),) * 2)
    following = jnp.fft.irfft(jax.lax.complex(*total), 2 * length)[..., length:]
    inherited = jnp.moveaxis(following, -1, 0).reshape(record.inherited.shape)
    return record._replace(inputs=(real, imaginary), inherited=inherited)
