"""Sums and differences of independent times, as products and ratios of Fourier transforms.

Masses sit on a circle of `POINTS` equal steps, of which the last quarter stands for times below 0.

If total = part + X with independent terms, their characteristic functions obey

    phi_X(w) = phi_total(w) / phi_part(w)

and means and variances subtract. For a gamma distribution, phi(w) = (1 + i w / rate)^-shape in the
sign convention of the FFT.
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
_LARGEST_LOG_RATIO = 50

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
        minus_log_part, minus_log_total = (
            gamma.shape * jnp.log1p(1j * _PHASES / step / gamma.rate) for gamma in (part, total)
        )
        log_ratio = minus_log_part - minus_log_total
        # A ratio that grows is no distribution; the cap only keeps it finite.
        spectrum = jnp.exp(jnp.minimum(log_ratio.real, _LARGEST_LOG_RATIO) + 1j * log_ratio.imag)
    else:
        densities = (duration.density(step * np.arange(POINTS)) for duration in (total, part))
        of_total, of_part = (jnp.fft.rfft(density / density.sum()) for density in densities)
        # Tikhonov regularisation of of_total / of_part.
        spectrum = of_total * of_part.conj() / (of_part.real**2 + of_part.imag**2 + _NOISE**2)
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
    # The two cells before 0 are allowed: averaging spreads a density that is high at 0 into them.
    early, late = masses[: _BELOW_ZERO - 2], masses[_BELOW_ZERO - 2 :]
    negative_mass = jnp.abs(early).sum() + jnp.maximum(-late, 0).sum()
    ends = edges(step) - _BELOW_ZERO * step
    cumulative = jnp.cumsum(masses)
    cell = jnp.argmax(cumulative >= 0.5)
    median = ends[cell] - step * (cumulative[cell] - 0.5) / masses[cell]
    cdf = jnp.where(times > 0, jnp.interp(times, ends, cumulative), 0).clip(0, 1)

    is_distribution = (negative_mass <= MATERIAL) & (transform.mean > 0) & (transform.variance > 0)
    gamma_median, gamma_cdf = _like_gamma(
        jnp.maximum(transform.mean, step), transform.variance, times
    )
    return Deconvolved(
        mean=transform.mean,
        median=jnp.where(is_distribution, median, gamma_median),
        sd=jnp.where(
            transform.variance > 0,
            jnp.sqrt(jnp.where(transform.variance > 0, transform.variance, 1)),
            0,
        ),
        negative_mass=negative_mass,
        cdf=jnp.where(is_distribution, cdf, gamma_cdf),
        density=masses[: 2 * _BELOW_ZERO : 4] / step,
    )


def _like_gamma(mean: Scalar, variance: Scalar, times: Curve) -> tuple[Scalar, Curve]:
    """A gamma distribution's median and CDF, by the approximation of Wilson and Hilferty (1931).

    (T / mean)^(1/3) is nearly normal, with variance v = variance / (9 mean^2) and mean 1 - v.
    """
    root_variance = jnp.clip(variance / mean**2, 1e-4, 4) / 9
    z_score = (jnp.cbrt(times) / jnp.cbrt(mean) - 1 + root_variance) / jnp.sqrt(root_variance)
    return mean * (1 - root_variance) ** 3, jnp.where(times > 0, ndtr(z_score), 0)
