"""`simulate` and `calibrate` for a compartment model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array

from jaxhiv import progress, runtime
from jaxhiv.analyses.common import (
    Estimation,
    InputSummary,
    Presentation,
    build_result,
    read_options,
)
from jaxhiv.analyses.common.holdout import before
from jaxhiv.analyses.common.inputs import series_as_inputs
from jaxhiv.analyses.common.observed import observed_against_fitted
from jaxhiv.analyses.common.tables import element_estimates, small_parameters
from jaxhiv.analyses.compartments import presentation
from jaxhiv.analyses.compartments.cautions import cautions, refuse_undefined
from jaxhiv.analyses.compartments.forecast import Forecast
from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.bayes.mode import find_mode
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.compartments.loading import (
    CompartmentSource,
    Loaded,
    load,
    model_file_text,
    present_content,
    unwritten_priors,
    with_given_priors,
)
from jaxhiv.io.compartments.schema import CompartmentSettings
from jaxhiv.io.compartments.sizes import MAX_FITTED_VALUES, check_count
from jaxhiv.io.files.toml import validate
from jaxhiv.io.observations import read_observations
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.options.calibrate import CalibrateOptions
from jaxhiv.programs import jit
from jaxhiv.result import Result

MODEL = "compartments"


def simulate(source: Any, **transmission_options: Any) -> Result:
    """Run the model and its scenarios at its parameters' values."""
    runtime.require_float64()
    _refuse_transmission_options(transmission_options)
    loaded = load(source)
    values = jax.device_get(_derived(loaded.model))
    refuse_undefined(loaded, values)
    options = Uncertainty("none")
    courses = presentation.present(loaded, Estimation.unfitted(values, options))
    return build_result(
        None,
        options,
        model=MODEL,
        title=loaded.file.settings.title,
        inputs=[digest_of(loaded)],
        settings=summary(loaded),
        always=courses + Presentation(warnings=cautions(loaded)),
    )


def calibrate(args: CalibrateOptions) -> Result:
    """Fit the parameters that have priors, and the smooth curves, to the model's observations."""
    runtime.require_float64()
    _refuse_transmission_options(
        {"cases": args.cases, "fit_incubation": args.fit_incubation, "objective": args.objective}
    )
    loaded = with_given_priors(load(cast(CompartmentSource, args.model)), args.priors)
    options = read_options(dataclasses.replace(args, priors=None), "nuts")
    if options.method in ("profile", "bootstrap"):
        raise InputError(
            f"A compartment model is fitted under priors, which {options.method} intervals leave "
            "out. Use --uncertainty nuts, or wald for a quick approximation."
        )
    in_file = read_observations(loaded.file.settings.observations, loaded.file.name)
    series = in_file.series | dict(args.observations or {})
    forecast = None
    if args.holdout_from is not None:
        forecast = Forecast(series, loaded.model.years, args.holdout_from)
        series = {name: before(rows, args.holdout_from) for name, rows in series.items()}
    fitted = fit_series(loaded, series, options)

    def present(estimation: Estimation) -> Presentation:
        best = Loaded(fitted.model, loaded.file)
        return (
            presentation.present(best, estimation)
            + Presentation(
                estimates=element_estimates(estimation, small_parameters(fitted)),
                warnings=cautions(best, estimation.intervals.draws)
                + _unrecorded_prior_warnings(best.model),
                files={"calibrated.toml": model_file_text(best)},
            )
            + presentation.parameter_table(estimation)
            + observed_against_fitted(estimation)
            + (forecast.check(estimation) if forecast else Presentation())
        )

    return build_result(
        fitted,
        options,
        present,
        model=MODEL,
        title=loaded.file.settings.title,
        inputs=[digest_of(loaded), in_file, *series_as_inputs(args.observations)],
        settings=summary(loaded) | {"priors": _recorded_priors(loaded)},
    )


def fit_series(
    loaded: Loaded, series: Mapping[str, ObservedSeries], options: Uncertainty | None = None
) -> Fit[Compartments]:
    """The posterior's mode. If `options` ask for chains, its search shares their program."""
    model, file = loaded
    if not series:
        raise InputError(
            f"{file.name} has nothing to fit to. Add a table such as [observations.diagnoses] "
            'with file = "diagnoses.csv".'
        )
    if not model.priors:
        raise InputError(
            f"{file.name} fits no parameter. Name those to fit under [priors], as in "
            'testing = { distribution = "lognormal", sigma = 0.5 }.'
        )
    model, data = model.observe(series)
    values = model.parameters()
    fitted_count = sum(values[name].size for name in model.free_parameters())
    remedy = "Fit fewer parameters, or give them fewer strata or knots."
    check_count(f"{file.name}: priors", fitted_count, MAX_FITTED_VALUES, remedy, "fitted values")
    with progress.task("Fitting"):
        fitted = None
        if options is not None and options.uses_chains:
            fitted = find_mode(model, data, {}, {})
        if fitted is None:
            fitted = fit(model, data)
    if not np.isfinite(fitted.log_posterior):
        refuse_undefined(loaded, jax.device_get(_derived(loaded.model)))
    return fitted


def summary(loaded: Loaded) -> dict[str, Any]:
    """The settings that a result records."""
    keys = {"first_year", "last_year", "steps_per_year", "strata", "scenarios"}
    return {key: value for key, value in loaded.file.content().items() if key in keys}


def digest_of(loaded: Loaded) -> InputSummary:
    """The model, with its present values, as one of a result's inputs."""
    content = present_content(loaded) | {"priors": _recorded_priors(loaded)}
    settings = validate(content, CompartmentSettings, loaded.file.name)
    return InputSummary(dataclasses.replace(loaded.file, settings=settings).digest)


def _refuse_transmission_options(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(
                f"--{name.replace('_', '-')} is for the transmission model. A compartment model "
                "names its data under [observations], and what is fitted under [priors]."
            )


def _recorded_priors(loaded: Loaded) -> dict[str, Any]:
    """Each prior as its table, or as text if a file cannot state it."""
    texts = {name: prior.text for name, prior in unwritten_priors(loaded.model).items()}
    return present_content(loaded)["priors"] | texts


def _unrecorded_prior_warnings(model: Compartments) -> list[str]:
    names = list(unwritten_priors(model))
    if not names:
        return []
    return [
        f"calibrated.toml does not record the prior of {shortlist(names)}, as a model file has no "
        "such distribution. Pass it in priors again when you calibrate that file."
    ]


@jit
def _derived(model: Compartments) -> dict[str, Array]:
    return model.derived()
