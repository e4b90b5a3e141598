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
_MISFIT_P_VALUE = 0.001
_AUTOCORRELATION_P_VALUE = 0.01
# The square root of the overdispersion: the counts' relative scatter beyond Poisson variation.
_MOST_EXTRA_SCATTER = 0.3


def deviances(group: GroupFit, expected: Interval) -> Float[np.ndarray, "year series"]:
    """Each cell's part of the Poisson deviance, and 0 where it was not fitted.

    deviance = 2 (observed log(observed / mean) - observed + mean)
    """
    observed = np.asarray(group.chosen.fit.data.counts)
    mean = expected.value.clip(1e-12)
    return np.nan_to_num(2 * kl_div(observed, mean))


def cautions(plan: Plan, fits: list[GroupFit], overall: Estimation) -> Iterator[str]:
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
    for fit in fits:
        estimation = overall.groups[fit.group.name]
        prefix = f"{fit.group.name}: " if len(fits) > 1 else ""
        for text in (*_misfit(fit, estimation), *_at_limits(plan, fit, estimation)):
            yield prefix + text


def _misfit(fit: GroupFit, estimation: Estimation) -> Iterator[str]:
    """Checks on the Pearson residuals, (observed - expected) / sqrt(expected)."""
    counts = np.asarray(estimation.fit.data.counts)
    expected = estimation["expected"].value
    used = ~np.isnan(counts) & (expected >= 1)
    residuals = (counts - expected) / np.sqrt(expected.clip(1))
    if estimation.model.errors == "poisson":
        freedom = used.sum() - fit.chosen.parameters
        pearson = np.sum(residuals[used] ** 2)
        if freedom > 0 and chdtrc(freedom, pearson) < _MISFIT_P_VALUE:
            yield (
                f"The counts vary {pearson / freedom:.1f} times as much as Poisson counts would, "
                "so the intervals are too narrow. --errors negative-binomial allows for that."
            )
        return
    scatter = max(estimation.model.overdispersion.tolist()) ** 0.5
    if scatter > _MOST_EXTRA_SCATTER:
        yield (
            f"The counts stray from the model by about {scatter:.0%} beyond chance, which suggests "
            "that it is too rigid. Compare them in the report, and let diagnosis rates change more."
        )
    for place, label in enumerate(SERIES_LABELS):
        years = used[:, place]
        if _misses_on_one_side(residuals[years, place]):
            reported, modelled = counts[years, place].sum(), expected[years, place].sum()
            yield (
                f"The model misses the series '{label}' on the same side for years on end, and "
                f"expects {modelled:,.0f} in all where {reported:,.0f} were reported. The "
                "dispersion takes that for chance, so estimates that rest on those years may be "
                "off by more than their intervals show. Look at the fit in the report, and try "
                "other diagnosis intervals or progression rates."
            )


def _misses_on_one_side(residuals: Float[np.ndarray, " year"]) -> bool:
    """Whether a series' residuals are both too large and correlated from year to year.

    Size is judged by Pearson's chi-square. For n independent residuals e, the lag-1
    autocorrelation r = sum e[t] e[t-1] / sum e[t]^2 makes sqrt(n) r about standard normal.
    """
    chi_square = residuals @ residuals
    z_score = np.sqrt(len(residuals)) * residuals[1:] @ residuals[:-1] / max(chi_square, 1e-9)
    are_large = chdtrc(len(residuals), chi_square) <= _MISFIT_P_VALUE
    return bool(are_large and ndtr(-z_score) < _AUTOCORRELATION_P_VALUE)


def _at_limits(plan: Plan, fit: GroupFit, estimation: Estimation) -> Iterator[str]:
    """Where the data, a parameter or the knots came to the end of what they allow."""
    recent = np.nan_to_num(fit.group.counts["diagnoses"][-10:]).mean()
    if recent < _FEW_DIAGNOSES_A_YEAR:
        yield (
            f"With {recent:.1f} diagnoses a year lately, the estimates are fragile and their "
            "intervals rough. Consider merging groups."
        )
    if (estimation["diagnosis_levels"].value >= FASTEST_DIAGNOSIS).any():
        yield (
            f"A diagnosis rate ran to its limit of {FASTEST_DIAGNOSIS:g} a year, so the data do "
            "not settle it. Use fewer intervals, or changes that all stages share."
        )
    removed = np.nansum([fit.group.counts[key] for key in ("deaths", "emigrants")], axis=0).cumsum()
    if years := shortlist(plan.years[(removed > 0.5) & (estimation["diagnosed"].value == 0)]):
        yield (
            f"Reported deaths exceed all modelled diagnoses in {years}, where the number "
            "diagnosed and alive is given as 0. Check the deaths."
        )
    if np.isinf(estimation["time_to_diagnosis_quartiles"].value).any():
        yield "So many die undiagnosed that a quartile of time to diagnosis is unbounded."
    rivals = []
    if estimation.options.is_bayesian:
        plausible, _ = fit.plausible()
        rivals = [other.knots for other in plausible[1:]]
    if rivals:
        yield (
            f"The intervals take {fit.chosen.knots} knots as known, though {shortlist(rivals)} "
            "fit about as well, so they are too narrow, most of all where incidence turns. "
            "--uncertainty wald or bootstrap allows for the choice."
        )
    if len(fit.candidates) > 2 and fit.chosen.knots == max(plan.knots):
        yield (
            f"AIC chose the most knots on offer, {fit.chosen.knots}. If incidence turns more "
            "sharply than they allow, the intervals are too narrow there. Offer more with --knots."
        )
    if failed := [other.knots for other in fit.candidates if other.fit.reason]:
        yield f"The fits with {shortlist(failed)} knots found no optimum and were passed over."
