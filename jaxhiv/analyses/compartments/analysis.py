"""`simulate` and `calibrate` for a compartment model."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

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
from jaxhiv.errors import InputError
from jaxhiv.inference.bayes.mode import find_mode
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.compartments.building import build_model
from jaxhiv.io.compartments.loading import (
    Loaded,
    load,
    model_file_text,
    present_content,
)
from jaxhiv.io.compartments.schema import CompartmentSettings
from jaxhiv.io.files.toml import load_toml, validate
from jaxhiv.io.observations import read_observations
from jaxhiv.io.priors import PriorSource, flattened
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.options.calibrate import CalibrateOptions
from jaxhiv.programs import jit
from jaxhiv.result import Result

MODEL = "compartments"


def simulate(source: Any, **foreign: Any) -> Result:
    """Run the model and its scenarios at its parameters' values."""
    runtime.require_float64()
    _refuse(foreign)
    loaded = load(source)
    values = jax.device_get(_derived(loaded.model))
    refuse_undefined(loaded, values)
    options = Uncertainty("none")
    own = presentation.present(loaded, Estimation.unfitted(values, options))
    return build_result(
        None,
        options,
        model=MODEL,
        title=loaded.file.settings.title,
        inputs=[digest_of(loaded)],
        settings=summary(loaded),
        always=own + Presentation(warnings=cautions(loaded)),
    )


def calibrate(args: CalibrateOptions) -> Result:
    """Fit the parameters that have priors, and the smooth curves, to the model's observations."""
    runtime.require_float64()
    _refuse({name: getattr(args, name) for name in ("cases", "fit_incubation", "objective")})
    loaded = _with_priors(load(args.model), args.priors)
    options = read_options(dataclasses.replace(args, priors=None), "nuts")
    observations, holdout_from = args.observations, args.holdout_from
    if options.method in ("profile", "bootstrap"):
        raise InputError(
            f"A compartment model is fitted under priors, which {options.method} intervals leave "
            "out. Use --uncertainty nuts, or wald for a quick approximation."
        )
    read = read_observations(loaded.file.settings.observations, loaded.file.name)
    series, forecast = read.series | dict(observations or {}), None
    if holdout_from is not None:
        forecast = Forecast(series, loaded.model.years, holdout_from)
        series = {name: before(own, holdout_from) for name, own in series.items()}
    fitted = fit_series(loaded, series, options)

    def present(estimation: Estimation) -> Presentation:
        best = Loaded(fitted.model, loaded.file)
        return (
            presentation.present(best, estimation)
            + Presentation(
                estimates=element_estimates(estimation, small_parameters(fitted)),
                warnings=cautions(best, estimation.intervals.draws),
                files={"calibrated.toml": model_file_text(best)},
            )
            + presentation.curves(estimation)
            + observed_against_fitted(estimation)
            + (forecast.check(estimation) if forecast else Presentation())
        )

    return build_result(
        fitted,
        options,
        present,
        model=MODEL,
        title=loaded.file.settings.title,
        inputs=[digest_of(loaded), read, *series_as_inputs(observations)],
        settings=summary(loaded) | {"priors": present_content(loaded)["priors"]},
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
    with progress.task("Fitting"):
        is_sampled = options is not None and options.uses_chains
        fitted = (find_mode(model, data, {}, {}) if is_sampled else None) or fit(model, data)
    if not np.isfinite(fitted.log_posterior):
        refuse_undefined(loaded, jax.device_get(_derived(loaded.model)))
    return fitted


def summary(loaded: Loaded) -> dict[str, Any]:
    """The settings that a result records."""
    keys = {"first_year", "last_year", "steps_per_year", "strata", "scenarios"}
    return {key: value for key, value in loaded.file.content().items() if key in keys}


def digest_of(loaded: Loaded) -> InputSummary:
    """The model, with its present values, as one of a result's inputs."""
    settings = validate(present_content(loaded), CompartmentSettings, loaded.file.name)
    return InputSummary(dataclasses.replace(loaded.file, settings=settings).digest)


def _refuse(foreign: Mapping[str, Any]) -> None:
    """Options that only the transmission model has."""
    for name, value in foreign.items():
        if value is not None and value is not False:
            raise InputError(
                f"--{name.replace('_', '-')} is for the transmission model. A compartment model "
                "names its data under [observations], and what is fitted under [priors]."
            )


def _with_priors(loaded: Loaded, priors: PriorSource | None) -> Loaded:
    """Further priors join those of the file, or take their place."""
    if priors is None:
        return loaded
    if isinstance(priors, str | os.PathLike):
        priors = (whole := load_toml(priors)).get("priors", whole)
    if not isinstance(priors, Mapping):
        raise InputError("priors: give a table of priors by parameter, as under [priors].")
    content = present_content(loaded)
    content["priors"] |= dict(flattened(priors))
    file = dataclasses.replace(
        loaded.file, settings=validate(content, CompartmentSettings, loaded.file.name)
    )
    return Loaded(build_model(file), file)


@jit
def _derived(model: Compartments) -> dict[str, Array]:
    return model.derived()
