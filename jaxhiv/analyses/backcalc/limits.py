"""Limits for each group and for their total, with the uncertainty of fitted durations added."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhiv import progress
from jaxhiv.analyses.backcalc.fitting import Fitted
from jaxhiv.inference.fitting import Fit, refit
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.backcalc.model import QUANTITIES, BackCalculation
from jaxhiv.numerics.sharding import map_sharded

Curves = dict[str, Interval]


class Limits(NamedTuple):
    by_group: list[Curves]
    total: Curves
    warnings: list[str]


def all_limits(fits: list[Fitted], draws: dict[str, np.ndarray], options: Uncertainty) -> Limits:
    """Groups are independent given the durations, so each draw of those serves all groups."""
    by_group, warnings = [], []
    for index, fitted in enumerate(fits):
        own = dataclasses.replace(options, seed=(options.seed + index) % 2**32)
        found = intervals(fitted.smoothed.fit, own, profiled=QUANTITIES)
        by_group.append(found.by_name)
        prefix = f"{fitted.candidate.group}: " * (len(fits) > 1)
        warnings += [prefix + warning for warning in found.warnings]
    total = {name: _summed([curves[name] for curves in by_group]) for name in QUANTITIES}
    if not draws or options.method == "none":
        return Limits(by_group, total, warnings)

    count = min(map(len, draws.values()))
    draws = {name: values[:count] for name, values in draws.items()}
    sums = dict.fromkeys(QUANTITIES, np.zeros(()))
    with progress.task("Refitting under the uncertain durations", len(fits)) as advance:
        for fitted, curves in zip(fits, by_group, strict=True):
            shared = (fitted.smoothed.fit, fitted.candidate.model)
            refits = jax.device_get(map_sharded(_redrawn, shared, draws, chunk=1))
            for name in QUANTITIES:
                curves[name] = _widened(curves[name], refits[name], options)
                sums[name] = sums[name] + refits[name]
            advance(1)
    if failed := int(np.isnan(sums["infections"]).any(axis=1).sum()):
        warnings.append(
            f"Under {failed} of {count} draws of the fitted durations the back-calculation found "
            "no optimum. They were left out, so the intervals may be too narrow."
        )
    total = {name: _widened(total[name], sums[name], options) for name in QUANTITIES}
    return Limits(by_group, total, warnings)


def _redrawn(shared: tuple[Fit, BackCalculation], values: dict[str, Array]) -> dict[str, Array]:
    fit, model = shared
    course = model.replace(values).course(fit.data)
    again = refit(fit, dataclasses.replace(fit.model, incubation=course), fit.data)
    derived = again.model.derived(fit.data)
    return {name: jnp.where(again.converged, value, jnp.nan) for name, value in derived.items()}


def _summed(parts: list[Interval]) -> Interval:
    """A sum of independent parts. Each side's distances add in squares, which keeps any skew."""
    value, se, lower, upper = np.array(parts).transpose(1, 0, 2)
    se, below, above = np.hypot.reduce([se, value - lower, upper - value], axis=1)
    return Interval(value.sum(axis=0), se, value.sum(axis=0) - below, value.sum(axis=0) + above)


def _widened(given: Interval, refits: np.ndarray, options: Uncertainty) -> Interval:
    """Add the scatter of the refits to an interval: side by side, in squares, on the log scale."""
    between = Interval.of_draws(given.value, refits[~np.isnan(refits).any(axis=1)], options)
    with np.errstate(all="ignore"):
        ratios = np.log(np.array([given[2:], between[2:]]) / given.value) * [[-1], [1]]
        below, above = np.where(given.value > 0, np.hypot(*ratios.clip(0)), 0)
        se = np.hypot(given.se, between.se)
        return Interval(given.value, se, given.value * np.exp(-below), given.value * np.exp(above))
