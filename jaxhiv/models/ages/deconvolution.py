"""Sums and differences of independent times, as products and ratios of Fourier transforms.

Masses sit on a circle of `POINTS` equal steps, of which the last quarter stands for times below 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Complex, Float

from jaxhiv.durations import Duration, Gamma
from jaxhiv.parameters import Scalar

POINTS = 4096
# The misplaced mass beyond which a deconvolution is no distribution.
MATERIAL = 0.01

_BELOW_ZERO = POINTS // 4
_PHASES = 2 * np.pi * np.fft.rfftfreq(POINTS)
# Transforms smaller than this are rounding error, which a division would blow up.
_NOISE = 1e-13

Spectrum = Complex[Array, " frequency"]
Curve = Float[Array, " time"]


class Transform(NamedTuple):
    """A distribution's transform on the circle, and its exact mean and variance."""

    spectrum: Spectrum
    mean: Scalar
    variance: Scalar

    def plus(self, other: "Transform") -> "Transform":
        """The distribution of the sum of two independent times."""
        return Transform(
            self.spectrum * other.spectrum, self.mean + other.mean, self.variance + other.variance
        )


class Deconvolved(NamedTuple):
    """A distribution as users read it. `density` keeps its sign, and is given at `signed_times`."""

    mean: Scalar
    median: Scalar
    sd: Scalar
    negative_mass: Scalar
    cdf: Curve
    density: Curve


def edges(step: Scalar) -> Float[Array, " point"]:
    """The upper end of each point's cell, from 0 onwards."""
    return step * (np.arange(POINTS) + 0.5)


def spectrum_of(cdf: Float[Array, " point"]) -> Spectrum:
    """The transform of a distribution with this CDF at `edges`."""
    return jnp.fft.rfft(jnp.diff(cdf, prepend=0))


def difference(total: Duration, part: Duration, step: Scalar) -> Transform:
    """The X for which `part` + X is distributed as `total`. It may have negative masses."""
    if isinstance(total, Gamma) and isinstance(part, Gamma):
        above, below = (d.shape * jnp.log1p(1j * _PHASES / step / d.rate) for d in (part, total))
        logs = above - below
        # A ratio that grows is no distribution; the cap only keeps it finite.
        spectrum = jnp.exp(jnp.minimum(logs.real, 50) + 1j * logs.imag)
    else:
        densities = (d.density(step * np.arange(POINTS)) for d in (total, part))
        above, below = (jnp.fft.rfft(density / density.sum()) for density in densities)
        spectrum = above * below.conj() / (below.real**2 + below.imag**2 + _NOISE**2)
    # Averaging each point with its neighbours stops a jump in the density from ringing.
    spectrum *= np.cos(_PHASES / 2) ** 2
    return Transform(spectrum, total.mean() - part.mean(), total.variance() - part.variance())


def signed_times(step: float) -> Float[np.ndarray, " time"]:
    """The times of `Deconvolved.density`: every fourth point, a quarter circle either way."""
    return step * np.arange(-_BELOW_ZERO, _BELOW_ZERO, 4)


def summarise(transform: Transform, step: Scalar, times: Curve) -> Deconvolved:
    """The distribution's moments, its median, and its CDF at `times`.

    `negative_mass` counts the mass that is negative or lies before time 0. Where that is
    material, the median and CDF are those of the gamma distribution with the same moments.
    Leaving such draws out of an interval would narrow it.
    """
    masses = jnp.roll(jnp.fft.irfft(transform.spectrum, POINTS), _BELOW_ZERO)
    # Two cells of grace hold what the averaging spreads from a density that is high at 0.
    early, late = masses[: _BELOW_ZERO - 2], masses[_BELOW_ZERO - 2 :]
    negative_mass = jnp.abs(early).sum() + jnp.maximum(-late, 0).sum()
    ends, reached = edges(step) - _BELOW_ZERO * step, jnp.cumsum(masses)
    cell = jnp.argmax(reached >= 0.5)
    median = ends[cell] - step * (reached[cell] - 0.5) / masses[cell]
    cdf = jnp.where(times > 0, jnp.interp(times, ends, reached), 0).clip(0, 1)

    sound = (negative_mass <= MATERIAL) & (transform.mean > 0) & (transform.variance > 0)
    gamma_median, gamma_cdf = _like_gamma(
        jnp.maximum(transform.mean, step), transform.variance, times
    )
    return Deconvolved(
        mean=transform.mean,
        median=jnp.where(sound, median, gamma_median),
        sd=jnp.where(
            transform.variance > 0,
            jnp.sqrt(jnp.where(transform.variance > 0, transform.variance, 1)),
            0,
        ),
        negative_mass=negative_mass,
        cdf=jnp.where(sound, cdf, gamma_cdf),
        density=masses[: 2 * _BELOW_ZERO : 4] / step,
    )


def _like_gamma(mean: Scalar, variance: Scalar, times: Curve) -> tuple[Scalar, Curve]:
    """Median and CDF by the approximation of Wilson and Hilferty."""
    spread = jnp.clip(variance / mean**2, 1e-4, 4) / 9
    score = (jnp.cbrt(times) / jnp.cbrt(mean) - 1 + spread) / jnp.sqrt(spread)
    return mean * (1 - spread) ** 3, jnp.where(times > 0, ndtr(score), 0)
