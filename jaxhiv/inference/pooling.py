"""Intervals from several fits: a mixture of rival models, or Rubin's rules over imputed copies."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit, ndtr, stdtrit

from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.wald import wald_interval
from jaxhiv.parameters import NON_NEGATIVE, PROBABILITY, RATE, Constraint

# Beyond this many logs above an estimate, the upper limit of a count grows only in proportion.
_MOST_LOGS = 1.5
# Half-widths, as shares of the estimate, between which limits pass from symmetric to log-scale.
_BLENDED_WIDTHS = (0.25, 0.5)


def normal_interval(
    value: np.ndarray, se: np.ndarray, rule: Constraint, options: Uncertainty
) -> Interval:
    """The Wald interval. For a count that must be positive, the scale follows its precision.

    Symmetric limits serve while they lie within a quarter of the estimate. From a half on the
    limits are those of the log scale, which never reach 0.
    """
    interval = wald_interval(value, se, options.z_score, rule)
    if rule != RATE:
        return interval
    symmetric = wald_interval(value, se, options.z_score, NON_NEGATIVE).limits
    half_width = options.z_score * se
    upper = np.minimum(interval.upper, value + half_width * np.expm1(_MOST_LOGS) / _MOST_LOGS)
    logarithmic = np.array([interval.lower, upper])
    with np.errstate(all="ignore"):
        weight = np.interp(np.nan_to_num(half_width / value), _BLENDED_WIDTHS, (0, 1))
        blended = weight * logarithmic + (1 - weight) * symmetric
    return interval.with_limits(np.where(weight < 1, blended, logarithmic))


def mixture(
    parts: Sequence[Interval],
    weights: Float[np.ndarray, " part"],
    rule: Constraint,
    options: Uncertainty,
) -> Interval:
    """The interval with the mean and variance of a mixture. The first part is the chosen fit.

    mean = sum of w * value,  variance = sum of w * (se^2 + (value - mean)^2)
    """
    values = np.array([part.value for part in parts])
    errors = np.array([part.se for part in parts])
    # Where a rival cannot estimate a quantity, the chosen fit takes its place.
    usable = np.isfinite(values + errors)
    usable &= usable[0]
    values = np.where(usable, values, values[0])
    errors = np.where(usable, errors, errors[0])
    with np.errstate(invalid="ignore"):
        offsets = np.where(usable, values - values[0], 0)
        mean = values[0] + np.average(offsets, axis=0, weights=weights)
        deviations = np.where(usable, values - mean, 0)
        se = np.sqrt(np.average(errors**2 + deviations**2, axis=0, weights=weights))
    return normal_interval(mean, se, rule, options)


def rubin(
    value: np.ndarray, copies: Sequence[Interval], rule: Constraint, options: Uncertainty
) -> Interval:
    """The interval about `value` by Rubin's rules for m imputed copies (Rubin 1987).

    With the mean variance W within copies and the variance B between them, the total is
    T = W + (1 + 1/m) B. Limits follow Student's t on (m - 1) (T / ((1 + 1/m) B))^2 degrees of
    freedom.
    """
    values = np.array([copy.value for copy in copies])
    errors = np.array([copy.se for copy in copies])
    with np.errstate(all="ignore"):
        between = (1 + 1 / len(copies)) * values.var(axis=0, ddof=1)
        variance = np.mean(errors**2, axis=0) + between
        freedom = np.fmin((len(copies) - 1) * (variance / between) ** 2, 1e9)
    t_over_z = stdtrit(freedom, options.tails[1]) / options.z_score
    se = np.sqrt(variance)
    return normal_interval(value, t_over_z * se, rule, options)._replace(se=se)


def widened(interval: Interval, narrow: Interval, wide: Interval, rule: Constraint) -> Interval:
    """Limits moved out as far as `wide` lies beyond `narrow`, on the scale that suits `rule`."""
    forward, back = _scale_for(rule)
    with np.errstate(all="ignore"):
        moved = back(forward(interval.limits) + forward(wide.limits) - forward(narrow.limits))
        # A limit at the end of its range is infinite on that scale, and takes the wide one.
        is_inside = np.isfinite(forward(interval.limits) + forward(narrow.limits))
        lower, upper = np.where(is_inside, moved, wide.limits)
        limits = np.array([np.fmin(interval.lower, lower), np.fmax(interval.upper, upper)])
        limits = np.where(np.isnan(interval.limits), np.nan, limits.clip(*rule.range))
        se = np.sqrt(interval.se**2 + np.fmax(wide.se**2 - narrow.se**2, 0))
    return Interval(interval.value, se, *limits)


def _scale_for(rule: Constraint) -> tuple[Callable, Callable]:
    """A transformation to the whole real line, and its inverse."""
    if rule == PROBABILITY:
        return logit, expit
    if rule.is_logarithmic:
        return np.log, np.exp
    return np.asarray, np.asarray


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
        sd = (upper - lower) / (2 * options.z_score)
        return ndtr((scale(threshold) - (lower + upper) / 2) / sd)
