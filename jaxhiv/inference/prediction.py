"""Prediction limits for counts whose expectation is itself uncertain."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import nbinom

from jaxhiv.inference.options import Interval, Uncertainty

Values = Float[np.ndarray, "*shape"]


def negative_binomial_limits(
    mean: Values, excess: Values, options: Uncertainty
) -> Float[np.ndarray, "2 *shape"]:
    """The limits of counts with variance `mean + excess * mean**2`."""
    size = 1 / np.maximum(excess, 1e-9)
    tails = np.reshape(options.tails, (2,) + (1,) * np.ndim(mean))
    with np.errstate(invalid="ignore"):
        # Beyond these SciPy's search for a quantile is slow, and the limit says nothing anyway.
        boundless = (excess > 1e6) | (mean > 1e12)
        success = np.where(boundless, 1.0, size / (size + mean))
        limits = nbinom.ppf(tails, np.where(boundless, 1.0, size), success)
    return np.where(boundless, np.where(tails < 0.5, 0, np.inf), limits)


def prediction_limits(
    expected: Interval, overdispersion: Values | float, options: Uncertainty
) -> Float[np.ndarray, "2 *shape"]:
    """Negative-binomial limits that add the uncertainty of `expected` to the scatter of counts.

    Each side takes its own spread from that side of the interval, and lies no nearer than it.
    """
    with np.errstate(all="ignore"):
        reach = np.abs(np.array([expected.lower, expected.upper]) / expected.value - 1)
        spread = np.where(expected.value > 0, reach / ndtri(options.tails[1]), 0)
        excess = (1 + spread**2) * (1 + overdispersion) - 1
    means = np.broadcast_to(expected.value, excess.shape)
    limits = negative_binomial_limits(means, excess, options)
    return np.array(
        [
            np.minimum(limits[0, 0], np.ceil(expected.lower)),
            np.maximum(limits[1, 1], np.floor(expected.upper)),
        ]
    )
