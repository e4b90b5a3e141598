"""What the estimates say in plain words, and what should make a reader careful."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from jaxhiv.analyses.cd4.estimating import Estimated
from jaxhiv.analyses.cd4.tables import RECENT_YEARS, SERIES_LABELS
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Interval
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.models.cd4.model import FASTEST_DIAGNOSIS
from jaxhiv.report.wording import rounded, with_limits
from jaxhiv.result import Estimate

_FEW_DIAGNOSES_A_YEAR = 10
_ERRORS = {
    "poisson": "Poisson counts",
    "negative-binomial": "negative binomial counts",
    "two-step": "a Poisson fit with negative binomial intervals",
}


def findings(
    plan: Plan,
    latest: Mapping[str, Estimate],
    totals: Mapping[str, Interval],
    groups: list[Estimated],
    level: float,
) -> list[str]:
    """The latest year first."""

    def phrase(name: str, unit: str, scale: float = 1) -> str:
        value, _, lower, upper = (scale * part for part in latest[name])
        if unit == "people":
            value, lower, upper = np.round([value, lower, upper])
        return with_limits(value, lower, upper, level, unit)

    year, infections = plan.years[-1], totals["infections"].value
    stages = totals["undiagnosed_by_stage"].value[-1]
    sentences = [
        f"An estimated {phrase('infections', 'people')} acquired HIV in {year}.",
        f"At the end of {year}, {phrase('undiagnosed', 'people')} had HIV and were not diagnosed; "
        f"{stages[3:].sum() / max(stages.sum(), 1e-9):.0%} of them had a CD4 count below 350.",
    ]
    if "living" in latest:
        sentences.append(
            f"In all, {phrase('living', 'people')} were living with HIV, of whom "
            f"{phrase('share_diagnosed', 'per cent', 100)} were diagnosed."
        )
    if "time_to_diagnosis" in latest:
        sentences.append(
            f"At the testing rates of {year}, diagnosis comes on average "
            f"{phrase('time_to_diagnosis', 'years')} after infection."
        )
    settled = len(infections) - RECENT_YEARS - 1
    sentences.append(
        f"The last {RECENT_YEARS} years are weakly informed, since most people infected then are "
        f"still to be diagnosed. The estimate for {plan.years[settled]} is firmer: "
        f"{rounded(round(infections[settled]))} infections."
    )
    knots = " or ".join(map(str, sorted({each.chosen.knots for each in groups})))
    counts = sum(map(_cells, _parts(groups)))
    aic = sum(each.chosen.aic for each in _parts(groups))
    misfit = f"Its Poisson deviance is {deviance(groups):,.1f} on {counts} counts"
    if plan.settings.errors == "negative-binomial":
        misfit += f", but that is not what it minimises: compare fits by their AIC, here {aic:,.1f}"
    else:
        misfit += f", and its AIC {aic:,.1f}"
    sentences.append(
        f"The model has {knots} inner knots{', chosen by AIC,' * (len(plan.knots) > 1)} and "
        f"{_ERRORS[plan.settings.errors]}. {misfit}."
    )
    return sentences


def alternatives(table: pd.DataFrame) -> list[str]:
    """How far other views of progression move the latest estimates."""
    latest = table[table["year"] == table["year"].max()]
    if len(latest) < 2:
        return []
    infections, undiagnosed = (
        " to ".join(rounded(round(end)) for end in (latest[name].min(), latest[name].max()))
        for name in ("infections", "undiagnosed")
    )
    return [
        f"With the alternative views of progression, the estimates for {latest['year'].max()} "
        f"range from {infections} infections and from {undiagnosed} undiagnosed people."
    ]


def deviance(groups: list[Estimated]) -> float:
    """Of the groups that make up the total, so that no count enters twice."""
    return float(sum(each.deviances.sum() for each in _parts(groups)))


def cautions(plan: Plan, groups: list[Estimated], has_deaths: bool) -> list[str]:
    """Warnings about the fit as a whole, and then about each group."""
    warnings = []
    if not has_deaths:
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
        prefix = f"Group '{each.group.name}': " * (len(groups) > 1)
        warnings += [prefix + text for text in each.found.warnings + _doubts(plan, each)]
    return warnings


def _parts(groups: list[Estimated]) -> list[Estimated]:
    return [each for each in groups if each.group.in_total]


def _cells(each: Estimated) -> int:
    return sum(int(years.sum()) for years in each.group.fitted.values())


def _doubts(plan: Plan, each: Estimated) -> list[str]:
    model, doubts = each.chosen.fit.model, []
    value = {name: interval.value for name, interval in each.found.by_name.items()}
    counts, expected = np.asarray(each.chosen.fit.data.counts), value["expected"]
    informative = ~np.isnan(counts) & (expected >= 1)
    freedom = informative.sum() - each.chosen.parameters
    pearson = np.sum((counts - expected)[informative] ** 2 / expected[informative])
    if model.errors == "poisson" and freedom > 0 and chdtrc(freedom, pearson) < 0.001:
        doubts.append(
            f"The counts vary {pearson / freedom:.1f} times as much as Poisson counts would, so "
            "the intervals are too narrow. --errors negative-binomial allows for that."
        )
    if (
        model.errors != "poisson"
        and (spread := np.sqrt(np.max(model.overdispersion.tolist()))) > 0.3
    ):
        doubts.append(
            f"The counts stray from the model by about {spread:.0%} beyond chance, which suggests "
            "that it is too rigid. Compare them in the report, and let diagnosis rates change more."
        )
    doubts += _drifts(each)
    if (
        recent := np.nan_to_num(each.group.counts["diagnoses"][-10:]).mean()
    ) < _FEW_DIAGNOSES_A_YEAR:
        doubts.append(
            f"With {recent:.1f} diagnoses a year lately, the estimates are fragile and their "
            "intervals rough. Consider merging groups."
        )
    if (value["diagnosis_levels"] >= FASTEST_DIAGNOSIS).any():
        doubts.append(
            f"A diagnosis rate ran to its limit of {FASTEST_DIAGNOSIS:g} a year, so the data do "
            "not settle it. Use fewer intervals, or changes that all stages share."
        )
    alive = np.cumsum(
        value["diagnoses_by_stage"].sum(axis=1) - np.asarray(each.chosen.fit.data.deaths)
    )
    if years := shortlist(plan.years[alive < -0.5]):
        doubts.append(
            f"Reported deaths exceed all modelled diagnoses in {years}, where the number "
            "diagnosed and alive is given as 0. Check the deaths."
        )
    if np.isinf(value["time_to_diagnosis_quartiles"]).any():
        doubts.append("So many die undiagnosed that a quartile of time to diagnosis is unbounded.")
    if len(each.candidates) > 2 and each.chosen.knots == max(plan.knots):
        doubts.append(
            f"AIC chose the most knots on offer, {each.chosen.knots}. If incidence turns more "
            "sharply than they allow, the intervals are too narrow there. Offer more with --knots."
        )
    if failed := [other.knots for other in each.candidates if other.fit.reason]:
        doubts.append(
            f"The fits with {shortlist(failed)} knots found no optimum and were passed over."
        )
    return doubts


def _drifts(each: Estimated) -> list[str]:
    """Series that the model misses on one side for years, which dispersion takes for noise."""
    model, doubts = each.chosen.fit.model, list[str]()
    if model.errors == "poisson":
        return doubts
    counts, expected = np.asarray(each.chosen.fit.data.counts), each.found["expected"].value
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
