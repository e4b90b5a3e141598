"""Intervals that allow for spline weights which came to rest at 0.

Weights of 0 or more are a stricter demand than incidence of 0 or more: a curve that sets out slowly
and then climbs steeply needs a negative one. Refits and profiles cannot pass that bound, so their
limits stop short on one side. Wald's method can, and shows by how much.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Uncertainty

Draws = Float[np.ndarray, "draw *shape"]


def holding_zeros(fitted: Fit) -> Fit:
    """The fit as if its weights on the bound were known to be 0: itself if there are none."""
    held, place = np.array(fitted.held), fitted.space.slices()["incidence_weights"]
    resting = np.asarray(fitted.on_bound)[place]
    held[place] |= resting
    return dataclasses.replace(fitted, held=jax.device_put(held)) if resting.any() else fitted


def released(found: Interval, held: Interval, free: Interval) -> Interval:
    """Limits moved out by what freeing those weights adds to Wald's, but never past Wald's."""
    with np.errstate(invalid="ignore"):
        down = np.minimum(held.lower, found.lower) - free.lower
        up = free.upper - np.maximum(held.upper, found.upper)
    down, up = (np.where(np.isfinite(gap) & (gap > 0), gap, 0) for gap in (down, up))
    return found._replace(lower=found.lower - down, upper=found.upper + up)


def spread_to(draws: Draws, old: Interval, new: Interval, options: Uncertainty) -> Draws:
    """The draws in the same order, spread out to the new limits, for sums over groups to use."""
    ranks = draws.argsort(axis=0).argsort(axis=0)
    scores = ndtri((np.arange(len(draws)) + 0.5) / len(draws))[ranks] / ndtri(options.tails[1])
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.where(scores < 0, old.lower - new.lower, new.upper - old.upper))
    return np.maximum(draws + scores * gaps, 0)
