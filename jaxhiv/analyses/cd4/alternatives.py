"""The estimates under other views of progression, or from other versions of the counts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.building import build_model
from jaxhiv.analyses.cd4.diagnostics import deviances
from jaxhiv.analyses.cd4.fitting import GroupFit, fit_group
from jaxhiv.analyses.cd4.groups import Group
from jaxhiv.analyses.cd4.intervals import find_intervals
from jaxhiv.analyses.cd4.plan import Plan
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.cd4.settings import Alternative

_KEPT = ("infections", "undiagnosed", "time_to_diagnosis", "share_diagnosed")


def with_progression(plan: Plan, alternative: Alternative) -> Plan:
    """The plan under another view of progression."""
    rates = np.asarray(alternative.rates or build_model(plan, plan.knots[0]).progression_rates)
    changes = {"rates": (alternative.rate_factor * rates).tolist()}
    changes["shares"] = alternative.shares or plan.settings.progression.shares
    update = {"progression": plan.settings.progression.model_copy(update=changes)}
    return dataclasses.replace(plan, settings=plan.settings.model_copy(update=update))


def refitted_totals(
    fits: Sequence[GroupFit],
    options: Uncertainty,
    key: str,
    variants: Mapping[Any, tuple[Plan, Sequence[Group]]],
) -> tuple[pd.DataFrame, list[str]]:
    """The totals by year from a fresh fit of each variant, named under `key`, and warnings.

    A group keeps the knots of its main fit, and one that had none takes the most.
    """
    knots = {each.group.name: each.chosen.knots for each in fits}
    # Wald's code is compiled already and yields the values too.
    quick = Uncertainty("none" if options.method == "none" else "wald")
    frames, warnings = [pd.DataFrame(columns=["year", key, *_KEPT, "deviance"])], []
    for name, (plan, groups) in variants.items():
        own = [
            fit_group(plan, each, [knots.get(each.name, max(knots.values()))]) for each in groups
        ]
        if any(each.chosen.fit.reason for each in own):
            warnings.append(f"The {key} '{name}' found no optimum and was left out.")
            continue
        by_group, total = find_intervals(own, quick)
        values = {quantity: total[quantity].value for quantity in _KEPT}
        values["share_diagnosed"] = np.where(plan.has_deaths, values["share_diagnosed"], np.nan)
        deviance = sum(deviances(each, by_group[each.group.name]["expected"]).sum() for each in own)
        frames.append(pd.DataFrame({"year": plan.years, key: name, **values, "deviance": deviance}))
    return pd.concat(frames[1:] or frames, ignore_index=True), warnings
