"""Intervals by Monte Carlo, for quantities that are too curved for the delta method."""

import jax
import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.quantities import quantities_at
from jaxhiv.inference.wald import identification_warnings
from jaxhiv.numerics.sharding import map_sharded

_CHUNK = 8


def monte_carlo_intervals(fitted: Fit, options: Uncertainty) -> Intervals:
    """Percentiles of every quantity, over normal draws of the fit's free coordinates.

    There are none if a parameter is not identified, since its variance is infinite.
    """
    spread = jax.device_get(fitted.spread())
    noise = np.random.default_rng(options.seed).normal(size=(options.draws, fitted.space.size))
    # The optimum goes first in the batch, which saves compiling the quantities again for it.
    steps = np.pad(noise @ spread.root.T, ((1, 0), (0, 0)))
    positions = (np.asarray(fitted.position) + steps).clip(*fitted.space.bounds())
    quantities = jax.device_get(map_sharded(quantities_at, fitted, positions, chunk=_CHUNK))
    if spread.flat.any():
        bare = {name: Interval.bare(values[0]) for name, values in quantities.items()}
        return Intervals(bare, identification_warnings(fitted))
    draws = {name: values[1:] for name, values in quantities.items()}
    by_name = {
        name: Interval.of_draws(quantities[name][0], draws[name], options) for name in quantities
    }
    warnings = []
    if options.draws * options.tails[0] < 2:
        warnings.append(
            f"{options.draws} draws are too few for {options.level:.0%} limits. Raise --draws."
        )
    return Intervals(by_name, warnings, draws)
