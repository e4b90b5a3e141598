"""The estimates under other views of progression, or from other versions of the counts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.diagnostics import deviances
from jaxhiv.analyses.cd4.fitting import GroupFit, build_model, fit_candidate, group_data
from jaxhiv.analyses.cd4.intervals import find_intervals
from jaxhiv.analyses.common import Estimation
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.cd4.groups import Group
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.io.cd4.settings import Alternative

# A plan, and the groups to add up, each with its number of knots.
Variant = tuple[Plan, Sequence[tuple[Group, int]]]

_KEPT = ("infections", "undiagnosed", "time_to_diagnosis", "share_diagnosed")


def with_progression(plan: Plan, alternative: Alternative) -> Plan:
    """The plan under another view of progression."""
    rates = np.asarray(alternative.rates or build_model(plan, plan.knots[0]).progression_rates)
    changes = {"rates": (alternative.rate_factor * rates).tolist()}
    changes["shares"] = alternative.shares or plan.settings.progression.shares
    update = {"progression": plan.settings.progression.model_copy(update=changes)}
    return dataclasses.replace(plan, settings=plan.settings.model_copy(update=update))


def refitted_totals(
    key: str, variants: Mapping[Any, Variant], options: Uncertainty
) -> tuple[pd.DataFrame, list[str]]:
    """The totals by year from a fresh fit of each variant, named under `key`, and warnings."""
    # Wald's code is compiled already and yields the values too.
    quick = Uncertainty("none" if options.method == "none" else "wald")
    frames, warnings = [pd.DataFrame(columns=["year", key, *_KEPT, "deviance"])], []
    for name, (plan, parts) in variants.items():
        chosen = [fit_candidate(plan, knots, group_data(group)) for group, knots in parts]
        if any(each.fit.reason for each in chosen):
            warnings.append(f"The {key} '{name}' found no optimum and was left out.")
            continue
        fits = [GroupFit(part[0], own, [own]) for part, own in zip(parts, chosen, strict=True)]
        by_group, total = find_intervals(fits, quick)
        values = {quantity: total[quantity].value for quantity in _KEPT}
        values["share_diagnosed"] = np.where(plan.has_deaths, values["share_diagnosed"], np.nan)
        each_own = (Estimation(f.chosen.fit, by_group[f.group.name], quick) for f in fits)
        deviance = sum(deviances(own).sum() for own in each_own)
        frames.append(pd.DataFrame({"year": plan.years, key: name, **values, "deviance": deviance}))
    return pd.concat(frames[1:] or frames, ignore_index=True), warnings
