"""Choosing a sample's family by Pearson's chi-square.

The candidates are fitted with SciPy: each takes milliseconds, where compiling it takes seconds.
The winner is the start of the differentiable fit, from which all estimates come.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats

from jaxhiv.durations import Duration, Gamma, LogNormal, Weibull
from jaxhiv.io.ages import SampleRows
from jaxhiv.models.ages.samples import typical

Curve = Callable[[np.ndarray], np.ndarray]

_MOST_BINS, _FEWEST_IN_BIN = 12, 5

# Each family's member with about this mean and coefficient of variation, in SciPy and in JAX.
_MEMBERS: dict[str, tuple[Callable[[float, float], Any], Callable[[float, float], Duration]]] = {
    "gamma": (
        lambda mean, cv: (stats.gamma, cv**-2, mean * cv**2),
        lambda shape, scale: Gamma(shape, 1 / scale),  # type: ignore[arg-type]
    ),
    "lognormal": (
        lambda mean, cv: (stats.lognorm, cv, mean),
        lambda shape, scale: LogNormal(scale, shape),  # type: ignore[arg-type]
    ),
    "weibull": (lambda mean, cv: (stats.weibull_min, 1 / cv, mean), Weibull),  # type: ignore[dict-item]
}
AGE_FAMILIES = tuple(_MEMBERS)


def best_family(
    sample: SampleRows, families: Sequence[str]
) -> tuple[Duration, list[dict[str, Any]]]:
    """The fit with the least chi-square, and a row about each fit."""
    fits = {}
    ranking: list[dict[str, Any]] = []
    for family in families:
        (kind, shape, scale), log_likelihood = _fitted(sample, _MEMBERS[family][0])
        fits[family] = _MEMBERS[family][1](shape, scale)
        row = {"family": family, "log_likelihood": log_likelihood}
        ranking.append(row | pearson(sample, kind(shape, scale=scale).sf, parameters=2))
    # With too few groups every family fits perfectly, and the first is kept.
    best = min(ranking, key=lambda row: round(row["chi_square"], 4))
    return fits[best["family"]], [row | {"chosen": row is best} for row in ranking]


def _fitted(sample: SampleRows, member: Callable[[float, float], Any]) -> tuple[Any, float]:
    single, total = sample.lower == sample.upper, sample.count.sum()
    ends = np.array([sample.lower, sample.upper])[:, ~single]
    ends = np.column_stack([ends, [sample.below, sample.above]])
    weights = np.append(sample.count[~single], -total)

    def misfit(logs: np.ndarray) -> float:
        kind, shape, scale = member(*np.exp(logs))
        below, above = kind.cdf(ends, shape, scale=scale), kind.sf(ends, shape, scale=scale)
        chances = np.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1])
        at_values = sample.count[single] @ kind.logpdf(sample.lower[single], shape, scale=scale)
        return -(at_values + weights @ np.log(np.maximum(chances, 1e-300))) / total

    mean, spread = typical(*sample[:3])
    start = np.log([mean, max(spread / mean, 0.05)])
    with np.errstate(all="ignore"):
        optimum = optimize.minimize(
            misfit,
            start,
            method="L-BFGS-B",
            jac="3-point",
            bounds=optimize.Bounds(start - 2, start + 2),
            options={"ftol": 1e-14, "gtol": 1e-8},
        )
    return member(*np.exp(optimum.x)), float(-optimum.fun * total)


def pearson(sample: SampleRows, survival: Curve, parameters: int) -> dict[str, Any]:
    """The test over the observed range, in bins that depend on the sample alone."""
    lower, upper = cells(sample)
    total = sample.count.sum()
    wanted = _FEWEST_IN_BIN if sample.grouped else max(_FEWEST_IN_BIN, total / _MOST_BINS)
    reached, starts = np.cumsum(sample.count), [0]
    while True:
        before = reached[starts[-1] - 1] if starts[-1] else 0
        end = int(np.searchsorted(reached, before + wanted))
        if end >= len(reached) or total - reached[end] < wanted:
            break
        starts.append(end + 1)
    left = survival(np.append(lower[starts], upper[-1]))
    observed = np.add.reduceat(sample.count, starts)
    expected = total * np.diff(left) / (left[-1] - left[0])
    statistic = float(((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum())
    freedom = max(len(starts) - 1 - parameters, 0)
    p_value = float(stats.chi2.sf(statistic, freedom)) if freedom else np.nan
    return {"chi_square": statistic, "degrees_of_freedom": freedom, "p_value": p_value}


def cells(sample: SampleRows) -> tuple[np.ndarray, np.ndarray]:
    """The stretch that each row stands for. Single values reach halfway to their neighbours."""
    between = (sample.upper[:-1] + sample.lower[1:]) / 2
    lower, upper = np.append(sample.lower[0], between), np.append(between, sample.upper[-1])
    if sample.lower[0] == sample.upper[0]:
        lower[0] -= upper[0] - lower[0]
    if sample.lower[-1] == sample.upper[-1]:
        upper[-1] += upper[-1] - lower[-1]
    return lower.clip(sample.below, sample.above), upper.clip(sample.below, sample.above)
