"""The regularised incomplete gamma functions, in log space and smooth in both arguments.

JAX's `gammainc` has no second derivative in its shape and underflows in the tails. Here a fixed
series covers small x and a fixed quadrature the rest, so there is no loop to differentiate.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxhiv.numerics.quadrature import gauss_legendre
from jaxhiv.numerics.special import Tails, Values, both_tails

_SERIES_BELOW = 2.0
_SERIES_TERMS = 24
_NODES = 36
# The integrand is followed until it has fallen by this many powers of e.
_DEPTH = 36.0
_STIRLING_ABOVE = 15.0


def log_gamma_kernel(shape: Values, x: Values) -> Values:
    """log(x**shape * exp(-x) / Gamma(shape)) for x > 0, without cancellation at large shapes."""
    large = shape > _STIRLING_ABOVE
    big = jnp.where(large, shape, _STIRLING_ABOVE)
    # Stirling's series for log Gamma, beyond its leading terms.
    terms = jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], x.dtype)
    correction = jnp.polyval(terms, (1 / big) ** 2) / big
    excess = (x - big) / big
    close = jnp.abs(excess) < 0.5
    log_ratio = jnp.where(close, jnp.log1p(jnp.where(close, excess, 0)), jnp.log(x) - jnp.log(big))
    stirling = big * log_ratio - (x - big) + jnp.log(big / (2 * math.pi)) / 2 - correction
    return jnp.where(large, stirling, shape * jnp.log(x) - x - gammaln(shape))


def log_gamma_tails(shape: Values, x: Values) -> Tails:
    """log P(shape, x) and log Q(shape, x), for finite x > 0."""
    small = x < _SERIES_BELOW
    near, far = jnp.where(small, x, 1), jnp.where(small, _SERIES_BELOW, x)
    is_lower = far < shape
    log_tail = jnp.where(small, _by_series(shape, near), _by_quadrature(shape, far, is_lower))
    return both_tails(log_tail, small | is_lower)


def _by_series(shape: Values, x: Values) -> Values:
    """log P, where P = x**a / Gamma(1 + a) * (1 + a * sum over n of (-x)**n / (n! (a + n))).

    Every term is of the order of a tiny shape a, so that 1 - P keeps its precision.
    """
    orders = np.arange(1, _SERIES_TERMS + 1)
    signed = np.cumprod(-1 / orders).astype(x.dtype)
    orders = orders.astype(x.dtype)
    log_x = jnp.log(x)
    terms = signed / (shape[..., None] + orders) * jnp.exp(orders * log_x[..., None])
    return shape * log_x - _log_factorial(shape) + jnp.log1p(shape * terms.sum(axis=-1))


def _log_factorial(x: Values) -> Values:
    """log Gamma(1 + x), by its series in the zeta values where 1 + x would round x away."""
    tiny = x < jnp.finfo(x.dtype).eps ** 0.2
    # zeta(4) / 4, -zeta(3) / 3, zeta(2) / 2, and minus Euler's constant.
    terms = [math.pi**4 / 360, -1.2020569031595942 / 3, math.pi**2 / 12, -np.euler_gamma, 0]
    series = jnp.polyval(jnp.array(terms, x.dtype), jnp.where(tiny, x, 0))
    return jnp.where(tiny, series, gammaln(1 + x))


def _by_quadrature(shape: Values, x: Values, is_lower: jax.Array) -> Values:
    """The log of the tail that leads away from the mode, by Gauss-Legendre quadrature.

    With u = log(s / x), it is `log_gamma_kernel` plus the log of the integral from 0 of
    exp(shape u - x (exp(u) - 1)): downwards for the lower tail, and upwards for the upper.
    """
    fixed_shape, fixed_x = jax.lax.stop_gradient((shape, x))
    depth = _DEPTH / fixed_x
    # The fall has a linear and a curved part; either alone bounds how far to go.
    downwards = (depth + jnp.sqrt(depth * (depth + 8))) / 2
    upwards = jnp.log1p(depth + jnp.sqrt(2 * depth))
    width = jnp.minimum(
        jnp.where(is_lower, downwards, upwards), _DEPTH / jnp.abs(fixed_x - fixed_shape)
    )
    nodes, weights = (part.astype(x.dtype) for part in gauss_legendre(_NODES))
    steps = jnp.where(is_lower, -width, width)[..., None] * nodes
    integrand = jnp.exp(shape[..., None] * steps - x[..., None] * jnp.expm1(steps))
    return log_gamma_kernel(shape, x) + jnp.log(width) + jnp.log((weights * integrand).sum(axis=-1))
