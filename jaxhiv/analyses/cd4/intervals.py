"""Intervals that allow for the choice of knots, for weights at 0 and for the steps before the fit.

AIC gives up knots at the price of a bias about as large as the standard error, which no interval
within the chosen spline can show. So intervals come from a mixture of the candidate splines.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxhiv.analyses.cd4.fitting import GroupFit
from jaxhiv.inference.bootstrap import mixed_bootstrap_intervals
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.impossible import Repair
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.pipeline import GroupIntervals, IntervalSteps
from jaxhiv.inference.pooling import about, mixture, normal_interval, rubin, widened
from jaxhiv.inference.totals import Sums, sum_intervals
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.inference.wald import Quantities, identification_warnings, wald_intervals
from jaxhiv.models.cd4.model import RANGES, RATIOS, SUMS
from jaxhiv.models.cd4.padding import padded

ByName = Mapping[str, Interval]

_PROFILED = ("infections", "undiagnosed")


class CD4Steps(IntervalSteps):
    """A mixture over the knots for each group, and then the variance between imputed copies."""

    def __init__(self, groups: Sequence[GroupFit], options: Uncertainty) -> None:
        # The limits of each part of the living are limits of the living too.
        super().__init__(repair=Repair.RAISE)
        self.groups = {fitted.group.name: fitted for fitted in groups}
        self.options = options
        in_total = [name for name, fitted in self.groups.items() if fitted.group.in_total]
        self._sums = Sums(SUMS, RATIOS, in_total, normal_ranges=RANGES, medians_add=True)

    def of_group(self, group: str, fitted: Fit, options: Uncertainty) -> Intervals:
        if options.method == "none" or options.is_bayesian:
            return intervals(fitted, options)
        return _over_knots(self.groups[group], self._chosen_wald.by_group[group], options)

    def sums(self, quantities: Sequence[str]) -> Sums:
        return self._sums

    def with_further_variance(
        self, conditional: GroupIntervals, options: Uncertainty
    ) -> GroupIntervals:
        # Groups share their delays and trade imputed cases, so each copy is summed before pooling.
        fits_by_copy = zip(*(fitted.copies for fitted in self.groups.values()), strict=True)
        copies = [self._wald_with_total(fits) for fits in fits_by_copy]
        chosen = self._chosen_wald
        by_group = {
            group: _pooled(
                mixed, chosen.by_group[group], [copy.by_group[group] for copy in copies], options
            )
            for group, mixed in conditional.by_group.items()
        }
        total = _pooled(conditional.total, chosen.total, [copy.total for copy in copies], options)
        return GroupIntervals(by_group, total)

    @functools.cached_property
    def _chosen_wald(self) -> GroupIntervals:
        return self._wald_with_total([fitted.chosen.fit for fitted in self.groups.values()])

    def _wald_with_total(self, fits: Sequence[Fit]) -> GroupIntervals:
        """The Wald intervals of one fit for each group, and of their total."""
        by_group = {
            group: wald(fitted, self.options)
            for group, fitted in zip(self.groups, fits, strict=True)
        }
        return GroupIntervals(by_group, sum_intervals(by_group, self._sums, self.options))


def wald(fitted: Fit, options: Uncertainty, *, zeros_known: bool = False) -> Intervals:
    """Wald intervals. A weight estimated at 0 is taken as known only with `zeros_known`."""
    if options.method == "none":
        return intervals(fitted, options)
    # A dispersion of 0 only means Poisson counts, and the curvature there may have either sign.
    known_at_zero = ["overdispersion", "incidence_weights"] if zeros_known else ["overdispersion"]
    is_known = np.asarray(fitted.on_bound) & fitted.space.mask(known_at_zero)
    held = np.asarray(fitted.held) | is_known
    masks = jax.device_put({"held": held, "on_bound": np.zeros_like(held)})

    # Padded to more years, so that similar data share one compiled program.
    model, data = padded(fitted.model, fitted.data)
    longer = dataclasses.replace(fitted, model=model, data=data, **masks)
    information = _sandwich_information if model.errors == "two-step" else None
    by_name = wald_intervals(longer, options, information).by_name
    years = len(fitted.data.counts)
    by_name |= {name: Interval(*(part[:years] for part in by_name[name])) for name in RANGES}
    labelled = dataclasses.replace(longer, model=fitted.model)
    return Intervals(by_name, identification_warnings(labelled))


def _over_knots(group: GroupFit, chosen_wald: Intervals, options: Uncertainty) -> Intervals:
    """Wald, profile or bootstrap intervals of the mixture. Its centres are not the estimates."""
    candidates, weights = group.plausible()
    fits = [candidate.fit for candidate in candidates]
    rival_walds = [wald(rival, options) for rival in fits[1:]]
    mixed_wald = _mixed([chosen_wald, *rival_walds], weights, options)
    if options.method == "profile":
        return _profile(fits[0], chosen_wald, mixed_wald, options)
    if options.method == "bootstrap":
        return _bootstrap(fits, weights, chosen_wald, mixed_wald, options)
    return Intervals({**chosen_wald.by_name, **mixed_wald}, chosen_wald.warnings)


def _mixed(parts: list[Intervals], weights: np.ndarray, options: Uncertainty) -> ByName:
    return {
        name: mixture([part[name] for part in parts], weights, rule, options)
        for name, rule in RANGES.items()
    }


def _profile(
    chosen: Fit, chosen_wald: Intervals, mixed_wald: ByName, options: Uncertainty
) -> Intervals:
    """The chosen fit's profile, widened as much as the mixture widens its Wald interval."""
    profile = intervals(chosen, options, profiled=_PROFILED)
    wald_fixed = wald(chosen, options, zeros_known=True)
    by_name = {**chosen_wald.by_name, **mixed_wald}
    for name in _PROFILED:
        interval = _widen_for_zero_weights(profile[name], wald_fixed[name], chosen_wald[name])
        interval = interval._replace(se=chosen_wald[name].se)
        by_name[name] = widened(interval, chosen_wald[name], mixed_wald[name], RANGES[name])
    return Intervals(by_name, chosen_wald.warnings + profile.warnings)


def _bootstrap(
    fits: list[Fit],
    weights: np.ndarray,
    chosen_wald: Intervals,
    mixed_wald: ByName,
    options: Uncertainty,
) -> Intervals:
    """Each replicate comes from one of the candidates, picked by its weight."""
    drawn = mixed_bootstrap_intervals(fits, weights.tolist(), options)
    walds_fixed = [wald(fitted, options, zeros_known=True) for fitted in fits]
    mixed_fixed = _mixed(walds_fixed, weights, options)
    by_name, draws = dict(drawn.by_name), dict(drawn.draws)
    for name, rule in RANGES.items():
        interval = _widen_for_zero_weights(drawn[name], mixed_fixed[name], mixed_wald[name])
        draws[name] = _spread(draws[name], drawn[name], interval, options).clip(*rule.range)
        se = np.fmax(interval.se, Interval.of_draws(interval.value, draws[name], options).se)
        by_name[name] = interval._replace(se=se)
    if len(fits) > 1:
        # The weights of different splines have nothing in common.
        by_name["incidence_weights"] = chosen_wald["incidence_weights"]
        del draws["incidence_weights"]
    return Intervals(by_name, chosen_wald.warnings + drawn.warnings, draws, drawn.failed_draws)


def _widen_for_zero_weights(
    interval: Interval, wald_fixed: Interval, wald_free: Interval
) -> Interval:
    """Limits moved out by what freeing the weights at 0 adds to Wald's, but never past Wald's.

    A curve that sets out slowly and then climbs steeply needs a negative weight. Refits and
    profiles cannot pass that bound, so their limits stop short on one side. `wald_fixed` takes
    the weights at 0 as known, and `wald_free` does not.
    """
    with np.errstate(invalid="ignore"):
        down = np.minimum(wald_fixed.lower, interval.lower) - wald_free.lower
        up = wald_free.upper - np.maximum(wald_fixed.upper, interval.upper)
    down, up = (np.where(np.isfinite(gap) & (gap > 0), gap, 0) for gap in (down, up))
    return interval._replace(lower=interval.lower - down, upper=interval.upper + up)


def _spread(draws: np.ndarray, old: Interval, new: Interval, options: Uncertainty) -> np.ndarray:
    """The draws in the same order, spread out to the new limits, for sums over groups to use.

    Each moves in proportion to the normal score of its rank, so that one at an old limit reaches
    the new.
    """
    ranks = draws.argsort(axis=0).argsort(axis=0)
    scores = ndtri((np.arange(len(draws)) + 0.5) / len(draws))[ranks] / options.z_score
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.where(scores < 0, old.lower - new.lower, new.upper - old.upper))
    return draws + scores * gaps


def _pooled(
    mixed: Intervals, chosen_wald: Intervals, copies: list[Intervals], options: Uncertainty
) -> Intervals:
    """The intervals about the chosen fit's estimates, widened as the copies widen Wald's."""
    by_name = dict(mixed.by_name)
    for name in RANGES.keys() & by_name.keys():
        rule, chosen, interval = RANGES[name], chosen_wald[name], mixed[name]
        if len(copies) > 1:
            one_copy = normal_interval(chosen.value, chosen.se, rule, options)
            all_copies = rubin(chosen.value, [copy[name] for copy in copies], rule, options)
            interval = widened(interval, one_copy, all_copies, rule)
        estimate = mixed[name].value if options.is_bayesian else chosen.value
        by_name[name] = about(estimate, interval)
    return dataclasses.replace(mixed, by_name=by_name)


def _sandwich_information(
    fitted: Fit, values: Quantities, slopes: Quantities
) -> Float[Array, "free free"]:
    """The information H V^-1 H of a Poisson fit to counts which scatter more (Godambe 1960).

    H is the Poisson information. V is the variance of the score: H, plus what the counts' extra
    variance adds. It is scaled to a unit diagonal before it is inverted.
    """
    model, data = fitted.model, fitted.data
    free = jnp.outer(~fitted.held, ~fitted.held)
    expected, slope = values["expected"], slopes["expected"]
    extra = model.scatter().variance(expected, expected) - expected
    weighted = slope * extra * model.fisher_weights(expected, data) ** 2
    variance = (fitted.information + jnp.tensordot(weighted, slope, ((1, 2), (1, 2)))) * free
    scale = jnp.sqrt(jnp.where(jnp.diag(variance) > 0, jnp.diag(variance), 1))
    inverse = jnp.linalg.pinv(variance / jnp.outer(scale, scale), 1e-15, hermitian=True)
    sensitivity = fitted.information * free / scale
    return sensitivity @ inverse @ sensitivity.T
