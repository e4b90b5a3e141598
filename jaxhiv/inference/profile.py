"""Profile-likelihood intervals for the parameters and derived quantities of any fit."""

import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxhiv import progress
from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.profile_search import LimitSearch
from jaxhiv.inference.profile_surface import Surface, scale_for
from jaxhiv.inference.quantities import constraint_of
from jaxhiv.inference.wald import wald_intervals
from jaxhiv.models.labels import axes_of, element_labels
from jaxhiv.parameters import Constraint

# Each element costs about ten evaluations of the curvature, so large arrays are left to Wald.
_LARGEST_PARAMETER = 32
_LARGEST_DERIVED = 8
_SIDES = (-1, 1)
# A log-likelihood higher than the fit's by more than this shows a better maximum.
_NOTICEABLE_GAIN = 1e-3

Limits = Float[np.ndarray, "quantity side"]


def profile_intervals(
    fitted: Fit, options: Uncertainty, profiled: Iterable[str] | None = None
) -> Intervals:
    """The values at which the profile log-likelihood is within chi-square(1) / 2 of its maximum.

    An estimate on a bound gets a one-sided interval. A limit that does not exist is the end of
    the quantity's range. Quantities outside `profiled` get Wald intervals, as do all standard
    errors; by default those are the large arrays, and a warning names them.
    """
    by_name = dict(wald_intervals(fitted, options).by_name)
    names = _small(fitted, by_name) if profiled is None else tuple(profiled)
    for name in names:
        if name not in by_name:
            raise InputError(f"There is no quantity '{name}'. {suggestion(name, by_name)}")
    warnings = []
    rest = [name for name in by_name if name not in names]
    if profiled is None and rest:
        warnings.append(
            f"{shortlist(rest)}: too many values to profile, so these have Wald intervals. "
            "--uncertainty bootstrap covers them all."
        )
    if not names:
        return Intervals(by_name, warnings)

    sizes = [by_name[name].value.size for name in names]
    # From here on, each element of an array counts as a quantity.
    rules = [constraint_of(fitted, name) for name in names for _ in range(by_name[name].value.size)]
    surface = Surface(fitted, names, allowed_fall=ndtri(options.tails[1]) ** 2 / 2)
    limits = _limits(surface, rules)
    for name, part in zip(names, np.split(limits, np.cumsum(sizes)[:-1]), strict=True):
        by_name[name] = by_name[name].with_limits(part.T.reshape(2, *by_name[name].value.shape))
    labels = [label for name in names for label in _labels(fitted, name, by_name[name])]
    # A curve's band shows for itself where it reaches the end of its range.
    may_warn = np.repeat([name in _small(fitted, by_name) for name in names], sizes)
    return Intervals(
        by_name, _warnings(surface, rules, limits, labels, may_warn, options) + warnings
    )


def _small(fitted: Fit, by_name: dict[str, Interval]) -> tuple[str, ...]:
    """The quantities that have few enough elements to profile by default."""
    names = []
    for name, interval in by_name.items():
        largest = _LARGEST_PARAMETER if name in fitted.space.names else _LARGEST_DERIVED
        if 0 < interval.value.size <= largest:
            names.append(name)
    return tuple(names)


def _labels(fitted: Fit, name: str, interval: Interval) -> list[str]:
    axes = axes_of(fitted.model, name)
    return element_labels(fitted.model, name, axes, interval.value.shape, fitted.data)


def _limits(surface: Surface, rules: list[Constraint]) -> Limits:
    estimates = surface.optimum.quantities
    limits = np.full((len(rules), 2), np.nan)
    searches = {
        (index, end): LimitSearch(surface, index, side, scale_for(rules[index], estimates[index]))
        for index, (end, side) in itertools.product(range(len(rules)), enumerate(_SIDES))
        if not np.isnan(estimates[index])
    }
    with progress.task("Profiling", len(searches)) as advance:
        for where, search in searches.items():
            limits[where] = search.limit_from(surface.optimum)
            advance(1)
    # One search may have passed through a point that lies beyond the limit found by another.
    for (index, end), search in searches.items():
        side = search.side
        extreme = surface.extremes[index, side]
        farthest, limit = extreme.quantities[index], limits[index, end]
        if side * farthest <= side * limit or extreme is surface.optimum:
            continue
        if not np.isclose(farthest, limit, rtol=1e-5, atol=0):
            resumed = LimitSearch(surface, index, side, scale_for(rules[index], farthest))
            limit = resumed.limit_from(extreme)
        limits[index, end] = side * np.maximum(side * limit, side * farthest)
    ranges = np.array([(rule.lower, rule.upper) for rule in rules])
    return limits.clip(ranges[:, :1], ranges[:, 1:])


def _warnings(
    surface: Surface,
    rules: list[Constraint],
    limits: Limits,
    labels: list[str],
    may_warn: Bool[np.ndarray, " quantity"],
    options: Uncertainty,
) -> list[str]:
    estimates = surface.optimum.quantities
    names = np.array(labels)
    warnings = []
    if surface.least_fall < -_NOTICEABLE_GAIN:
        warnings.append(
            f"Profiling found a log-likelihood higher by {-surface.least_fall:.3g} than the fit's, "
            "so the fit is only a local maximum. Distrust the estimates and their intervals."
        )
    bounds = np.array([(rule.lower, rule.upper) for rule in rules])
    # On a log or logit scale, which has no bounds, a limit of 0 or 1 is as open as an infinite one.
    open_ended = np.isinf(limits) | (np.isin(limits, (0, 1)) & np.isinf(bounds))
    open_ended &= (may_warn & np.isfinite(estimates))[:, None] & (limits != estimates[:, None])
    for end, (limit, direction) in enumerate([("lower", "small"), ("upper", "large")]):
        if open_ended[:, end].any():
            warnings.append(
                f"The data set no {limit} {100 * options.level:g}% limit on "
                f"{shortlist(names[open_ended[:, end]])}: however {direction} the value, the "
                f"log-likelihood stays within {surface.allowed_fall:.2f} of its maximum. Quote "
                "the other limit rather than the estimate."
            )
    on_bound = may_warn & (bounds == estimates[:, None]).any(axis=1) & (limits[:, 0] < limits[:, 1])
    if on_bound.any():
        warnings.append(
            f"{shortlist(names[on_bound])}: estimated on a bound, so the interval is one-sided."
        )
    lost = np.isnan(limits).any(axis=1) & ~np.isnan(estimates)
    if lost.any():
        warnings.append(
            f"The profile of {shortlist(names[lost])} could not be followed to its limit, which "
            "is left empty. Try --uncertainty bootstrap."
        )
    return warnings
