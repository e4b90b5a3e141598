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
from jaxhiv.analyses.cd4.intervals import CD4Steps
from jaxhiv.analyses.cd4.plan import Plan
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.pipeline import reported_intervals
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
    knots = {main.group.name: main.chosen.knots for main in fits}
    most_knots = max(knots.values())
    # Wald's code is compiled already and yields the values too.
    quick = Uncertainty("none" if options.method == "none" else "wald")
    frames, warnings = [], []
    for name, (plan, groups) in variants.items():
        refits = [fit_group(plan, group, [knots.get(group.name, most_knots)]) for group in groups]
        chosen = {refit.group.name: refit.chosen.fit for refit in refits}
        if any(fitted.reason for fitted in chosen.values()):
            warnings.append(f"The {key} '{name}' found no optimum and was left out.")
            continue
        by_group, total = reported_intervals(chosen, quick, CD4Steps(refits, quick))
        values = {quantity: total[quantity].value for quantity in _KEPT}
        values["share_diagnosed"] = np.where(plan.has_deaths, values["share_diagnosed"], np.nan)
        deviance = sum(
            deviances(refit, by_group[refit.group.name]["expected"]).sum() for refit in refits
        )
        frames.append(pd.DataFrame({"year": plan.years, key: name, **values, "deviance": deviance}))
    if not frames:
        return pd.DataFrame(columns=["year", key, *_KEPT, "deviance"]), warnings
    return pd.concat(frames, ignore_index=True), warnings
