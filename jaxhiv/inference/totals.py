"""Intervals of sums over groups that were fitted apart, and of ratios of such sums."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.pooling import normal_interval
from jaxhiv.parameters import Constraint

# A prime, so that no two groups of runs with nearby seeds share their replicates.
SEED_STRIDE = 1_000_003


@dataclasses.dataclass(frozen=True)
class Sums:
    """Which quantities add up over groups, and how.

    Attributes:
        names: The quantities that are summed.
        ratios: For each ratio, the names of its numerator and its denominator among the sums.
        groups: The groups that make up the total; by default all.
        normal_ranges: Each quantity's range, if totals without draws are to be taken as normal.
            Otherwise their sums keep the skew of the groups' limits, and ratios have no limits.
        medians_add: Whether a posterior's total is the sum of the groups' medians, so that tables
            add up, and not the median of the summed draws.
        zero_over_zero: The value of a ratio whose two terms are both 0.
    """

    names: Sequence[str]
    ratios: Mapping[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    groups: Sequence[str] | None = None
    normal_ranges: Mapping[str, Constraint] | None = None
    medians_add: bool = False
    zero_over_zero: float = np.nan

    def ratio(self, numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            quotient = numerator / denominator
        return np.where((numerator == 0) & (denominator == 0), self.zero_over_zero, quotient)


def group_options(options: Uncertainty, place: int, stride: int = SEED_STRIDE) -> Uncertainty:
    """The options with a separate seed for the group at `place`, since groups are independent."""
    return dataclasses.replace(options, seed=(options.seed + stride * place) % 2**32)


def sum_intervals(by_group: Mapping[str, Intervals], sums: Sums, options: Uncertainty) -> Intervals:
    """Sums of independent groups and their ratios: draw by draw if every group has draws.

    One group is its own total, with all of its quantities.
    """
    parts = [by_group[group] for group in (by_group if sums.groups is None else sums.groups)]
    if len(parts) == 1:
        return Intervals(parts[0].by_name, draws=parts[0].draws)
    uses_medians = options.is_bayesian and not sums.medians_add
    by_name, draws = {}, {}

    for name in sums.names:
        terms = [part[name] for part in parts]
        value = np.sum([term.value for term in terms], axis=0)
        if all(name in part.draws for part in parts):
            count = min(len(part.draws[name]) for part in parts)
            draws[name] = np.sum([part.draws[name][:count] for part in parts], axis=0)
            interval = Interval.of_draws(None if uses_medians else value, draws[name], options)
            # A diverging replicate stands in the draws at a finite value, where its search stopped.
            is_unbounded = np.any([np.isinf(term.upper) for term in terms], axis=0)
            by_name[name] = interval._replace(upper=np.where(is_unbounded, np.inf, interval.upper))
        elif sums.normal_ranges is not None:
            se = np.sqrt(sum(term.se**2 for term in terms))
            by_name[name] = normal_interval(value, se, sums.normal_ranges[name], options)
        else:
            by_name[name] = _skewed_sum(value, terms)

    for name, (top, bottom) in sums.ratios.items():
        value = sums.ratio(by_name[top].value, by_name[bottom].value)
        if top in draws and bottom in draws:
            draws[name] = sums.ratio(draws[top], draws[bottom])
            by_name[name] = Interval.of_draws(None if uses_medians else value, draws[name], options)
        elif sums.normal_ranges is not None:
            with np.errstate(all="ignore"):
                variance = sum(
                    _residual_variance(part[top], part[bottom], part[name], value) for part in parts
                )
                se = np.sqrt(np.maximum(variance, 0)) / by_name[bottom].value
            by_name[name] = normal_interval(value, se, sums.normal_ranges[name], options)
        else:
            by_name[name] = Interval.bare(value)
    return Intervals(by_name, draws=draws)


def _skewed_sum(total: np.ndarray, terms: Sequence[Interval]) -> Interval:
    """The distances to each side's limits add in squares, which keeps any skew.

    This is the method of variance estimates recovery (Zou and Donner 2008).
    """
    se = np.hypot.reduce([term.se for term in terms])
    below = np.hypot.reduce([term.value - term.lower for term in terms])
    above = np.hypot.reduce([term.upper - term.value for term in terms])
    return Interval(total, se, total - below, total + above)


def _residual_variance(
    top: Interval, bottom: Interval, ratio: Interval, overall: np.ndarray
) -> np.ndarray:
    """One group's Var(T - R B), for its numerator T and denominator B, and the overall ratio R.

    By the delta method, Var(R) is the sum of these over the groups, divided by (sum of B)^2.
    Cov(T, B) follows from the standard error of the group's ratio r = T / B, since
    B^2 Var(r) = Var(T) - 2 r Cov(T, B) + r^2 Var(B).
    """
    cross_term = top.se**2 + (ratio.value * bottom.se) ** 2 - (bottom.value * ratio.se) ** 2
    covariance = np.where(ratio.value > 0, cross_term / (2 * ratio.value), 0)
    return top.se**2 - 2 * overall * covariance + (overall * bottom.se) ** 2
