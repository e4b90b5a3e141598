"""`calibrate`: contact rates from AIDS counts, and the projection that follows from them."""

import dataclasses
from typing import get_args

import jax
import numpy as np
from jaxtyping import Bool

from jaxhiv import runtime
from jaxhiv.analyses.compartments import analysis as compartments
from jaxhiv.analyses.posterior import read_options, with_posterior
from jaxhiv.analyses.transmission import cautions, presenting
from jaxhiv.analyses.transmission.tables import Epidemic
from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.calibration import fit_contact_rates, misfit
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.reduced_bootstrap import reduced_bootstrap
from jaxhiv.inference.space import element_labels
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.compartments.file import is_compartment_model
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource
from jaxhiv.io.transmission.building import build_model, model_file_text
from jaxhiv.io.transmission.cases import Cases, read_cases
from jaxhiv.io.transmission.file import ModelFile, ModelSource, read_model_file
from jaxhiv.io.transmission.schema import Objective
from jaxhiv.models.counts import CountData, CountErrors, NegativeBinomial, Poisson, RelativeError
from jaxhiv.models.transmission import Transmission
from jaxhiv.models.transmission.frozen import quantities_and_risk
from jaxhiv.parameters import as_floats
from jaxhiv.result import Estimate, Result

_MODEL_FILE, _CASE_FILE = "calibrated.toml", "calibrated-cases.csv"
# The ratio of a rate's limits beyond which the data have not identified it.
_WIDEST_RATIO = 10


@records_inputs
def calibrate(
    model: ModelSource,
    *,
    cases: TableSource | Cases | None = None,
    fit_incubation: bool = False,
    objective: str | None = None,
    uncertainty: str | None = None,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Fit a transmission model's contact rates to AIDS counts, and project the epidemic.

    `result.fit.model` is the calibrated model, and saving the result writes it as calibrated.toml.

    Args:
        model: A TOML model file, or a mapping with the same keys.
        cases: Counts by `year` and `group`, in place of the case file that the model names.
        fit_incubation: Fit the incubation's hazards too, under the file's `incubation_sd`.
        objective: "poisson", "negative-binomial" or "relative-error"; by default the file's.
        uncertainty, level, draws, seed: How the intervals are made.
        priors: Further priors, for `nuts` and `svi`.
    """
    if is_compartment_model(model):
        foreign = {"cases": cases, "fit_incubation": fit_incubation, "objective": objective}
        return compartments.calibrate(model, uncertainty, level, draws, seed, priors, **foreign)
    runtime.require_float64()
    uncertainty = uncertainty or "bootstrap"
    options, file = read_options(uncertainty, level, draws, seed, priors), read_model_file(model)
    if options.method == "profile":
        raise InputError(
            "calibrate has no profile intervals: a projection has thousands of quantities, each "
            "of which would need its own calibrations. Use --uncertainty bootstrap."
        )
    counts, given = read_cases(file, cases), file.settings.calibration
    objective = objective or given.objective
    incubation_sd = given.incubation_sd if fit_incubation else None
    start = dataclasses.replace(build_model(file), errors=count_errors(objective, file))
    fitted = fit_contact_rates(
        start,
        CountData(jax.device_put(counts.adjusted)),
        change_sd=given.rate_change_sd,
        incubation_sd=incubation_sd,
    )
    result = Result(
        model="transmission",
        title=file.settings.title,
        converged=fitted.reason is None,
        reason=fitted.reason,
        log_likelihood=float(fitted.log_likelihood),
        warnings=counts.warnings,
        settings=options.settings()
        | file.summary()
        | given.model_dump()
        | {"objective": objective, "fit_incubation": fit_incubation},
        input_hash=counts.digest,
        device=runtime.device_description(),
        fit=fitted,
    )
    if not result.converged:
        return result

    values = jax.device_get(fitted.model.parameters() | quantities_and_risk(fitted.model)[0])
    best = Intervals({name: Interval.bare(value) for name, value in values.items()})
    scatter = misfit(fitted, best["projection.aids_cases"].value[: len(counts.adjusted)])
    found = _intervals(fitted, best, scatter.dispersion, options)
    epidemic = Epidemic(file.settings, best.by_name | found.by_name, counts.adjusted)
    parts = presenting.contents(epidemic, level)
    identified = _identified(fitted, found["contact_rates"])
    parts["tables"]["contact_rates"]["identified"] = identified.ravel()
    parts["estimates"] |= _other_parameters(fitted, epidemic)
    warnings = [
        *result.warnings,
        *found.warnings,
        *_replaced_rates(file, start, fitted.model),
        *cautions.about_dynamics(epidemic, np.asarray(start.at_risk)),
        *cautions.about_rates(epidemic, identified),
        *cautions.about_skew(epidemic, found),
        *cautions.about_misfit(scatter, objective, options.method),
        *cautions.about_incubation(incubation_sd),
    ]
    result = dataclasses.replace(
        result,
        warnings=warnings,
        details={
            "dispersion": scatter.dispersion,
            "effective_parameters": scatter.effective_parameters,
            "failed_draws": found.failed_draws,
        },
        files={
            _MODEL_FILE: model_file_text(file, fitted.model, _CASE_FILE),
            _CASE_FILE: counts.as_csv(),
        },
        **parts,
    )
    return with_posterior(result, found.posterior)


def count_errors(objective: str, file: ModelFile) -> CountErrors:
    """The law of the counts that an objective stands for."""
    if objective not in get_args(Objective):
        hint = suggestion(objective, get_args(Objective))
        raise InputError(f"--objective has no choice '{objective}'. {hint}")
    if objective == "relative-error":
        return RelativeError(as_floats(file.settings.calibration.relative_tolerance))
    return Poisson() if objective == "poisson" else NegativeBinomial()


def _intervals(
    fitted: Fit[Transmission], best: Intervals, dispersion: float, options: Uncertainty
) -> Intervals:
    if options.method == "none":
        return best
    if options.method == "bootstrap":
        return reduced_bootstrap(fitted, dispersion, options)
    found = intervals(fitted, options)
    if options.method != "wald":
        return found
    caution = (
        "Wald intervals follow the curvature at the best fit, and miss how much higher recent "
        "infections could be. Use --uncertainty bootstrap for figures that you will quote."
    )
    return dataclasses.replace(found, warnings=[*found.warnings, caution])


def _identified(fitted: Fit[Transmission], rates: Interval) -> Bool[np.ndarray, "year group"]:
    if not np.isnan(rates.lower).all():
        return rates.upper <= _WIDEST_RATIO * rates.lower
    relative_errors = np.asarray(fitted.standard_errors()["contact_rates"]) / rates.value
    return 2 * 1.96 * relative_errors <= np.log(_WIDEST_RATIO)


def _other_parameters(fitted: Fit[Transmission], epidemic: Epidemic) -> dict[str, Estimate]:
    """The fitted incubation and dispersion, element by element."""
    found, declared = {}, fitted.model.declarations()
    for name in fitted.space.names[1:]:
        interval = epidemic.quantities[name]
        shape = interval.value.shape
        labels = element_labels(fitted.model, name, declared[name].axes, shape)
        for label, index in zip(labels, np.ndindex(shape), strict=True):
            found[label.removeprefix("errors.")] = Estimate.of(interval, index)
    return found


def _replaced_rates(file: ModelFile, start: Transmission, calibrated: Transmission) -> list[str]:
    last = len(calibrated.contact_rates) - 1
    later = np.asarray(start.contact_rates)[last:]
    if (later == later[:1]).all():
        return []
    return [
        f"{file.name} has contact rates that change after {start.years[last]}, the last year with "
        "cases. Calibration replaces them by that year's; describe later changes as interventions."
    ]
