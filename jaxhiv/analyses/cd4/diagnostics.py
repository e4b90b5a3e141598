"""How well the model fits, and what should make a reader careful."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, kl_div, ndtr

from jaxhiv.analyses.cd4.fitting import GroupFit
from jaxhiv.analyses.cd4.plan import Plan
from jaxhiv.analyses.common import Estimation
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Interval
from jaxhiv.models.cd4.model import FASTEST_DIAGNOSIS, SERIES_LABELS

_FEW_DIAGNOSES_A_YEAR = 10


def deviances(group: GroupFit, expected: Interval) -> Float[np.ndarray, "year series"]:
    """Each cell's part of the Poisson deviance, and 0 where it was not fitted."""
    observed, mean = np.asarray(group.chosen.fit.data.counts), expected.value.clip(1e-12)
    return np.nan_to_num(2 * kl_div(observed, mean))


def cautions(plan: Plan, groups: list[GroupFit], whole: Estimation) -> Iterator[str]:
    """Warnings about the fit as a whole, and then about each group."""
    if not plan.has_deaths:
        yield (
            "There are no deaths (Dead.csv, or a column of deaths), so the number living with HIV "
            "and the share diagnosed are not estimated."
        )
    if not plan.settings.full_data:
        yield (
            f"Surveillance begins in {plan.data_begin}, so the estimates for earlier years may be "
            "far off and get no intervals. The number living with HIV and the share diagnosed "
            "depend on those years, more than their intervals show, and on deaths before then, "
            "which count only if reported."
        )
    for each in groups:
        own, prefix = whole.groups[each.group.name], f"{each.group.name}: " * (len(groups) > 1)
        yield from (prefix + text for text in (*_misfit(each, own), *_limits(plan, each, own)))


def _misfit(each: GroupFit, own: Estimation) -> Iterator[str]:
    counts, expected = np.asarray(own.fit.data.counts), own["expected"].value
    used = ~np.isnan(counts) & (expected >= 1)
    residuals = (counts - expected) / np.sqrt(expected.clip(1))
    if own.model.errors == "poisson":
        freedom, pearson = used.sum() - each.chosen.parameters, np.sum(residuals[used] ** 2)
        if freedom > 0 and chdtrc(freedom, pearson) < 0.001:
            yield (
                f"The counts vary {pearson / freedom:.1f} times as much as Poisson counts would, "
                "so the intervals are too narrow. --errors negative-binomial allows for that."
            )
        return
    if (spread := max(own.model.overdispersion.tolist()) ** 0.5) > 0.3:
        yield (
            f"The counts stray from the model by about {spread:.0%} beyond chance, which suggests "
            "that it is too rigid. Compare them in the report, and let diagnosis rates change more."
        )
    for place, label in enumerate(SERIES_LABELS):
        seen, mean, misses = (part[used[:, place], place] for part in (counts, expected, residuals))
        # Of independent residuals, this is about standard normal.
        persistence = np.sqrt(len(seen)) * misses[1:] @ misses[:-1] / max(misses @ misses, 1e-9)
        if chdtrc(len(seen), misses @ misses) <= 0.001 and ndtr(-persistence) < 0.01:
            yield (
                f"The model misses the series '{label}' on the same side for years on end, and "
                f"expects {mean.sum():,.0f} in all where {seen.sum():,.0f} were reported. The "
                "dispersion takes that for chance, so estimates that rest on those years may be "
                "off by more than their intervals show. Look at the fit in the report, and try "
                "other diagnosis intervals or progression rates."
            )


def _limits(plan: Plan, each: GroupFit, own: Estimation) -> Iterator[str]:
    """Where the data, a parameter or the knots came to the end of what they allow."""
    recent = np.nan_to_num(each.group.counts["diagnoses"][-10:]).mean()
    if recent < _FEW_DIAGNOSES_A_YEAR:
        yield (
            f"With {recent:.1f} diagnoses a year lately, the estimates are fragile and their "
            "intervals rough. Consider merging groups."
        )
    if (own["diagnosis_levels"].value >= FASTEST_DIAGNOSIS).any():
        yield (
            f"A diagnosis rate ran to its limit of {FASTEST_DIAGNOSIS:g} a year, so the data do "
            "not settle it. Use fewer intervals, or changes that all stages share."
        )
    lost = np.nansum([each.group.counts[key] for key in ("deaths", "emigrants")], axis=0).cumsum()
    if years := shortlist(plan.years[(lost > 0.5) & (own["diagnosed"].value == 0)]):
        yield (
            f"Reported deaths exceed all modelled diagnoses in {years}, where the number "
            "diagnosed and alive is given as 0. Check the deaths."
        )
    if np.isinf(own["time_to_diagnosis_quartiles"].value).any():
        yield "So many die undiagnosed that a quartile of time to diagnosis is unbounded."
    if own.options.is_bayesian and (rivals := [other.knots for other in each.plausible()[0][1:]]):
        yield (
            f"The intervals take {each.chosen.knots} knots as known, though {shortlist(rivals)} "
            "fit about as well, so they are too narrow, most of all where incidence turns. "
            "--uncertainty wald or bootstrap allows for the choice."
        )
    if len(each.candidates) > 2 and each.chosen.knots == max(plan.knots):
        yield (
            f"AIC chose the most knots on offer, {each.chosen.knots}. If incidence turns more "
            "sharply than they allow, the intervals are too narrow there. Offer more with --knots."
        )
    if failed := [other.knots for other in each.candidates if other.fit.reason]:
        yield f"The fits with {shortlist(failed)} knots found no optimum and were passed over."
