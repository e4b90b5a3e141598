"""The families of distributions that a file can name, for a prior or for a sweep's draws.

This module imports neither JAX nor SciPy, so that a file's keys can be checked at once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    """A family of distributions. Every function takes its numbers last, in the order of `keys`.

    The log density is `log_kernel(xp, x, ...) + log_constant(...)`, where `xp` is NumPy or JAX's
    NumPy. It holds within the `support` only, to which the caller must keep. A family without
    `log_kernel` is no prior, and one without `quantile` cannot be swept.
    """

    keys: tuple[str, ...]
    requirement: str
    holds: Callable[..., Any]
    support: Callable[..., tuple[Any, Any]]
    quantile: Callable[..., Any] | None = None
    log_kernel: Callable[..., Any] | None = None
    log_constant: Callable[..., Any] | None = None
    # The key that a compartment model may leave out, to centre the prior on the parameter's value.
    centre: str | None = None


def _special() -> Any:
    # A quarter of a second that sweeps of other distributions, and other commands, need not wait.
    from scipy import special

    return special


def _log_gamma(values: np.ndarray) -> np.ndarray:
    # math.lgamma raises an error beyond about 1e305.
    return np.vectorize(math.lgamma, otypes=[float])(np.minimum(values, 1e300))


def _log_power(xp: Any, base: Any, exponent: Any) -> Any:
    """log(base^exponent), which is 0 where the exponent is 0, even if the base is too."""
    return exponent * xp.log(xp.where(exponent == 0, 1, base))


def _normal_log_constant(centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return -np.log(sd) - math.log(2 * math.pi) / 2


def _lognormal_log_kernel(xp: Any, x: Any, median: Any, sigma: Any) -> Any:
    return -((xp.log(x / median) / sigma) ** 2) / 2 - xp.log(x)


def _triangular_quantile(p: np.ndarray, low: float, mode: float, high: float) -> np.ndarray:
    rising = low + np.sqrt(p * (high - low) * (mode - low))
    falling = high - np.sqrt((1 - p) * (high - low) * (high - mode))
    return np.where(rising < mode, rising, falling)


def _dirichlet_log_constant(concentration: np.ndarray) -> np.ndarray:
    return _log_gamma(concentration.sum(axis=-1)) - _log_gamma(concentration).sum(axis=-1)


FAMILIES = {
    "uniform": Family(
        keys=("low", "high"),
        requirement="low below high",
        holds=lambda low, high: low < high,
        support=lambda low, high: (low, high),
        quantile=lambda p, low, high: low * (1 - p) + high * p,
        log_kernel=lambda xp, x, low, high: xp.zeros_like(x),
        log_constant=lambda low, high: -np.log(high - low),
    ),
    "loguniform": Family(
        keys=("low", "high"),
        requirement="low above 0 and below high",
        holds=lambda low, high: (low > 0) & (low < high),
        support=lambda low, high: (low, high),
        quantile=lambda p, low, high: np.minimum(low * (high / low) ** p, high),
        log_kernel=lambda xp, x, low, high: -xp.log(x),
        log_constant=lambda low, high: -np.log(np.log(high) - np.log(low)),
    ),
    "normal": Family(
        keys=("mean", "sd"),
        requirement="sd above 0",
        holds=lambda mean, sd: sd > 0,
        support=lambda mean, sd: (-math.inf, math.inf),
        quantile=lambda p, mean, sd: mean + sd * _special().ndtri(p),
        log_kernel=lambda xp, x, mean, sd: -(((x - mean) / sd) ** 2) / 2,
        log_constant=_normal_log_constant,
        centre="mean",
    ),
    "lognormal": Family(
        keys=("median", "sigma"),
        requirement="median and sigma above 0",
        holds=lambda median, sigma: (median > 0) & (sigma > 0),
        support=lambda median, sigma: (0.0, math.inf),
        quantile=lambda p, median, sigma: median * np.exp(sigma * _special().ndtri(p)),
        log_kernel=_lognormal_log_kernel,
        log_constant=_normal_log_constant,
        centre="median",
    ),
    "triangular": Family(
        keys=("low", "mode", "high"),
        requirement="low below high, and mode between them",
        holds=lambda low, mode, high: (low <= mode) & (mode <= high) & (low < high),
        support=lambda low, mode, high: (low, high),
        quantile=_triangular_quantile,
    ),
    "beta": Family(
        keys=("a", "b"),
        requirement="a and b above 0",
        holds=lambda a, b: (a > 0) & (b > 0),
        support=lambda a, b: (0.0, 1.0),
        quantile=lambda p, a, b: _special().betaincinv(a, b, p),
        log_kernel=lambda xp, x, a, b: _log_power(xp, x, a - 1) + _log_power(xp, 1 - x, b - 1),
        log_constant=lambda a, b: _log_gamma(a + b) - _log_gamma(a) - _log_gamma(b),
    ),
    "gamma": Family(
        keys=("shape", "rate"),
        requirement="shape and rate above 0",
        holds=lambda shape, rate: (shape > 0) & (rate > 0),
        support=lambda shape, rate: (0.0, math.inf),
        quantile=lambda p, shape, rate: _special().gammaincinv(shape, p) / rate,
        log_kernel=lambda xp, x, shape, rate: _log_power(xp, x, shape - 1) - rate * x,
        log_constant=lambda shape, rate: shape * np.log(rate) - _log_gamma(shape),
    ),
    # Of shares that sum to 1 along the last axis.
    "dirichlet": Family(
        keys=("concentration",),
        requirement="concentration as a list of numbers above 0",
        holds=lambda concentration: concentration > 0,
        support=lambda concentration: (0.0, 1.0),
        log_kernel=lambda xp, x, concentration: _log_power(xp, x, concentration - 1).sum(axis=-1),
        log_constant=_dirichlet_log_constant,
    ),
}

PRIOR_FAMILIES = {name: family for name, family in FAMILIES.items() if family.log_kernel}
SWEEP_FAMILIES = {name: family for name, family in FAMILIES.items() if family.quantile}
