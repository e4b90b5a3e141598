"""Intervals by Monte Carlo, for quantities that are too curved for the delta method."""

import jax
import numpy as np
from jaxtyping import Float

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.quantities import quantities_at
from jaxhiv.inference.wald import identification_warnings
from jaxhiv.numerics.compiler.sharding import map_sharded

_CHUNK = 8


def monte_carlo_intervals(fitted: Fit, options: Uncertainty) -> Intervals:
    """Percentiles of every quantity, over normal draws of the fit's free coordinates.

    There are none if a parameter is not identified, since its variance is infinite.
    """
    # The optimum goes first in the batch, which saves compiling the quantities again for it.
    positions = np.vstack([fitted.position, normal_positions(fitted, options.draws, options.seed)])
    quantities = jax.device_get(map_sharded(quantities_at, fitted, positions, chunk=_CHUNK))
    if not fitted.is_identified:
        bare = {name: Interval.bare(values[0]) for name, values in quantities.items()}
        return Intervals(bare, identification_warnings(fitted))
    draws = {name: values[1:] for name, values in quantities.items()}
    by_name = {name: Interval.of_draws(quantities[name][0], draws[name], options) for name in draws}
    return Intervals(by_name, options.replicate_warnings(0, "draws"), draws)


def normal_positions(fitted: Fit, count: int, seed: int) -> Float[np.ndarray, "draw free"]:
    """Draws from the normal approximation at the optimum, cut off at the bounds."""
    noise = np.random.default_rng(seed).normal(size=(count, fitted.space.size))
    steps = noise @ np.asarray(fitted.spread().root).T
    return (np.asarray(fitted.position) + steps).clip(*fitted.space.bounds())
