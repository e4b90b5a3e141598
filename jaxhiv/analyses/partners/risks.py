"""The rates of one fit, and the risks and ratios that follow from them, with their limits."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.uncertainty import identified_intervals, intervals
from jaxhiv.models.partners.model import MONTHS_A_YEAR, PartnerModel

_MOST_GROUPS_PROFILED = 12


def risk_intervals(fitted: Fit[PartnerModel], options: Uncertainty) -> Intervals:
    """Intervals of the rates and the risks, and of ratios in place of the model's shares.

    A risk rises with its rate, so it takes that rate's limits, whatever the method.
    """
    model = fitted.model
    shares = _share_names(model)
    notes = []
    can_profile = len(model.groups) <= _MOST_GROUPS_PROFILED
    if options.method == "profile" and not can_profile:
        notes.append("There are too many risk groups to profile, so they have Wald intervals.")
    profiled = [*fitted.space.names, *shares] if can_profile else []
    general = identified_intervals(fitted, options, profiled=profiled, names=names(model))

    by_name = {name: general[name] for name in fitted.space.names}
    if options.method == "wald" and np.any(fitted.on_bound) and can_profile:
        by_name = _one_sided(fitted, options, by_name)
        notes.append("A rate that is estimated at 0 has a one-sided profile interval.")
    rates = by_name["rates"]
    by_name["per_contact"] = _risk(rates, 1 / float(model.contact_rate))
    by_name["per_year"] = _risk(rates, MONTHS_A_YEAR)
    ratios = {name.replace("shares", "ratios"): _ratio(general[name]) for name in shares}
    if options.method == "profile" and can_profile:
        ratios = {
            name: _unbounded_at_zero(ratio, *_terms(model, rates.lower))
            for name, ratio in ratios.items()
        }
    by_name |= ratios

    lacks_limits = any(np.isnan(interval.limits).any() for interval in by_name.values())
    # A profile that was lost is no longer worth a warning if its limit has since been filled in.
    warnings = [text for text in general.warnings if lacks_limits or "not be followed" not in text]
    has_finite_ratios = all(np.isfinite(ratio.value).all() for ratio in ratios.values())
    if not has_finite_ratios or (general.draws and lacks_limits):
        notes.append(
            "A ratio to a rate that is estimated at 0 is unbounded. It is undefined if the other "
            "rate is 0 too, or if either is not identified; so are its limits if that happens in "
            "a bootstrap replicate."
        )
    return dataclasses.replace(general, by_name=by_name, warnings=warnings + notes)


def _share_names(model: PartnerModel) -> list[str]:
    """The derived shares a / (a + b) that compare groups or, in one group, stages."""
    if len(model.groups) > 1:
        return ["group_shares"]
    if model.rates.size > 1:
        return ["per_contact_shares", "per_year_shares"]
    return []


def _risk(rate: Interval, months: float) -> Interval:
    """The risk 1 - exp(-rate * months), with its standard error by the delta method."""
    risk, lower, upper = -np.expm1(-months * np.array([rate.value, rate.lower, rate.upper]))
    return Interval(risk, rate.se * months * (1 - risk), lower, upper)


def _one_sided(
    fitted: Fit[PartnerModel], options: Uncertainty, wald: dict[str, Interval]
) -> dict[str, Interval]:
    """The Wald intervals, with profile limits for the rates that are estimated at 0."""
    profile = intervals(fitted, dataclasses.replace(options, method="profile"), profiled=wald)
    return {
        name: interval._replace(
            lower=np.where(interval.value == 0, profile[name].lower, interval.lower),
            upper=np.where(interval.value == 0, profile[name].upper, interval.upper),
        )
        for name, interval in wald.items()
    }


def _terms(
    model: PartnerModel, rates: Float[np.ndarray, "group stage"]
) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and the denominator of each ratio."""
    if len(model.groups) > 1:
        return rates[1:], rates[:1]
    later, earlier = np.transpose(model.stage_pairs()) - model.stages()[0]
    return rates[0, later], rates[0, earlier]


def _unbounded_at_zero(
    ratio: Interval, least_numerator: np.ndarray, least_denominator: np.ndarray
) -> Interval:
    """A rate whose profile reaches 0 takes its ratios to 0 or infinity, by way of 0 / 0."""
    return ratio._replace(
        lower=np.where(least_numerator == 0, 0, ratio.lower),
        upper=np.where(least_denominator == 0, np.inf, ratio.upper),
    )


def names(model: PartnerModel) -> dict[str, str]:
    """What users know each of the model's labels as."""
    labels = model.axis_labels()
    known = {}
    for stage in labels["stage"]:
        name = "rate_pooled" if stage == "pooled" else f"rate_stage_{stage}"
        for group in model.groups:
            suffix = f" in '{group}'" if len(model.groups) > 1 else ""
            known[f"rates[{group}, {stage}]"] = name + suffix
            known[f"group_shares[{group}, {stage}]"] = f"the stage {stage} ratio of '{group}'"
    for pair in labels["stage_pair"]:
        for kind in ("per_contact", "per_year"):
            known[f"{kind}_shares[{pair}]"] = f"{kind}_ratio_{pair}"
    return known


def _ratio(share: Interval) -> Interval:
    """The ratio a / b, which is p / (1 - p) for the share p = a / (a + b)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        value, lower, upper = (p / (1 - p) for p in (share.value, share.lower, share.upper))
        se = np.where((value > 0) & (value < np.inf), share.se * (1 + value) ** 2, np.nan)
    # A ratio that rests on 0 or infinity has no Wald interval, rather than one of no width.
    unknown = np.isnan(se) & (lower == upper)
    return Interval(value, se, np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper))
