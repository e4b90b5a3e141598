"""Intervals that allow for the choice of knots, for weights at 0 and for the steps before the fit.

AIC gives up knots at the price of a bias about as large as the standard error, which no interval
within the chosen spline can show. So intervals come from a mixture of the candidates.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxhiv.analyses.cd4.fitting import GroupFit
from jaxhiv.inference.bootstrap import mixed_bootstrap_intervals
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.pooling import about, mixture, normal_interval, rubin, widened
from jaxhiv.inference.totals import GroupIntervals, group_options
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.inference.wald import Quantities, identification_warnings, wald_intervals
from jaxhiv.models.cd4.model import RANGES, RATIOS, SUMS
from jaxhiv.models.cd4.padding import padded

ByName = Mapping[str, Interval]

_PROFILED = ("infections", "undiagnosed")


def find_intervals(groups: Sequence[GroupFit], options: Uncertainty) -> GroupIntervals:
    """Each group's intervals and those of their sum, with the variance between any copies added."""

    def with_total(parts: list[Intervals]) -> list[Intervals]:
        summed = [part for part, each in zip(parts, groups, strict=True) if each.group.in_total]
        return [*parts, _totals(summed, options)]

    # Groups share their delays and trade imputed cases, so each copy is summed before pooling.
    versions = zip(*([each.chosen.fit, *each.copies] for each in groups), strict=True)
    walds = [with_total([wald(fit, options) for fit in fits]) for fits in versions]
    mixed = with_total(
        [_group(each, walds[0][n], group_options(options, n)) for n, each in enumerate(groups)]
    )
    *by_group, total = (
        _pooled(own, main, copies, options)
        for own, main, *copies in zip(mixed, *walds, strict=True)
    )
    names = (each.group.name for each in groups)
    return GroupIntervals(dict(zip(names, by_group, strict=True)), total)


def wald(fitted: Fit, options: Uncertainty, *, zeros_known: bool = False) -> Intervals:
    """Wald intervals, in which a weight that came to rest at 0 is not thereby known to be 0."""
    if options.method == "none":
        return intervals(fitted, options)
    # A dispersion of 0 only means Poisson counts, and the curvature there may have either sign.
    known = fitted.space.mask(["overdispersion", *["incidence_weights"] * zeros_known])
    held = np.asarray(fitted.held) | (np.asarray(fitted.on_bound) & known)
    masks = jax.device_put({"held": held, "on_bound": np.zeros_like(held)})
    model, data = padded(fitted.model, fitted.data)
    longer = dataclasses.replace(fitted, model=model, data=data, **masks)
    information = _sandwich_information if model.errors == "two-step" else None
    by_name, years = wald_intervals(longer, options, information).by_name, len(fitted.data.counts)
    by_name |= {name: Interval(*(part[:years] for part in by_name[name])) for name in RANGES}
    labelled = dataclasses.replace(longer, model=fitted.model)
    return Intervals(by_name, identification_warnings(labelled))


def _group(group: GroupFit, own: Intervals, options: Uncertainty) -> Intervals:
    """`own` are the chosen fit's Wald intervals. A mixture's centres are not the estimates."""
    candidates, weights = group.plausible()
    fits = [each.fit for each in candidates]
    if options.method == "none" or options.is_bayesian:
        return intervals(fits[0], options)

    def mixed(parts: list[Intervals]) -> ByName:
        return {n: mixture([p[n] for p in parts], weights, RANGES[n], options) for n in RANGES}

    free = mixed([own, *(wald(each, options) for each in fits[1:])])
    if options.method == "wald":
        return Intervals({**own.by_name, **free}, own.warnings)
    if options.method == "profile":
        profile = intervals(fits[0], options, profiled=_PROFILED)
        held, by_name = wald(fits[0], options, zeros_known=True), {**own.by_name, **free}
        for name in _PROFILED:
            alone = _released(profile[name], held[name], own[name])._replace(se=own[name].se)
            by_name[name] = widened(alone, own[name], free[name], RANGES[name])
        return Intervals(by_name, own.warnings + profile.warnings)
    drawn = mixed_bootstrap_intervals(fits, weights.tolist(), options)
    held_mixed = mixed([wald(each, options, zeros_known=True) for each in fits])
    by_name, draws = dict(drawn.by_name), dict(drawn.draws)
    for name in RANGES:
        moved = _released(drawn[name], held_mixed[name], free[name])
        draws[name] = _spread(draws[name], drawn[name], moved, options).clip(*RANGES[name].range)
        se = np.fmax(moved.se, Interval.of_draws(moved.value, draws[name], options).se)
        by_name[name] = moved._replace(se=se)
    if len(fits) > 1:
        # The weights of different splines have nothing in common.
        by_name["incidence_weights"] = own["incidence_weights"]
        del draws["incidence_weights"]
    return Intervals(by_name, own.warnings + drawn.warnings, draws, drawn.failed_draws)


def _released(interval: Interval, held: Interval, free: Interval) -> Interval:
    """Limits moved out by what freeing the weights at 0 adds to Wald's, but never past Wald's.

    A curve that sets out slowly and then climbs steeply needs a negative weight. Refits and
    profiles cannot pass that bound, so their limits stop short on one side.
    """
    with np.errstate(invalid="ignore"):
        down = np.minimum(held.lower, interval.lower) - free.lower
        up = free.upper - np.maximum(held.upper, interval.upper)
    down, up = (np.where(np.isfinite(gap) & (gap > 0), gap, 0) for gap in (down, up))
    return interval._replace(lower=interval.lower - down, upper=interval.upper + up)


def _spread(draws: np.ndarray, old: Interval, new: Interval, options: Uncertainty) -> np.ndarray:
    """The draws in the same order, spread out to the new limits, for sums over groups to use."""
    ranks = draws.argsort(axis=0).argsort(axis=0)
    scores = ndtri((np.arange(len(draws)) + 0.5) / len(draws))[ranks] / options.z_score
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.where(scores < 0, old.lower - new.lower, new.upper - old.upper))
    return draws + scores * gaps


def _pooled(
    own: Intervals, main: Intervals, copies: list[Intervals], options: Uncertainty
) -> Intervals:
    """The intervals about the chosen fit's estimates, widened as the copies widen Wald's."""
    by_name = dict(own.by_name)
    for name in set(RANGES) & set(by_name):
        rule, (value, se, _, _) = RANGES[name], main[name]
        if len(copies) > 1:
            pooled = rubin(value, [copy[name] for copy in copies], rule, options)
            by_name[name] = widened(
                own[name], normal_interval(value, se, rule, options), pooled, rule
            )
        by_name[name] = about(own[name].value if options.is_bayesian else value, by_name[name])
    # The limits of each part of the living are limits of the living too.
    limits = np.max([by_name[name][2:] for name in ("living", "diagnosed", "undiagnosed")], axis=0)
    by_name["living"] = by_name["living"]._replace(lower=limits[0], upper=limits[1])
    return dataclasses.replace(own, by_name=by_name)


def _sandwich_information(
    fitted: Fit, values: Quantities, slopes: Quantities
) -> Float[Array, "free free"]:
    """Godambe's information: that of a Poisson fit to counts which scatter more."""
    model, data, free = fitted.model, fitted.data, jnp.outer(~fitted.held, ~fitted.held)
    expected, slope = values["expected"], slopes["expected"]
    extra = model.scatter().variance(expected, expected) - expected
    weighted = slope * extra * model.fisher_weights(expected, data) ** 2
    variance = (fitted.information + jnp.tensordot(weighted, slope, ((1, 2), (1, 2)))) * free
    scale = jnp.sqrt(jnp.where(jnp.diag(variance) > 0, jnp.diag(variance), 1))
    inverse = jnp.linalg.pinv(variance / jnp.outer(scale, scale), 1e-15, hermitian=True)
    sensitivity = fitted.information * free / scale
    return sensitivity @ inverse @ sensitivity.T


def _totals(parts: list[Intervals], options: Uncertainty) -> Intervals:
    """Sums over independent groups, and ratios of such sums: from draws where there are any."""
    if len(parts) == 1:
        return Intervals(parts[0].by_name)
    values = _with_ratios({name: sum(part[name].value for part in parts) for name in SUMS})
    if count := min(len(part.draws.get("infections", ())) for part in parts):
        draws = _with_ratios({n: sum(part.draws[n][:count] for part in parts) for n in SUMS})
        return Intervals({n: Interval.of_draws(values[n], draws[n], options) for n in values})
    errors = {name: np.sqrt(sum(part[name].se ** 2 for part in parts)) for name in SUMS}
    with np.errstate(all="ignore"):
        for name, (top, bottom) in RATIOS.items():
            variance = sum(
                _excess_variance(p[top], p[bottom], p[name], values[name]) for p in parts
            )
            errors[name] = np.sqrt(np.maximum(variance, 0)) / values[bottom]
    return Intervals({n: normal_interval(values[n], errors[n], RANGES[n], options) for n in values})


def _with_ratios(sums: dict[str, Any]) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        return sums | {name: sums[top] / sums[bottom] for name, (top, bottom) in RATIOS.items()}


def _excess_variance(top: Interval, bottom: Interval, ratio: Interval, overall: Any) -> np.ndarray:
    """The variance of top - overall * bottom. The ratio's error implies their covariance."""
    own = top.se**2 + (ratio.value * bottom.se) ** 2 - (bottom.value * ratio.se) ** 2
    covariance = np.where(ratio.value > 0, own / (2 * ratio.value), 0)
    return top.se**2 - 2 * overall * covariance + (overall * bottom.se) ** 2
