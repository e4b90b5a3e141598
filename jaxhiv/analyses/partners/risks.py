"""The rates of one fit, and the risks and ratios that follow from them, with their limits."""

from typing import NamedTuple

import numpy as np

from jaxhiv.analyses.naming import renamed
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.partners.model import MONTHS_A_YEAR, PartnerModel

_MOST_GROUPS_PROFILED = 12


class Risks(NamedTuple):
    """Intervals by name, with ratios in place of the model's shares, and their warnings."""

    by_name: dict[str, Interval]
    warnings: list[str]


def risks(fitted: Fit[PartnerModel], options: Uncertainty) -> Risks:
    """A risk rises with its rate, so it takes that rate's limits, whatever the method."""
    model, notes = fitted.model, []
    shares = ["group_shares"] if len(model.groups) > 1 else []
    if len(model.groups) == 1 and model.rates.size > 1:
        shares = ["per_contact_shares", "per_year_shares"]
    profiled = [*fitted.space.names, *shares]
    if options.method == "profile" and len(model.groups) > _MOST_GROUPS_PROFILED:
        profiled, notes = (
            [],
            ["There are too many risk groups to profile: they have Wald intervals."],
        )
    found = intervals(fitted, options, profiled=profiled)

    by_name = {name: _identified(found[name]) for name in fitted.space.names}
    value, se, lower, upper = by_name["rates"]
    for name, months in (
        ("per_contact", 1 / float(model.contact_rate)),
        ("per_year", MONTHS_A_YEAR),
    ):
        risk, least, most = (-np.expm1(-months * rate) for rate in (value, lower, upper))
        by_name[name] = Interval(risk, se * months * (1 - risk), least, most)
    for name in shares:
        by_name[name.replace("shares", "ratios")] = _ratio(_identified(found[name]))
    return Risks(by_name, renamed(found.warnings, names(model)) + notes)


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


def _identified(found: Interval) -> Interval:
    """Where the likelihood is flat, the search merely stayed near its start."""
    return found._replace(value=np.where(np.isinf(found.se), np.nan, found.value))


def _ratio(share: Interval) -> Interval:
    with np.errstate(divide="ignore", invalid="ignore"):
        value, lower, upper = (s / (1 - s) for s in (share.value, share.lower, share.upper))
        se = np.where((value > 0) & (value < np.inf), share.se * (1 + value) ** 2, np.nan)
    # A ratio that rests on 0 or infinity has no Wald interval, rather than one of no width.
    unknown = np.isnan(se) & (lower == upper)
    return Interval(value, se, np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper))
