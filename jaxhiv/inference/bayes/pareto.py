"""Pareto smoothing of importance weights, and its diagnostic (Vehtari and others 2024)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import boxcox, softmax

Weights = Float[np.ndarray, " draw"]

# Above this tail index no practical number of draws makes the weighted estimates reliable.
MOST_PARETO_K = 0.7


class SmoothedWeights(NamedTuple):
    """Weights that sum to 1, and the tail index of the ratios that they came from."""

    weights: Weights
    pareto_k: float


def smooth(log_ratios: Float[np.ndarray, " draw"]) -> SmoothedWeights:
    """The largest ratios replaced by the quantiles of a generalised Pareto fitted to them."""
    count = len(log_ratios)
    ratios = np.exp(log_ratios - log_ratios.max())
    tail_length = int(min(count / 5, 3 * np.sqrt(count)))
    order = np.argsort(ratios)[-tail_length - 1 :]
    threshold, tail = ratios[order[0]], order[1:]
    excess = ratios[tail] - threshold
    if threshold > 0.5:
        # Ratios that all but agree show a close fit, whatever the shape of their scatter.
        return SmoothedWeights(ratios / ratios.sum(), 0.0)
    if excess[len(excess) // 4] < 1e-30:
        # A few draws hold all the weight, which leaves no tail to fit.
        return SmoothedWeights(ratios / ratios.sum(), np.inf)
    shape, scale = _fit_tail(excess)
    survival = 1 - (np.arange(len(tail)) + 0.5) / len(tail)
    # The quantile is threshold + scale (survival**-shape - 1) / shape.
    quantiles = threshold + scale * boxcox(1 / survival, shape)
    ratios[tail] = np.minimum(quantiles, 1.0)
    return SmoothedWeights(ratios / ratios.sum(), shape)


def effective_size(weights: Weights) -> float:
    """Kish's effective sample size: (sum of the weights)**2 / (sum of their squares)."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


def _fit_tail(excess: Float[np.ndarray, " tail"]) -> tuple[float, float]:
    """A generalised Pareto's shape and scale from sorted values (Zhang and Stephens 2009)."""
    count = len(excess)
    grid_size = 30 + int(np.sqrt(count))
    quartile = excess[int(count / 4 + 0.5) - 1]
    spacing = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    # The grid is of minus the shape over the scale, given which the best shape has a closed form.
    grid = 1 / excess[-1] + spacing / (3 * max(quartile, 1e-30))
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile_log_likelihood = count * (np.log(-grid / shapes) - shapes - 1)
    posterior_mean = softmax(profile_log_likelihood) @ grid
    shape = np.log1p(-posterior_mean * excess).mean()
    # A weak prior, worth 10 values, shrinks the shape towards 0.5.
    shrunk_shape = (count * shape + 10 * 0.5) / (count + 10)
    return float(shrunk_shape), float(-shape / posterior_mean)
