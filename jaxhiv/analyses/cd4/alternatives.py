"""The estimates under other views of progression, each fitted afresh."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhiv import progress
from jaxhiv.analyses.cd4.estimating import Estimated, group_intervals, total_intervals
from jaxhiv.analyses.cd4.fitting import build_model, fit_candidate
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.io.cd4.settings import MAIN_ESTIMATE, Alternative

_KEPT = ("infections", "undiagnosed", "time_to_diagnosis")


def alternatives_table(
    plan: Plan, parts: list[Estimated], options: Uncertainty
) -> tuple[pd.DataFrame, list[str]]:
    """The totals by year under each alternative, with the main fit's knots, and warnings."""
    # Wald's code is compiled already and yields the values too.
    quick = Uncertainty("wald" if options.method == "wald" else "none")
    fits, warnings = {MAIN_ESTIMATE: parts}, []
    with progress.task("Fitting alternatives", len(plan.settings.alternatives)) as advance:
        for name, alternative in plan.settings.alternatives.items():
            changed = _changed(plan, alternative)
            again = [_refitted(changed, each, quick) for each in parts]
            if any(each.chosen.fit.reason for each in again):
                warnings.append(f"The alternative '{name}' found no optimum and was left out.")
            else:
                fits[name] = again
            advance(1)
    frames = [pd.DataFrame(_columns(plan, name, each, quick)) for name, each in fits.items()]
    return pd.concat(frames, ignore_index=True), warnings


def _changed(plan: Plan, alternative: Alternative) -> Plan:
    rates = np.asarray(alternative.rates or build_model(plan, plan.knots[0]).progression_rates)
    progression = plan.settings.progression
    changes = {
        "rates": (alternative.rate_factor * rates).tolist(),
        "shares": alternative.shares or progression.shares,
    }
    settings = plan.settings.model_copy(
        update={"progression": progression.model_copy(update=changes)}
    )
    return dataclasses.replace(plan, settings=settings)


def _refitted(plan: Plan, main: Estimated, options: Uncertainty) -> Estimated:
    chosen = fit_candidate(plan, main.chosen.knots, main.chosen.fit.data)
    return Estimated(main.group, chosen, [chosen], group_intervals(chosen.fit, options))


def _columns(
    plan: Plan, name: str, parts: list[Estimated], options: Uncertainty
) -> Mapping[str, object]:
    totals = total_intervals(parts, options)
    return {
        "year": plan.years,
        "alternative": name,
        **{quantity: totals[quantity].value for quantity in _KEPT},
        "deviance": sum(each.deviances.sum() for each in parts),
    }
