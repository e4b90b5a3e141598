"""What users must be told about a simulated or calibrated epidemic."""

import numpy as np
from jaxtyping import Bool
from scipy.special import chdtrc

from jaxhiv.analyses.transmission.fitting import Misfit
from jaxhiv.analyses.transmission.tables import Epidemic
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.transmission.file import ModelFile
from jaxhiv.models.transmission import Transmission
from jaxhiv.report.wording import rounded

# The share of a group's first size below which its susceptibles count as exhausted.
_EXHAUSTED = 0.05
# Yearly growth of the log of those ever infected, per step, beyond which steps are too coarse.
_GROWTH_PER_STEP = 0.5
_MISFIT_P_VALUE = 1e-3
_FEWEST_DRAWS_TO_JUDGE = 20


def about_dynamics(epidemic: Epidemic, at_risk: np.ndarray) -> list[str]:
    """Exhausted susceptibles, and growth that outruns the time step."""
    steps_per_year = epidemic.settings.steps_per_year
    warnings = []
    exhausted_in = epidemic.quantities["projection.susceptible"].value < _EXHAUSTED * at_risk
    if exhausted_in.any():
        groups = [
            f"{epidemic.group_names[place]} (by {epidemic.years[exhausted_in[:, place].argmax()]})"
            for place in np.flatnonzero(exhausted_in.any(axis=0))
        ]
        warnings.append(
            f"The susceptible pool is exhausted in {shortlist(groups)}: under {_EXHAUSTED:.0%} of "
            "at_risk is left, so contact rates no longer steer infections there. Check at_risk."
        )
    ever_infected = epidemic.quantities["totals.ever_infected"].value
    seeds = ever_infected[0] - epidemic.quantities["totals.infections"].value[0]
    with np.errstate(all="ignore"):
        growth = np.diff(np.log(np.r_[seeds, ever_infected]))
    if growth.max() > _GROWTH_PER_STEP * steps_per_year:
        warnings.append(
            f"Infections grow {rounded(np.exp(growth.max()), 2)}-fold in "
            f"{epidemic.years[growth.argmax()]}, too fast for steps_per_year = "
            f"{steps_per_year} to follow accurately. Raise it."
        )
    return warnings


def about_rates(epidemic: Epidemic, identified: Bool[np.ndarray, "year group"]) -> list[str]:
    """The contact rates that the data leave open."""
    if identified.all():
        return []
    years = epidemic.years[: len(identified)]
    text = (
        f"The data do not identify {(~identified).sum()} of the {identified.size} contact rates: "
        "their limits span more than a factor of 10 (see the column 'identified' of contact_rates)."
    )
    if not identified[-1].any():
        last_identified = np.flatnonzero(identified.any(axis=1)).max(initial=-1)
        first = years[last_identified + 1]
        text += (
            f" No rate from {first} on is identified, and the projection continues those of "
            f"{years[-1]}, so recent and future infections rest mostly on the smoothness prior."
        )
    return [text]


def about_misfit(misfit: Misfit, objective: str, options: Uncertainty) -> list[str]:
    """Counts that scatter more than the objective allows. A sampled overdispersion follows them."""
    if options.is_bayesian and objective == "negative-binomial":
        return []
    method = options.method
    p_value = chdtrc(max(misfit.degrees_of_freedom, 1), misfit.chi_square)
    if not p_value < _MISFIT_P_VALUE:
        return []
    if method == "none":
        consequence = ""
    elif method == "bootstrap":
        consequence = " The intervals allow for that."
    else:
        consequence = (
            f" The {method} intervals do not allow for that and are too narrow: use --uncertainty "
            "bootstrap, or --objective negative-binomial."
        )
    return [
        f"The counts scatter about the fit with {rounded(misfit.dispersion, 2)} times the variance "
        f"of the {objective} objective, so the model misses part of their pattern.{consequence}"
    ]


def about_method(epidemic: Epidemic, method: str) -> list[str]:
    """Recent infections are skewed, so a best fit is far from the middle of what the data allow."""
    if method == "wald":
        return [
            "Wald intervals follow the curvature at the best fit, and miss how much higher recent "
            "infections could be. Use --uncertainty nuts for figures that you will quote."
        ]
    draws = epidemic.quantities.intervals.draws.get("ever_infected")
    if method != "bootstrap" or draws is None or len(draws) < _FEWEST_DRAWS_TO_JUDGE:
        return []
    best = float(epidemic.quantities["ever_infected"].value)
    median = float(np.median(draws))
    above = float(np.mean(draws > best))
    is_central = 0.1 <= above <= 0.9
    is_near_median = abs(median - best) < 0.05 * best
    if is_central or is_near_median:
        return []
    return [
        f"The best fit, {rounded(best)} ever infected by {epidemic.settings.last_year}, lies at "
        f"the {'low' if above > 0.5 else 'high'} end of what the data allow: the median of the "
        f"draws is {rounded(median)}, and limits are stretched to reach the best fit. Quote the "
        "posterior instead: leave calibration.objective, --objective and --uncertainty out."
    ]


def about_incubation(prior_sd: float | None) -> list[str]:
    """How far the result rests on the incubation that was given."""
    if prior_sd is None:
        return [
            "The incubation is taken as known, so the intervals leave out its uncertainty, which "
            "matters greatly for the number infected. --fit-incubation adds some of it."
        ]
    return [
        "AIDS counts barely tell a slower incubation from more infections. The fitted incubation "
        f"and the number infected rest on the prior, calibration.incubation_sd = {prior_sd:g}: a "
        "wider one can change them several-fold."
    ]


def about_replaced_rates(file: ModelFile, start: Transmission, fitted: Transmission) -> list[str]:
    """Later contact rates that the file gave, and the calibration dropped."""
    last = len(fitted.contact_rates) - 1
    later = np.asarray(start.contact_rates)[last:]
    if (later == later[:1]).all():
        return []
    return [
        f"{file.name} has contact rates that change after {start.years[last]}, the last year that "
        "is fitted. Calibration replaces them by that year's; describe later changes as "
        "interventions."
    ]
