"""Limits of the shares reported and of the final counts, allowing for overdispersion."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.impossible import Repair
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.pipeline import GroupIntervals, IntervalSteps
from jaxhiv.inference.prediction import prediction_limits
from jaxhiv.io.delays import Triangle
from jaxhiv.models.delays import ReportingDelays

# A share above this is 1 but for rounding.
_ALL_REPORTED = 1 - 1e-12


class DelaySteps(IntervalSteps):
    """The Poisson fit's intervals, widened as in quasi-likelihood, with `final` counts added."""

    def __init__(
        self, fitted: Fit[ReportingDelays], padded: Fit[ReportingDelays], triangle: Triangle
    ) -> None:
        super().__init__(
            profiled=["outstanding", "reported_by"], blank_unidentified=False, repair=Repair.WIDEN
        )
        self.model = fitted.model
        self.padded = padded
        self.triangle = triangle

    def of_group(self, group: str, fitted: Fit, options: Uncertainty) -> Intervals:
        # The padded fit shares its compiled code with triangles of a similar size.
        source = self.padded if options.method in ("none", "wald") else fitted
        poisson = super().of_group(group, source, options)
        periods, delays = self.triangle.counts.shape
        unpadded = {
            "outstanding": Interval(*(part[:periods] for part in poisson["outstanding"])),
            "reported_by": Interval(*(part[:delays] for part in poisson["reported_by"])),
        }
        return dataclasses.replace(poisson, by_name=poisson.by_name | unpadded)

    def with_further_variance(
        self, conditional: GroupIntervals, options: Uncertainty
    ) -> GroupIntervals:
        by_group = {
            group: self._overdispersed(poisson, options)
            for group, poisson in conditional.by_group.items()
        }
        return conditional._replace(by_group=by_group)

    def _overdispersed(self, poisson: Intervals, options: Uncertainty) -> Intervals:
        triangle = self.triangle
        weights = np.asarray(self.model.weights)
        dispersion = self.model.dispersion(triangle.counts, triangle.complete).ratio
        with np.errstate(all="ignore"):
            shares = _shares_reported(poisson["reported_by"], dispersion)
            final = _final_counts(triangle, poisson["outstanding"], dispersion, options)
        ceiling = _lower_limit_ceiling(triangle, weights, dispersion, options)
        shares = shares._replace(lower=np.minimum(shares.lower, ceiling))
        if not weights[1:].any() and options.method != "none":
            # With no late report to go by, the exact limit of the first share bounds what may come.
            most = np.ceil((final.value + 1) / max(ceiling[0], 1e-300) - 1)
            final = final._replace(upper=np.where(triangle.complete[:, 1], final.upper, most))
        is_estimable = triangle.complete @ weights > 0
        final = Interval(*np.where(is_estimable, final, np.nan))
        by_name = poisson.by_name | {"reported_by": shares, "final": final}
        return dataclasses.replace(poisson, by_name=by_name)


def _stretched(
    value: Float[np.ndarray, " cell"], limits: Float[np.ndarray, "2 cell"], dispersion: float
) -> Float[np.ndarray, "2 cell"]:
    """The limits, moved away from the value by the square root of the dispersion."""
    # Where both are infinite, their difference would be NaN.
    return value + np.sqrt(dispersion) * np.where(limits == value, 0, limits - value)


def _shares_reported(shares: Interval, dispersion: float) -> Interval:
    """The Poisson fit's limits, stretched on the logit scale."""
    if np.isnan(shares.lower).all():
        return shares.with_limits(np.full_like(shares.limits, np.nan))
    limits = expit(_stretched(logit(shares.value), logit(shares.limits), dispersion))
    return shares.with_limits(np.where(shares.value > _ALL_REPORTED, 1, limits))


def _final_counts(
    triangle: Triangle, odds: Interval, dispersion: float, options: Uncertainty
) -> Interval:
    """Prediction limits, from the odds of a case to come against one in a complete cell."""
    reported = triangle.counts.sum(axis=1)
    known = triangle.known
    odds = odds.with_limits(np.exp(_stretched(np.log(odds.value), np.log(odds.limits), dispersion)))

    def limits_of_rest(cases: np.ndarray) -> Float[np.ndarray, "2 period"]:
        """The limits of the cases still to come, where so many are known."""
        rest = Interval(cases * odds.value, odds.se, cases * odds.lower, cases * odds.upper)
        # The variance of the rest is dispersion * (mean + mean^2 / cases).
        excess = np.where(rest.value > 0, (dispersion - 1) / rest.value + dispersion / cases, 0)
        return prediction_limits(rest, excess, options)

    expected = np.maximum(known * (1 + odds.value), reported)
    lower = known + limits_of_rest(known)[0]
    # As in an exact binomial interval, the upper limit allows for one case more.
    upper = known + limits_of_rest(known + 1)[1]
    return Interval.bare(expected)._replace(
        lower=lower.clip(reported, expected), upper=np.maximum(upper, expected)
    )


def _lower_limit_ceiling(
    triangle: Triangle,
    weights: Float[np.ndarray, " delay"],
    dispersion: float,
    options: Uncertainty,
) -> Float[np.ndarray, " delay"]:
    """A ceiling on the lower limits, where the longest delays have no case to show their share.

    It is the exact binomial limit for a count of 0 among the n cases seen at the first of those
    delays: tail^(dispersion / n).
    """
    ceiling = np.ones(len(weights))
    is_observed = triangle.complete.any(axis=0)
    after_last_report = np.arange(len(weights)) > np.flatnonzero(weights)[-1]
    empty = np.flatnonzero(is_observed & after_last_report)
    if len(empty):
        cases = triangle.complete[:, empty[0]] @ triangle.known
        ceiling[: empty[-1]] = options.tails[0] ** (dispersion / cases) if cases else 0
    return ceiling
