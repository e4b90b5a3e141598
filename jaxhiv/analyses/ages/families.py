"""Choosing a sample's family by Pearson's chi-square.

The candidates are fitted with SciPy: each takes milliseconds, where compiling it takes seconds.
The winner is the start of the differentiable fit, from which all estimates come.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from jaxhiv.durations import Duration, Gamma, LogNormal, Weibull
from jaxhiv.io.ages import SampleRows
from jaxhiv.models.ages.samples import typical

Curve = Callable[[np.ndarray], np.ndarray]

_MOST_BINS = 12
_FEWEST_IN_BIN = 5


class _Member(NamedTuple):
    """One distribution of a family, in SciPy's terms."""

    distribution: Any
    shape: float
    scale: float


class _Family(NamedTuple):
    """`member` has roughly a given mean and coefficient of variation (CV).

    `duration` turns SciPy's shape and scale into the same distribution in JAX.
    """

    member: Callable[[float, float], _Member]
    duration: Callable[[Any, Any], Duration]


_FAMILIES = {
    "gamma": _Family(
        member=lambda mean, cv: _Member(stats.gamma, cv**-2, mean * cv**2),
        duration=lambda shape, scale: Gamma(shape, 1 / scale),
    ),
    "lognormal": _Family(
        member=lambda mean, cv: _Member(stats.lognorm, cv, mean),
        duration=lambda shape, scale: LogNormal(scale, shape),
    ),
    "weibull": _Family(
        member=lambda mean, cv: _Member(stats.weibull_min, 1 / cv, mean),
        duration=Weibull,
    ),
}
AGE_FAMILIES = tuple(_FAMILIES)


def best_family(
    sample: SampleRows, families: Sequence[str]
) -> tuple[Duration, list[dict[str, Any]]]:
    """The fit with the least chi-square, and a row about each fit."""
    fits = {}
    ranking: list[dict[str, Any]] = []
    for family in families:
        member, log_likelihood = _maximum_likelihood(sample, _FAMILIES[family])
        fits[family] = _FAMILIES[family].duration(member.shape, member.scale)
        survival = member.distribution(member.shape, scale=member.scale).sf
        row = {"family": family, "log_likelihood": log_likelihood}
        ranking.append(row | pearson(sample, survival, parameters=2))
    # With too few groups every family fits perfectly, and the first is kept.
    best = min(ranking, key=lambda row: round(row["chi_square"], 4))
    return fits[best["family"]], [row | {"chosen": row is best} for row in ranking]


def _maximum_likelihood(sample: SampleRows, family: _Family) -> tuple[_Member, float]:
    """The family's best member, and its log-likelihood.

    With n people in each row and N in all, of whom only those in (below, above] could be seen:

        log L = sum n log f(value) + sum n log P(lower < X <= upper) - N log P(below < X <= above)

    where the first sum is over single values, and the second over groups.
    """
    single = sample.lower == sample.upper
    total = sample.count.sum()
    # The truncation range enters as one more group, with a count of -N.
    ends = np.array([sample.lower, sample.upper])[:, ~single]
    ends = np.column_stack([ends, [sample.below, sample.above]])
    weights = np.append(sample.count[~single], -total)

    def loss(log_mean_and_cv: np.ndarray) -> float:
        distribution, shape, scale = family.member(*np.exp(log_mean_and_cv))
        cdf_lower, cdf_upper = distribution.cdf(ends, shape, scale=scale)
        survival_lower, survival_upper = distribution.sf(ends, shape, scale=scale)
        # Differences are taken in the nearer tail, where they lose no digits.
        chances = np.where(cdf_upper < 0.5, cdf_upper - cdf_lower, survival_lower - survival_upper)
        log_densities = distribution.logpdf(sample.lower[single], shape, scale=scale)
        of_values = sample.count[single] @ log_densities
        of_groups = weights @ np.log(np.maximum(chances, 1e-300))
        return -(of_values + of_groups) / total

    mean, spread = typical(sample.lower, sample.upper, sample.count)
    start = np.log([mean, max(spread / mean, 0.05)])
    with np.errstate(all="ignore"):
        optimum = optimize.minimize(
            loss,
            start,
            method="L-BFGS-B",
            jac="3-point",
            bounds=optimize.Bounds(start - 2, start + 2),
            options={"ftol": 1e-14, "gtol": 1e-8},
        )
    return family.member(*np.exp(optimum.x)), float(-optimum.fun * total)


def pearson(sample: SampleRows, survival: Curve, parameters: int) -> dict[str, Any]:
    """Pearson's test over the observed range, in bins that depend on the sample alone.

    X^2 = sum (observed - expected)^2 / expected, on bins - 1 - parameters degrees of freedom.
    """
    lower, upper = cells(sample)
    starts = _bin_starts(sample)
    surviving = survival(np.append(lower[starts], upper[-1]))
    observed = np.add.reduceat(sample.count, starts)
    expected = sample.count.sum() * np.diff(surviving) / (surviving[-1] - surviving[0])
    statistic = float(((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum())
    freedom = max(len(starts) - 1 - parameters, 0)
    p_value = float(stats.chi2.sf(statistic, freedom)) if freedom else np.nan
    return {"chi_square": statistic, "degrees_of_freedom": freedom, "p_value": p_value}


def _bin_starts(sample: SampleRows) -> list[int]:
    """The first row of each bin. A bin closes when it and the rest both hold enough people."""
    total = sample.count.sum()
    bin_size = _FEWEST_IN_BIN if sample.grouped else max(_FEWEST_IN_BIN, total / _MOST_BINS)
    cumulative = np.cumsum(sample.count)
    starts = [0]
    while True:
        in_earlier_bins = cumulative[starts[-1] - 1] if starts[-1] else 0
        last_row = int(np.searchsorted(cumulative, in_earlier_bins + bin_size))
        if last_row >= len(cumulative) or total - cumulative[last_row] < bin_size:
            return starts
        starts.append(last_row + 1)


def cells(sample: SampleRows) -> tuple[np.ndarray, np.ndarray]:
    """The stretch that each row stands for. Single values reach halfway to their neighbours."""
    between = (sample.upper[:-1] + sample.lower[1:]) / 2
    lower, upper = np.append(sample.lower[0], between), np.append(between, sample.upper[-1])
    if sample.lower[0] == sample.upper[0]:
        lower[0] -= upper[0] - lower[0]
    if sample.lower[-1] == sample.upper[-1]:
        upper[-1] += upper[-1] - lower[-1]
    return lower.clip(sample.below, sample.above), upper.clip(sample.below, sample.above)
