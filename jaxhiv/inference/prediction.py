"""Prediction limits for counts whose expectation is itself uncertain."""

import numpy as np
from jaxtyping import Float
from scipy.special import betainc

from jaxhiv.inference.options import Interval, Uncertainty

Values = Float[np.ndarray, "*shape"]


def negative_binomial_limits(
    mean: Values, excess: Values, options: Uncertainty
) -> Float[np.ndarray, "2 *shape"]:
    """The limits of counts with variance `mean + excess * mean**2`."""
    size = 1 / np.maximum(excess, 1e-9)
    tails = np.reshape(options.tails, (2,) + (1,) * np.ndim(mean))
    with np.errstate(invalid="ignore"):
        # Beyond these the limit says nothing.
        boundless = (excess > 1e6) | (mean > 1e12)
        limits = _quantile(tails, size, np.where(boundless, 0.0, mean))
    return np.where(boundless, np.where(tails < 0.5, 0, np.inf), limits)


def _quantile(probability: Values, size: Values, mean: Values) -> Values:
    """The negative binomial quantile, from P(X <= k) = betainc(size, k + 1, size / (size + mean)).

    It is found by bisection, since importing `scipy.stats` takes longer than most commands' work.
    """
    # Cantelli's inequality brackets it.
    deviation = np.sqrt(mean + mean**2 / size)
    below = np.maximum(np.floor(mean - deviation * np.sqrt((1 - probability) / probability)), 0) - 1
    above = np.ceil(mean + deviation * np.sqrt(probability / (1 - probability)))
    while (above - below > 1 + 1e-12 * above).any():
        middle = np.ceil((below + above) / 2)
        reached = betainc(size, middle + 1, size / (size + mean)) >= probability
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    return np.abs(above)


def prediction_limits(
    expected: Interval, overdispersion: Values | float, options: Uncertainty
) -> Float[np.ndarray, "2 *shape"]:
    """Negative-binomial limits that add the uncertainty of `expected` to the scatter of counts.

    If the mean has the coefficient of variation c, a count has the variance mean + excess * mean^2,
    where 1 + excess = (1 + c^2) (1 + overdispersion). Each limit takes c from its side of the
    interval, and lies no nearer than that side.
    """
    with np.errstate(all="ignore"):
        relative_widths = np.abs(expected.limits / expected.value - 1)
        variation = np.where(expected.value > 0, relative_widths / options.z_score, 0)
        excess = (1 + variation**2) * (1 + overdispersion) - 1
    means = np.broadcast_to(expected.value, excess.shape)
    # The axes are the limit, and the side from which its excess came.
    limits = negative_binomial_limits(means, excess, options)
    lower = np.minimum(limits[0, 0], np.ceil(expected.lower))
    upper = np.maximum(limits[1, 1], np.floor(expected.upper))
    return np.array([lower, upper])
