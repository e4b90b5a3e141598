"""`simulate` and `calibrate` for the transmission model."""

import dataclasses
from typing import Any, get_args

import numpy as np
from jaxtyping import Array

from jaxhiv import runtime
from jaxhiv.analyses.common import (
    Estimation,
    IntervalSteps,
    Presentation,
    build_result,
    one_of,
    read_options,
)
from jaxhiv.analyses.common.holdout import Holdout, before
from jaxhiv.analyses.common.inputs import series_as_inputs
from jaxhiv.analyses.transmission import cautions, fitting, presentation
from jaxhiv.analyses.transmission.bootstrap import reduced_bootstrap
from jaxhiv.analyses.transmission.median_course import median_course
from jaxhiv.analyses.transmission.tables import Epidemic
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.io.observations import read_observations
from jaxhiv.io.tables import TableSource
from jaxhiv.io.transmission.aids_counts import Cases, read_aids_counts
from jaxhiv.io.transmission.building import build_model, file_of, load_model
from jaxhiv.io.transmission.file import ModelFile, read_model_file
from jaxhiv.io.transmission.schema import Objective
from jaxhiv.models.transmission import Transmission
from jaxhiv.options.calibrate import CalibrateOptions
from jaxhiv.programs import jit
from jaxhiv.result import Result

# With fewer draws in a chain, chance alone takes some R-hat past its limit.
_FEWEST_DRAWS = 500
_DEFAULT_OBJECTIVE = "negative-binomial"
_DEFAULT_OBJECTIVE_NOTE = (
    "No objective is named, so it is negative-binomial. The first release's default was Poisson, "
    'which can give quite different totals: for that result, put objective = "poisson" under '
    "[calibration], or give --objective poisson. Naming either objective removes this note."
)


def simulate(source: Any, *, cases: TableSource | None) -> Result:
    """Run the model at its own contact rates."""
    runtime.require_float64()
    file = _file(source)
    model = source if isinstance(source, Transmission) else load_model(file)
    counts, warnings = None, []
    try:
        if cases is not None or file.settings.cases is not None:
            counts = read_aids_counts(file, cases)
    except InputError as error:
        if cases is not None:
            raise
        warnings.append(f"The simulation is not compared with observed cases. {error}")
    quantities = Estimation.unfitted(_run(model), Uncertainty("none"))
    if not all(
        np.isfinite(quantity.value).all() for quantity in quantities.intervals.by_name.values()
    ):
        raise InputError(f"{file.name}: the simulation overflows. Check the size of every rate.")
    epidemic = Epidemic(file.settings, quantities, counts.adjusted if counts else None)
    warnings += cautions.about_dynamics(epidemic, np.asarray(model.at_risk))
    return build_result(
        None,
        quantities.options,
        model="transmission",
        title=file.settings.title,
        inputs=[counts or file],
        settings=file.summary(),
        always=presentation.of_epidemic(epidemic) + Presentation(warnings=warnings),
    )


@jit
def _run(model: Transmission) -> dict[str, Array]:
    return model.derived() | {"contact_rates": model.yearly_contact_rates()}


def calibrate(args: CalibrateOptions) -> Result:
    """Fit the contact rates, and project the epidemic."""
    file = _file(args.model)
    others = read_observations(file.settings.observations, file.name)
    series = others.series | dict(args.observations or {})
    named_objective = args.objective or file.calibration("objective")
    objective = named_objective or _DEFAULT_OBJECTIVE
    one_of("--objective", objective, get_args(Objective))
    default_method = "nuts" if series or objective == "negative-binomial" else "bootstrap"
    options = _options(args, default_method)

    counts = observed = holdout = None
    if args.cases is not None or file.settings.cases is not None or not series:
        counts = read_aids_counts(file, args.cases)
        observed = counts.adjusted
    if args.holdout_from is not None:
        holdout = _holdout(counts, args.holdout_from)
        observed = holdout.earlier
        series = {name: before(rows, holdout.first) for name, rows in series.items()}

    start = args.model if isinstance(args.model, Transmission) else build_model(file)
    choices = fitting.choose(file, objective, args.fit_incubation, sampled=options.is_bayesian)
    model, data = fitting.with_data(start, choices, observed, series)
    best = fitting.fit_contact_rates(model, data, choices, options)
    # The fit that the result describes: the best one, unless a posterior gives its median course.
    reported = best

    def present(estimation: Estimation) -> Presentation:
        nonlocal reported
        if options.is_bayesian:
            reported = median_course(best, estimation.intervals)
        epidemic = Epidemic(file.settings, dataclasses.replace(estimation, fit=reported), observed)
        misfit = fitting.misfit(reported, best)
        return presentation.of_calibration(epidemic, choices, misfit, holdout) + Presentation(
            warnings=cautions.about_replaced_rates(file, start, best.model),
            files=presentation.model_files(file, reported.model, counts),
            log_likelihood=float(reported.log_likelihood),
        )

    names = fitting.short_names(best.model)
    # The reduced bootstrap redraws only AIDS counts, so other series need the general one.
    estimators = {} if best.model.observations else {"bootstrap": _bootstrap}
    result = build_result(
        best,
        fitting.with_default_priors(options, best.model),
        present,
        model="transmission",
        title=file.settings.title,
        inputs=[counts or file, *others.tables, *series_as_inputs(args.observations)],
        settings=file.summary() | file.settings.calibration.model_dump() | choices.settings(),
        always=Presentation(warnings=[] if named_objective else [_DEFAULT_OBJECTIVE_NOTE]),
        names=names,
        steps=IntervalSteps(estimators=estimators, names=names, blank_unidentified=False),
    )
    return dataclasses.replace(result, fit=reported)


def _bootstrap(best: Fit[Transmission], options: Uncertainty) -> Intervals:
    return reduced_bootstrap(best, fitting.misfit(best).dispersion, options)


def _file(source: Any) -> ModelFile:
    return file_of(source) if isinstance(source, Transmission) else read_model_file(source)


def _options(args: CalibrateOptions, default_method: str) -> Uncertainty:
    if default_method == "nuts" and not args.uncertainty and args.draws is not None:
        args = dataclasses.replace(args, draws=max(args.draws, _FEWEST_DRAWS))
    options = read_options(args, default_method)
    if options.method == "profile":
        raise InputError(
            "calibrate has no profile intervals: a projection has thousands of quantities, each "
            "of which would need its own calibrations. Use --uncertainty nuts."
        )
    return options


def _holdout(counts: Cases | None, first: int) -> Holdout:
    if counts is None:
        raise InputError("--holdout-from scores AIDS cases. Name a table of them with --cases.")
    settings = counts.file.settings
    years = settings.first_year + np.arange(len(counts.adjusted))
    return Holdout(years, settings.groups, counts.adjusted, first)
