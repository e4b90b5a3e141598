"""Intervals from several fits: a mixture of rival models, or Rubin's rules over imputed copies."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit, ndtr, stdtrit

from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.wald import wald_interval
from jaxhiv.parameters import NON_NEGATIVE, PROBABILITY, RATE, Constraint

# Beyond this many logs above an estimate, the upper limit of a count grows only in proportion.
_MOST_LOGS = 1.5


def normal_interval(
    value: np.ndarray, se: np.ndarray, rule: Constraint, options: Uncertainty
) -> Interval:
    """The Wald interval. For a count that must be positive, the scale follows its precision.

    Symmetric limits serve while they lie within a quarter of the estimate. From a half on the
    limits are those of the log scale, which never reach 0.
    """
    reach = options.z_score
    interval = wald_interval(value, se, reach, rule)
    if rule != RATE:
        return interval
    plain = wald_interval(value, se, reach, NON_NEGATIVE)
    upper = np.minimum(interval.upper, value + reach * se * np.expm1(_MOST_LOGS) / _MOST_LOGS)
    with np.errstate(all="ignore"):
        share = np.interp(np.nan_to_num(reach * se / value), (0.25, 0.5), (0, 1))
        limits = np.array([interval.lower, upper])
        limits = np.where(share < 1, share * limits + (1 - share) * np.array(plain[2:]), limits)
    return Interval(value, se, *limits)


def mixture(
    parts: Sequence[Interval],
    weights: Float[np.ndarray, " part"],
    rule: Constraint,
    options: Uncertainty,
) -> Interval:
    """The interval with the mean and variance of a mixture. The first part is the chosen fit."""
    values, errors = (np.array([part[field] for part in parts]) for field in (0, 1))
    # A rival that cannot estimate a quantity says nothing against a fit that can.
    sound = np.isfinite(values + errors)
    sound &= sound[0]
    values, errors = np.where(sound, values, values[0]), np.where(sound, errors, errors[0])
    with np.errstate(invalid="ignore"):
        mean = values[0] + np.average(np.where(sound, values - values[0], 0), 0, weights)
        se = np.sqrt(np.average(errors**2 + np.where(sound, values - mean, 0) ** 2, 0, weights))
    return normal_interval(mean, se, rule, options)


def rubin(
    value: np.ndarray, copies: Sequence[Interval], rule: Constraint, options: Uncertainty
) -> Interval:
    """The interval about `value` by Rubin's rules, with his degrees of freedom for few copies."""
    values, errors = (np.array([copy[field] for copy in copies]) for field in (0, 1))
    with np.errstate(all="ignore"):
        between = (1 + 1 / len(copies)) * values.var(axis=0, ddof=1)
        variance = np.mean(errors**2, axis=0) + between
        freedom = np.fmin((len(copies) - 1) * (variance / between) ** 2, 1e9)
    stretch = stdtrit(freedom, options.tails[1]) / options.z_score
    se = np.sqrt(variance)
    return normal_interval(value, stretch * se, rule, options)._replace(se=se)


def widened(interval: Interval, narrow: Interval, wide: Interval, rule: Constraint) -> Interval:
    """Limits moved out as far as `wide` lies beyond `narrow`, on the scale that suits `rule`."""
    forward, back = (np.log, np.exp) if rule.is_logarithmic else (np.asarray, np.asarray)
    if rule == PROBABILITY:
        forward, back = logit, expit
    limits = []
    with np.errstate(all="ignore"):
        for own, old, new, outer in zip(
            interval[2:], narrow[2:], wide[2:], (np.fmin, np.fmax), strict=True
        ):
            moved = back(forward(own) + forward(new) - forward(old))
            is_inside = np.isfinite(forward(own) + forward(old))
            moved = outer(own, np.where(is_inside, moved, new)).clip(*rule.range)
            limits.append(np.where(np.isnan(own), np.nan, moved))
        se = np.sqrt(interval.se**2 + np.fmax(wide.se**2 - narrow.se**2, 0))
    return Interval(interval.value, se, *limits)


def about(value: np.ndarray, interval: Interval) -> Interval:
    """The interval as that of the estimate `value`, which its limits are stretched to hold."""
    lower, upper = np.minimum(interval.lower, value), np.maximum(interval.upper, value)
    return Interval(value, interval.se, lower, upper)


def probability_below(
    interval: Interval, threshold: float, options: Uncertainty, rule: Constraint
) -> np.ndarray:
    """The probability under the normal distribution that has the interval's two limits."""
    scale = logit if rule == PROBABILITY else np.asarray
    with np.errstate(all="ignore"):
        lower, upper = scale(interval.lower), scale(interval.upper)
        spread = (upper - lower) / (2 * options.z_score)
        return ndtr((scale(threshold) - (lower + upper) / 2) / spread)
