"""`simulate` and `calibrate`, for the transmission model and for compartment models."""

from collections.abc import Mapping
from typing import Any

from jaxhiv.io.compartments.file import is_compartment_model
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource
from jaxhiv.io.transmission.aids_counts import Cases
from jaxhiv.io.transmission.file import ModelSource
from jaxhiv.models.base import Model
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.result import Result


@records_inputs
def simulate(model: ModelSource | Model, *, cases: TableSource | None = None) -> Result:
    """Run a transmission or compartment model at its present values.

    Args:
        model: A TOML model file, a mapping with the same keys, or a model.
        cases: AIDS counts to set beside the expected ones, in place of the file's own.
    """
    return _analysis(model).simulate(model, cases=cases)


@records_inputs
def calibrate(
    model: ModelSource | Model,
    *,
    cases: TableSource | Cases | None = None,
    observations: Mapping[str, ObservedSeries] | None = None,
    fit_incubation: bool = False,
    objective: str | None = None,
    holdout_from: int | None = None,
    uncertainty: str | None = None,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Fit a transmission or compartment model to its data, and project the epidemic.

    `result.fit.model` is the calibrated model, and saving the result writes it as calibrated.toml.

    Args:
        model: A TOML model file, a mapping with the same keys, or a model.
        cases: AIDS counts by `year` and `group`, in place of the case file that the model names.
        observations: Further series by name, such as deaths or prevalence surveys.
        fit_incubation: Estimate the incubation's hazards too, under the file's `incubation_sd`.
        objective: "negative-binomial", "poisson" or "relative-error"; by default the file's.
        holdout_from: Fit only the years before this one, and score the forecast of the rest.
        uncertainty: By default "nuts", but "bootstrap" for the poisson and relative-error fits.
        level, draws, seed: How the intervals are made.
        priors: Priors that join or replace the model's own, for a posterior.
    """
    return _analysis(model).calibrate(
        model,
        uncertainty,
        level,
        draws,
        seed,
        priors,
        cases=cases,
        observations=observations,
        fit_incubation=fit_incubation,
        objective=objective,
        holdout_from=holdout_from,
    )


def _analysis(model: Any) -> Any:
    if is_compartment_model(model):
        from jaxhiv.analyses.compartments import analysis as compartments

        return compartments
    from jaxhiv.analyses.transmission import analysis

    return analysis
