"""How well the model fits, and what should make a reader careful."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, ndtr, xlogy

from jaxhiv.analyses.cd4.fitting import GroupFit
from jaxhiv.analyses.common import Estimation
from jaxhiv.errors import shortlist
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.models.cd4.model import FASTEST_DIAGNOSIS, SERIES_LABELS

_FEW_DIAGNOSES_A_YEAR = 10


def deviances(own: Estimation) -> Float[np.ndarray, "year series"]:
    """Each cell's part of the Poisson deviance, and 0 where it was not fitted."""
    observed, expected = np.asarray(own.fit.data.counts), own["expected"].value.clip(1e-12)
    return np.nan_to_num(2 * (xlogy(observed, observed / expected) - observed + expected))


def cautions(plan: Plan, groups: list[GroupFit], whole: Estimation) -> list[str]:
    """Warnings about the fit as a whole, and then about each group."""
    warnings = []
    if not plan.has_deaths:
        warnings.append(
            "There are no deaths (Dead.csv, or a column of deaths), so the number living with HIV "
            "and the share diagnosed are not estimated."
        )
    if not plan.settings.full_data:
        warnings.append(
            f"Surveillance begins in {plan.data_begin}, so the estimates for earlier years may be "
            "far off and get no intervals. The number living with HIV and the share diagnosed "
            "depend on those years, more than their intervals show, and on deaths before then, "
            "which count only if reported."
        )
    for each in groups:
        own, prefix = whole.groups[each.group.name], f"{each.group.name}: " * (len(groups) > 1)
        doubts = _misfit(each, own) + _drifts(own) + _weak_data(plan, each, own)
        warnings += [prefix + text for text in doubts + _knots(plan, each, own)]
    return warnings


def _misfit(each: GroupFit, own: Estimation) -> list[str]:
    model, doubts = own.model, []
    counts, expected = np.asarray(own.fit.data.counts), own["expected"].value
    informative = ~np.isnan(counts) & (expected >= 1)
    freedom = informative.sum() - each.chosen.parameters
    pearson = np.sum((counts - expected)[informative] ** 2 / expected[informative])
    if model.errors == "poisson" and freedom > 0 and chdtrc(freedom, pearson) < 0.001:
        doubts.append(
            f"The counts vary {pearson / freedom:.1f} times as much as Poisson counts would, so "
            "the intervals are too narrow. --errors negative-binomial allows for that."
        )
    if model.errors != "poisson" and (spread := max(model.overdispersion.tolist()) ** 0.5) > 0.3:
        doubts.append(
            f"The counts stray from the model by about {spread:.0%} beyond chance, which suggests "
            "that it is too rigid. Compare them in the report, and let diagnosis rates change more."
        )
    return doubts


def _weak_data(plan: Plan, each: GroupFit, own: Estimation) -> list[str]:
    doubts, recent = [], np.nan_to_num(each.group.counts["diagnoses"][-10:]).mean()
    if recent < _FEW_DIAGNOSES_A_YEAR:
        doubts.append(
            f"With {recent:.1f} diagnoses a year lately, the estimates are fragile and their "
            "intervals rough. Consider merging groups."
        )
    if (own["diagnosis_levels"].value >= FASTEST_DIAGNOSIS).any():
        doubts.append(
            f"A diagnosis rate ran to its limit of {FASTEST_DIAGNOSIS:g} a year, so the data do "
            "not settle it. Use fewer intervals, or changes that all stages share."
        )
    lost = np.add(own.fit.data.deaths, own.fit.data.migration.emigrants).cumsum() > 0.5
    if years := shortlist(plan.years[lost & (own["diagnosed"].value == 0)]):
        doubts.append(
            f"Reported deaths exceed all modelled diagnoses in {years}, where the number "
            "diagnosed and alive is given as 0. Check the deaths."
        )
    if np.isinf(own["time_to_diagnosis_quartiles"].value).any():
        doubts.append("So many die undiagnosed that a quartile of time to diagnosis is unbounded.")
    return doubts


def _knots(plan: Plan, each: GroupFit, own: Estimation) -> list[str]:
    doubts, rivals = [], [other.knots for other in each.plausible()[0][1:]]
    if own.options.is_bayesian and rivals:
        doubts.append(
            f"The intervals take {each.chosen.knots} knots as known, though {shortlist(rivals)} "
            "fit about as well, so they are too narrow, most of all where incidence turns. "
            "--uncertainty wald or bootstrap allows for the choice."
        )
    if len(each.candidates) > 2 and each.chosen.knots == max(plan.knots):
        doubts.append(
            f"AIC chose the most knots on offer, {each.chosen.knots}. If incidence turns more "
            "sharply than they allow, the intervals are too narrow there. Offer more with --knots."
        )
    if failed := [other.knots for other in each.candidates if other.fit.reason]:
        doubts.append(f"The fits with {shortlist(failed)} knots found no optimum.")
    return doubts


def _drifts(own: Estimation) -> list[str]:
    """Series that the model misses on one side for years, which dispersion takes for noise."""
    if own.model.errors == "poisson":
        return []
    doubts, counts, expected = [], np.asarray(own.fit.data.counts), own["expected"].value
    for label, seen, mean in zip(SERIES_LABELS, counts.T, expected.T, strict=True):
        used = ~np.isnan(seen) & (mean >= 1)
        seen, mean = seen[used], mean[used]
        residuals = (seen - mean) / np.sqrt(mean)
        if len(seen) < 2 or chdtrc(len(seen), residuals @ residuals) > 0.001:
            continue
        # Of independent residuals, this is about standard normal.
        persistence = np.sqrt(len(seen)) * residuals[1:] @ residuals[:-1] / (residuals @ residuals)
        if ndtr(-persistence) < 0.01:
            doubts.append(
                f"The model misses the series '{label}' on the same side for years on end, and "
                f"expects {mean.sum():,.0f} in all where {seen.sum():,.0f} were reported. The "
                "dispersion takes that for chance, so estimates that rest on those years may be "
                "off by more than their intervals show. Look at the fit in the report, and try "
                "other diagnosis intervals or progression rates."
            )
    return doubts
