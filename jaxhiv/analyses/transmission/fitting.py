"""Fitting the transmission model's contact rates, and its incubation if asked, to AIDS counts."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv import progress
from jaxhiv.errors import InputError
from jaxhiv.inference.bayes.mode import find_mode
from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.priors import read_priors
from jaxhiv.io.transmission.file import ModelFile
from jaxhiv.models.counts import CountData, CountErrors, NegativeBinomial, Poisson, RelativeError
from jaxhiv.models.observed import ObservedCounts, ObservedSeries
from jaxhiv.models.transmission import Transmission
from jaxhiv.models.transmission.prior import CalibrationPrior
from jaxhiv.models.transmission.starts import steady_contact_rates
from jaxhiv.parameters import POSITIVE, RATE, Scalar, as_floats, parameter
from jaxhiv.programs import jit

# Loosening the smoothing in steps avoids poor optima, in which one group's wild rate drives all.
_STIFFER_CHANGE_SDS = (0.1, 0.5)
_STEPS_WHILE_STIFF = 10
_STEPS_AT_LAST = 500
# The prior SD of the first year's log rates, about those of a steady epidemic.
_LEVEL_SD = 1.0
_CASES = "cases"
_SHORT_NAMES = {
    "prior.change_sd": "rate_change_sd",
    "errors.overdispersion": "overdispersion",
    f"observations.{_CASES}.errors.overdispersion": "overdispersion",
}
# Behaviour changes over several years, so one year's change is correlated with the next.
_PERSISTENCE = 0.3
# For a posterior. Counts that scatter by 5% beyond chance have an overdispersion of 0.0025.
PRIORS: dict[str, dict[str, Any]] = {
    "rate_change_sd": {"distribution": "lognormal", "median": 1.0, "sigma": 0.3},
    "overdispersion": {"distribution": "lognormal", "median": 0.0025, "sigma": 1.5},
}


class Misfit(NamedTuple):
    """Pearson's chi-square, whose degrees of freedom are observations less effective parameters."""

    chi_square: float
    degrees_of_freedom: float
    effective_parameters: float

    @property
    def dispersion(self) -> float:
        """How many times the objective's variance the counts scatter by; at least 1."""
        return max(self.chi_square / max(self.degrees_of_freedom, 1.0), 1.0)


class ScatteredCounts(NegativeBinomial):
    """With the overdispersion on the log scale, where its posterior is closer to normal."""

    overdispersion: Scalar = parameter(POSITIVE, default=PRIORS["overdispersion"]["median"])


class Choices(NamedTuple):
    """How a calibration is made. An SD of None is estimated, or leaves the incubation fixed."""

    objective: str
    change_sd: float | None
    incubation_sd: float | None
    relative_tolerance: float
    sampled: bool

    def errors(self) -> CountErrors:
        if self.objective == "relative-error":
            return RelativeError(as_floats(self.relative_tolerance))
        if self.objective == "poisson":
            return Poisson()
        return ScatteredCounts() if self.sampled else NegativeBinomial()

    def settings(self) -> dict[str, Any]:
        """What a result records."""
        return {
            "objective": self.objective,
            "rate_change_sd": self.change_sd or "estimated",
            "fit_incubation": self.incubation_sd is not None,
        }


def choose(file: ModelFile, objective: str, fit_incubation: bool, *, sampled: bool) -> Choices:
    """The file's settings. A negative binomial posterior estimates any smoothness not set there."""
    calibration = file.settings.calibration
    change_sd = file.calibration("rate_change_sd")
    if objective != "negative-binomial":
        change_sd = calibration.rate_change_sd
    elif not sampled:
        change_sd = change_sd or PRIORS["rate_change_sd"]["median"]
    incubation_sd = calibration.incubation_sd if fit_incubation else None
    return Choices(objective, change_sd, incubation_sd, calibration.relative_tolerance, sampled)


def with_data(
    model: Transmission,
    choices: Choices,
    cases: Float[np.ndarray, "year group"] | None,
    others: Mapping[str, ObservedSeries],
) -> tuple[Transmission, CountData]:
    """The model with its errors, and its data. Beside other series, the cases become one too."""
    model = dataclasses.replace(model, errors=choices.errors(), observations={})
    if cases is None:
        return model.observe(others)
    if not others:
        return model, CountData(jax.device_put(cases))
    if _CASES in others:
        raise InputError(f"The name '{_CASES}' is kept for the AIDS counts. Rename that series.")
    years, places = np.nonzero(~np.isnan(cases))
    groups = [model.groups[place] for place in places]
    case_series = ObservedCounts(
        "aids_cases",
        model.first_year + years,
        cases[years, places],
        groups=groups,
        errors=model.errors,
    )
    return model.observe({**others, _CASES: case_series})


def short_names(model: Transmission) -> dict[str, str]:
    """What results call the free parameters of the cases' errors and of the prior."""
    return {name: short for name, short in _SHORT_NAMES.items() if name in model.free_parameters()}


def sampled_scales(model: Transmission) -> dict[str, str]:
    """The parameters that have one of `PRIORS`, with its key."""
    is_scattered = isinstance(model.errors, ScatteredCounts)
    free = [name for name in model.free_parameters() if is_scattered or name.startswith("prior.")]
    return {name: _SHORT_NAMES[name] for name in free if name in _SHORT_NAMES}


def with_default_priors(options: Uncertainty, model: Transmission) -> Uncertainty:
    """A user's prior for the same parameter takes the default's place."""
    if not options.is_bayesian:
        return options
    defaults = {}
    for name, short in sampled_scales(model).items():
        # A prior names its parameter by the short name, or by the end of the dotted one.
        has_prior = any(key == short or f".{name}".endswith(f".{key}") for key in options.priors)
        if not has_prior:
            defaults[short] = PRIORS[short]
    return dataclasses.replace(options, priors=read_priors(defaults) | dict(options.priors))


def fit_contact_rates(
    model: Transmission, data: CountData, choices: Choices, sampling: Uncertainty | None = None
) -> Fit[Transmission]:
    """Fit a rate for every group and year up to the last observed, whatever rates `model` has.

    Yearly changes in log rates have the SD `change_sd`. They are independent if it is given, and
    AR(1) with correlation `_PERSISTENCE` if it is estimated. With `incubation_sd`, the incubation's
    positive parameters are fitted too, each log-normal about its present value.

    With no `change_sd` the fit is where a sampler starts. A joint peak would shrink that SD towards
    0, so the search holds it at its prior's median, and leaves it free for the sampler. Given the
    options of that `sampling`, the search shares the sampler's compiled program if it can.
    """
    change_sd, incubation_sd = choices.change_sd, choices.incubation_sd
    shape = model.fitted_years(data), len(model.groups)
    model = dataclasses.replace(model, contact_rates=as_floats(np.ones(shape)), prior=None)
    steady = _steady_contact_rates(model, data)
    prior = CalibrationPrior(
        change_sd=as_floats(change_sd or PRIORS["rate_change_sd"]["median"]),
        level_sd=as_floats(_LEVEL_SD),
        first_rates=steady,
        relative_sd=as_floats(incubation_sd or 1.0),
        centres=_incubation_parameters(model) if incubation_sd else {},
        estimates_sd=change_sd is None,
        persistence=_PERSISTENCE if change_sd is None else 0.0,
    )
    rates = as_floats(np.broadcast_to(np.asarray(steady), shape))
    model = dataclasses.replace(model, contact_rates=rates, prior=prior)
    final_sd = float(prior.change_sd)
    sampled = list(sampled_scales(model))
    stiffer = [
        model.replace({"prior.change_sd": sd}) for sd in _STIFFER_CHANGE_SDS if sd < final_sd
    ]
    with progress.task("Calibrating"):
        fitted = None
        if sampling is not None and sampling.uses_chains:
            priors = with_default_priors(sampling, model).priors
            names = short_names(model)
            fitted = find_mode(model, data, priors, names, easier=stiffer, held=sampled)
        if fitted is None:
            fitted = _fit_in_stages([*stiffer, model], data, sampled)
    # The search held the sampled scales, which the sampler must be free to move.
    held_when_sampling = np.asarray(fitted.held) & ~fitted.space.mask(sampled)
    return dataclasses.replace(fitted, held=jax.device_put(held_when_sampling))


def _fit_in_stages(
    stages: list[Transmission], data: CountData, held: list[str]
) -> Fit[Transmission]:
    fitted = fit(stages[-1], data, start_from_data=False, max_steps=0)
    for stage in stages:
        steps = _STEPS_AT_LAST if stage is stages[-1] else _STEPS_WHILE_STIFF
        fixed = {name: stage.parameters()[name] for name in held}
        fitted = refit(fitted, stage, data, steps, fixed=fixed)
    return fitted


_steady_contact_rates = jit(steady_contact_rates, brief=True)


def _incubation_parameters(model: Transmission) -> dict[str, Array]:
    positive = {
        name: declared.value
        for name, declared in model.declarations().items()
        if name.startswith("incubation.") and declared.constraint in (POSITIVE, RATE)
    }
    if not positive:
        raise InputError("This incubation has no rate or scale to fit. Leave --fit-incubation out.")
    return positive


def misfit(fitted: Fit[Transmission], best: Fit[Transmission] | None = None) -> Misfit:
    """How far the data are from the fit's prediction.

    Effective parameters are counted at the `best` fit, if `fitted` has been moved from it. They
    are the free parameters less trace(H^-1 P), for the information H, of which the prior gives P.
    """
    best = best or fitted
    chi_square, _ = jax.device_get(misfit_parts(fitted))
    _, prior_information = jax.device_get(misfit_parts(best))
    information = np.asarray(best.information)
    # The search held the sampled scales, so they have no information.
    is_held = np.asarray(best.held) | best.space.mask(sampled_scales(best.model))
    free = ~(is_held | np.asarray(best.on_bound))
    if not np.isfinite(information).all():
        return Misfit(float(chi_square), np.nan, np.nan)
    inner = np.ix_(free, free)
    from_prior = np.linalg.lstsq(information[inner], prior_information[inner])[0]
    effective = free.sum() - np.trace(from_prior)
    observed = np.count_nonzero(~np.isnan(np.asarray(fitted.data.counts)))
    return Misfit(float(chi_square), float(observed - effective), float(effective))


@partial(jit, brief=True)
def misfit_parts(fitted: Fit[Transmission]) -> tuple[Array, Array]:
    """Pearson's chi-square, and the information that the prior holds."""
    model = fitted.model
    curvature = jax.hessian(lambda at: -fitted.space.place(model, at).log_prior())(fitted.position)
    residuals = model.pearson_residuals(model.predict(fitted.data), fitted.data)
    return jnp.nansum(residuals**2), curvature
