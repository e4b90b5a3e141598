"""Withholding the values that a flat likelihood leaves wherever the search began."""

import dataclasses
from typing import Any

import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.wald import wald_intervals


def identified_only(fitted: Fit, found: Intervals, options: Uncertainty) -> Intervals:
    """The intervals, with NaN for each value that depends on a flat direction.

    Bootstrap replicates never leave their common start in that direction, so their limits give
    way to the whole range. A prior does settle such a value, so posteriors stand as they are.
    """
    if options.is_bayesian or not np.asarray(fitted.spread().flat).any():
        return found
    by_name = {}
    for name, wald in wald_intervals(fitted, options).by_name.items():
        own, flat = found[name], np.isinf(wald.se)
        limits = own if options.method == "profile" else wald
        blank: tuple[Any, ...] = (np.nan, np.inf, limits.lower, limits.upper)
        by_name[name] = Interval(*(np.where(flat, *pair) for pair in zip(blank, own, strict=True)))
    return dataclasses.replace(found, by_name=by_name)
