"""Intervals that allow for the choice of knots.

AIC gives up knots at the price of a bias about as large as the standard error, which no interval
worked out within the chosen spline can see. So intervals come from a mixture of the candidates.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxhiv.analyses.cd4.fitting import Candidate
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.wald import wald_interval
from jaxhiv.parameters import Constraint

_LEAST_RELATIVE_WEIGHT = 0.02

Weights = Float[np.ndarray, " candidate"]


def plausible(chosen: Candidate, candidates: list[Candidate]) -> tuple[list[Candidate], Weights]:
    """The candidates that count, with the chosen one first, and their shares in the mixture.

    A needless parameter lowers the deviance by 1 on average, so deviance plus parameters measures
    bias alone. AIC adds as much again for variance, which an interval must show and not avoid.
    """
    ordered = [chosen, *(each for each in candidates if each is not chosen and not each.fit.reason)]
    bias = np.array([each.parameters - 2 * each.log_likelihood for each in ordered])
    weights = np.exp((bias.min() - bias) / 2)
    kept = np.union1d([0], np.flatnonzero(weights > _LEAST_RELATIVE_WEIGHT))
    return [ordered[place] for place in kept], weights[kept] / weights[kept].sum()


def mixture(
    views: Sequence[Interval], weights: Weights, rule: Constraint, options: Uncertainty
) -> Interval:
    """The Wald interval with the mean and variance of a mixture. The first view is the chosen."""
    values, errors = (np.array([view[part] for view in views]) for part in (0, 1))
    # A rival that cannot estimate a quantity says nothing against a fit that can.
    sound = np.isfinite(values + errors)
    sound &= sound[0]
    values, errors = np.where(sound, values, values[0]), np.where(sound, errors, errors[0])
    with np.errstate(invalid="ignore"):
        mean = values[0] + np.average(np.where(sound, values - values[0], 0), 0, weights)
        se = np.sqrt(np.average(errors**2 + np.where(sound, values - mean, 0) ** 2, 0, weights))
    return wald_interval(mean, se, ndtri(options.tails[1]), rule)


def about(value: np.ndarray, interval: Interval) -> Interval:
    """A mixture's interval as that of the chosen fit's estimate, which it must hold."""
    lower, upper = np.minimum(interval.lower, value), np.maximum(interval.upper, value)
    return Interval(value, interval.se, lower, upper)


def widened(profile: Interval, alone: Interval, mixed: Interval) -> Interval:
    """Profile limits, moved out by as much as the mixture moves the Wald limits."""
    with np.errstate(invalid="ignore"):
        lower = np.maximum(profile.lower - np.fmax(alone.lower - mixed.lower, 0), 0)
        upper = profile.upper + np.fmax(mixed.upper - alone.upper, 0)
    return Interval(profile.value, mixed.se, lower, upper)
