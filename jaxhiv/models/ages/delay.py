"""The delay from infection to its detection, read from the CD4 count at detection."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration
from jaxhiv.models.ages.deconvolution import Transform, edges, spectrum_of
from jaxhiv.parameters import Scalar

_CELLS = 512


def detection_delays(
    cd4: Duration, highest: Scalar, medians: Float[Array, " median"], step: Scalar
) -> Transform:
    """For each of `medians`, the delay median * (highest - count) / (highest - median count).

    A count of `highest` or more marks a fresh infection, with no delay.
    """
    # The fall from `highest`, as a share of it, is taken as uniform within each cell.
    falls = np.linspace(0, 1, _CELLS + 1)
    fall_cdf = cd4.survival(highest * (1 - falls))
    chances = jnp.diff(fall_cdf)
    middles = (falls[1:] + falls[:-1]) / 2
    mean = chances @ middles
    variance = chances @ (middles**2 + 1 / (12 * _CELLS**2)) - mean**2
    median_fall = jnp.maximum(jnp.interp(0.5, fall_cdf, falls), 1 / _CELLS)

    def delay(median: Scalar) -> Transform:
        longest = median / median_fall
        cdf = jnp.interp(edges(step) / longest, falls, fall_cdf)
        return Transform(spectrum_of(cdf), longest * mean, longest**2 * variance)

    return jax.vmap(delay)(medians)
