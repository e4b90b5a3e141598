"""The rates of one fit, and the risks and ratios that follow from them, with their limits."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhiv.analyses.naming import renamed
from jaxhiv.analyses.unidentified import identified_only
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.partners.model import MONTHS_A_YEAR, PartnerModel

_MOST_GROUPS_PROFILED = 12


class Risks(NamedTuple):
    """Intervals by name, with ratios in place of the model's shares, and their warnings."""

    by_name: dict[str, Interval]
    warnings: list[str]
    posterior: Posterior | None


def risks(fitted: Fit[PartnerModel], options: Uncertainty) -> Risks:
    """A risk rises with its rate, so it takes that rate's limits, whatever the method."""
    model, notes = fitted.model, []
    shares = ["group_shares"] if len(model.groups) > 1 else []
    if len(model.groups) == 1 and model.rates.size > 1:
        shares = ["per_contact_shares", "per_year_shares"]
    profiled, many = [*fitted.space.names, *shares], len(model.groups) > _MOST_GROUPS_PROFILED
    if options.method == "profile" and many:
        profiled = []
        notes.append("There are too many risk groups to profile, so they have Wald intervals.")
    found = intervals(fitted, options, profiled=profiled, names=names(model))
    found = identified_only(fitted, found, options)

    by_name = {name: found[name] for name in fitted.space.names}
    if options.method == "wald" and np.any(fitted.on_bound) and not many:
        by_name = _one_sided(fitted, options, by_name)
        notes.append("A rate that is estimated at 0 has a one-sided profile interval.")
    value, se, lower, upper = by_name["rates"]
    for name, months in (
        ("per_contact", 1 / float(model.contact_rate)),
        ("per_year", MONTHS_A_YEAR),
    ):
        risk, least, most = (-np.expm1(-months * rate) for rate in (value, lower, upper))
        by_name[name] = Interval(risk, se * months * (1 - risk), least, most)
    warnings = found.warnings
    for name in shares:
        ratio = _ratio(found[name])
        if options.method == "profile" and not many:
            ratio = _opened(ratio, *_terms(model, lower))
        by_name[name.replace("shares", "ratios")] = ratio
    ratios = np.concatenate([[], *(np.ravel(v.value) for n, v in by_name.items() if "ratio" in n)])
    limits = np.concatenate([np.ravel(part[2:]) for part in by_name.values()])
    if not np.isnan(limits).any():
        warnings = [text for text in warnings if "could not be followed" not in text]
    if not np.isfinite(ratios).all() or (found.draws and np.isnan(limits).any()):
        notes.append(
            "A ratio to a rate that is estimated at 0 is unbounded. It is undefined if the other "
            "rate is 0 too, or if either is not identified; so are its limits if that happens in "
            "a bootstrap replicate."
        )
    return Risks(by_name, renamed(warnings, names(model)) + notes, found.posterior)


def _one_sided(
    fitted: Fit[PartnerModel], options: Uncertainty, wald: dict[str, Interval]
) -> dict[str, Interval]:
    profile = intervals(fitted, dataclasses.replace(options, method="profile"), profiled=wald)
    return {
        name: found._replace(
            lower=np.where(found.value == 0, profile[name].lower, found.lower),
            upper=np.where(found.value == 0, profile[name].upper, found.upper),
        )
        for name, found in wald.items()
    }


def _terms(
    model: PartnerModel, rates: Float[np.ndarray, "group stage"]
) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and the denominator of each ratio."""
    if len(model.groups) > 1:
        return rates[1:], rates[:1]
    later, earlier = np.transpose(model.stage_pairs()) - model.stages()[0]
    return rates[0, later], rates[0, earlier]


def _opened(ratio: Interval, least_above: np.ndarray, least_below: np.ndarray) -> Interval:
    """A rate whose profile reaches 0 takes its ratios to 0 or infinity, by way of 0 / 0."""
    return ratio._replace(
        lower=np.where(least_above == 0, 0, ratio.lower),
        upper=np.where(least_below == 0, np.inf, ratio.upper),
    )


def names(model: PartnerModel) -> dict[str, str]:
    """What users know each of the model's labels as."""
    labels, known = model.axis_labels(), {}
    for stage in labels["stage"]:
        name = "rate_pooled" if stage == "pooled" else f"rate_stage_{stage}"
        for group in model.groups:
            known[f"rates[{group}, {stage}]"] = name + f" in '{group}'" * (len(model.groups) > 1)
            known[f"group_shares[{group}, {stage}]"] = f"the stage {stage} ratio of '{group}'"
    for pair in labels["stage_pair"]:
        for kind in ("per_contact", "per_year"):
            known[f"{kind}_shares[{pair}]"] = f"{kind}_ratio_{pair}"
    return known


def _ratio(share: Interval) -> Interval:
    with np.errstate(divide="ignore", invalid="ignore"):
        value, lower, upper = (s / (1 - s) for s in (share.value, share.lower, share.upper))
        se = np.where((value > 0) & (value < np.inf), share.se * (1 + value) ** 2, np.nan)
    # A ratio that rests on 0 or infinity has no Wald interval, rather than one of no width.
    unknown = np.isnan(se) & (lower == upper)
    return Interval(value, se, np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper))
