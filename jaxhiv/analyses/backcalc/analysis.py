"""The public function."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.backcalc import summary
from jaxhiv.analyses.backcalc.candidates import build_candidates
from jaxhiv.analyses.backcalc.fitting import Fitted, fit_all
from jaxhiv.analyses.backcalc.limits import all_limits
from jaxhiv.analyses.backcalc.tables import build_tables, class_comparison, cohort_curves
from jaxhiv.analyses.posterior import read_options, with_posterior
from jaxhiv.errors import InputError
from jaxhiv.inference.smoothing import Search
from jaxhiv.io.backcalc.completeness import with_completeness
from jaxhiv.io.backcalc.series import Series, read_series
from jaxhiv.io.backcalc.treatment_file import TreatmentFile, TreatmentSource, read_treatment
from jaxhiv.io.backcalc.waiting import Waiting, read_waiting
from jaxhiv.io.durations import Spec, describe_duration
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.limits import MAX_GROUPS, MAX_STEPS
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource, read_table, read_time
from jaxhiv.io.units import unit_factor
from jaxhiv.models.backcalc import ByCalendarTime
from jaxhiv.models.backcalc.model import UNTREATED_DEATH_RATE
from jaxhiv.result import Estimate, Result
from jaxhiv.runtime import device_description, require_float64

_UNTREATED_SURVIVAL = f"exponential:rate={UNTREATED_DEATH_RATE},unit=years"
# Combination therapy spread during 1996.
_LAST_UNTREATED_YEAR = 1997


@records_inputs
def backcalc(
    data: TableSource,
    *,
    incubation: Spec | Result | None = None,
    incubation_from: Mapping[float | str, Spec | Result] | None = None,
    treatment: TreatmentSource | None = None,
    delays: Result | str | os.PathLike[str] | None = None,
    survival: Spec | Result | None = None,
    survival_from: Mapping[float | str, Spec | Result] | None = None,
    death_rate: float = 0.0,
    order: int = 2,
    smoothing: str | float = "marginal",
    errors: str = "poisson",
    start: float | str | None = None,
    forecast: float = 0.0,
    growth: float = 0.0,
    scenario: TableSource | None = None,
    unit: str = "years",
    max_groups: int = MAX_GROUPS,
    max_steps: int = MAX_STEPS,
    uncertainty: str | None = None,
    level: float = 0.95,
    draws: int = 500,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Estimate past infections from AIDS counts, and forecast both.

    Args:
        data: `cases` by `year` (or `start` and `end`); optional `group`, `population` and
            `completeness`.
        incubation: The untreated time from infection to AIDS. An earlier fit brings its
            uncertainty along. With `treatment` it defaults to the time through that file's stages.
        incubation_from: Other incubations, for infections from these calendar times on.
        treatment: A treatment file, or a mapping with the same keys.
        delays: The result of `delays`, or its path, for the completeness of each period.
        survival: The time from AIDS to death; by default untreated, with a mean of two years.
        survival_from: Other survival times, for AIDS from these calendar times on.
        death_rate: The yearly rate of death before AIDS.
        order: The order of the differences of log incidence that the prior keeps small.
        smoothing: "marginal", "aic", or the precision of those differences.
        errors: "poisson" or "negative-binomial".
        start: When infections began, if before the first row.
        forecast: Years to forecast after the last count.
        growth: The yearly change in incidence over the forecast: -0.1 is a fall of 10%.
        scenario: A table of future `infections` by `year` and `group`, in place of `growth`.
        unit: The unit of durations that name none, and of periods that are numbered, not dated.
        uncertainty: By default Wald intervals, or the bootstrap where the counts refute those.

    The result's `fit` maps each group to its fit.
    """
    require_float64()
    options = read_options(uncertainty or "wald", level, draws, seed, priors)
    table = read_table(data)
    if incubation is None and (treatment is None or incubation_from):
        raise InputError("Give --incubation, such as bacchetti-moss or weibull:shape=2.5,scale=11.")
    series = read_series(
        table,
        years_per_unit=unit_factor(unit, "years"),
        start=None if start is None else read_time(start),
        forecast=forecast,
        scenario=scenario,
        max_groups=max_groups,
        max_steps=max_steps,
    )
    if growth and (scenario is not None or len(series.edges) == series.past + 1):
        raise InputError("--growth needs --forecast, and cannot be combined with --scenario.")
    warnings = list(table.warnings)
    if delays is not None:
        series, notes = with_completeness(series, *_delay_table(delays))
        warnings += notes
    specs = {
        "incubation": (incubation, incubation_from),
        "survival": (_UNTREATED_SURVIVAL if survival is None else survival, survival_from),
    }
    waits = {
        name: read_waiting(name, spec, later, unit, series.years_per_unit)
        for name, (spec, later) in specs.items()
        if spec is not None
    }
    treatments = None if treatment is None else read_treatment(treatment, series.groups)
    warnings += [warning for wait in waits.values() for warning in wait.warnings]
    warnings += _era_warnings(
        series, treatments, bool(incubation_from), bool(survival or survival_from)
    )

    with progress.task("Back-calculating"):
        candidates = build_candidates(
            series,
            treatments,
            incubation=waits["incubation"].duration if "incubation" in waits else None,
            survival=waits["survival"].duration,
            errors=errors,
            order=order,
            death_rate=death_rate,
            growth=growth,
        )
        searched = candidates[0].model.smoothing_range()
        search = Search.of(smoothing, *searched)
    fits = fit_all(candidates, search)
    chosen = [
        min((fit for fit in fits if fit.candidate.group == group), key=lambda fit: fit.aic)
        for group in series.groups
    ]
    settings = {name: _described(wait) for name, wait in waits.items()} | options.settings()
    settings |= {"order": order, "smoothing": smoothing, "errors": errors, "unit": unit}
    settings |= {"start": series.edges[0], "forecast": forecast, "growth": growth}
    settings |= {"death_rate": death_rate, "delays": delays is not None, "scenario": series.planned}
    if treatments:
        dumps = (one.model_dump(exclude={"groups"}) for one in treatments)
        settings["treatment"] = dict(zip(series.groups, dumps, strict=True))
    common: dict[str, Any] = {
        "model": "backcalc",
        "title": f"Back-calculation from {table.name}",
        "settings": settings,
        "input_hash": table.digest,
        "device": device_description(),
        "fit": {fit.candidate.group: fit.live_fit() for fit in chosen},
    }
    if reason := _failure(chosen):
        return Result(**common, converged=False, reason=reason, warnings=warnings)

    drawn = {f"{name}.{key}": v for name, wait in waits.items() for key, v in wait.draws.items()}
    limits = all_limits(chosen, drawn, options, automatic=uncertainty is None)
    settings["uncertainty"] = " and ".join(sorted(set(limits.methods)))
    tables = build_tables(series, chosen, limits, options)
    if len(fits) > len(chosen):
        tables["treatment_classes"] = class_comparison(fits, chosen)
    if treatments or incubation_from:
        tables["cohorts"] = cohort_curves(series, chosen)
    tables["latest"] = summary.latest(series, tables)
    featured = {"latest": f"At the end of {series.label(series.past - 1)}", "fits": "Fit"}
    warnings += limits.warnings
    warnings += summary.fit_warnings(
        series, tables, searched if isinstance(smoothing, str) else None
    )
    future = f"incidence changes by {growth:+.0%} a year" if growth else "incidence stays level"
    future = future if scenario is None else "infections follow the scenario"
    result = Result(
        **common,
        log_likelihood=float(sum(fit.smoothed.fit.log_likelihood for fit in chosen)),
        findings=summary.findings(series, limits.total, tables, level, future),
        estimates={
            name: Estimate.of(limits.total[name], series.past - 1)
            for name in ("cumulative", "living")
        },
        tables=tables,
        featured=featured,
        charts=summary.charts(tables, level),
        warnings=warnings,
        details={
            "aic": sum(fit.aic for fit in chosen),
            "degrees_of_freedom": float(sum(fit.smoothed.degrees_of_freedom for fit in chosen)),
        },
    )
    return with_posterior(result, limits.posteriors)


def _delay_table(delays: Result | str | os.PathLike[str]) -> tuple[Any, str]:
    name = "the result of delays" if isinstance(delays, Result) else str(delays)
    result = delays if isinstance(delays, Result) else Result.load(name)
    if result.model != "delays" or not result.converged:
        raise InputError("--delays needs a converged result of `jaxhiv delays FILE --out DIR`.")
    return result.tables["cases"], name


def _described(wait: Waiting) -> Any:
    """The duration in years, as it could be written in a file."""
    if not isinstance(wait.duration, ByCalendarTime):
        try:
            return describe_duration(wait.duration) | {"unit": "years"}
        except InputError:
            return type(wait.duration).__name__
    parts = [_described(wait._replace(duration=part)) for part in wait.duration.durations]
    return {"changes": wait.duration.changes, "durations": parts}


def _era_warnings(
    series: Series, treatments: list[TreatmentFile] | None, changing: bool, own_survival: bool
) -> list[str]:
    warnings, present = [], series.years[series.past]
    if treatments and not series.years[0] - 100 < treatments[0].uptake.years[0] < present + 100:
        raise InputError(
            f"Treatment begins in {treatments[0].uptake.years[0]:g}, but the counts run from "
            f"{series.years[0]:g} to {present:g}. Date both in calendar years."
        )
    late = series.is_dated and present > _LAST_UNTREATED_YEAR
    if late and not treatments and not changing:
        warnings.append(
            "The counts run past 1996, but the incubation is the same throughout. Where treatment "
            "has delayed AIDS, that reads as a fall in infections: give --treatment."
        )
    if (late or treatments) and not own_survival:
        warnings.append(
            "Survival with AIDS is taken as untreated (mean 2 years), which understates the number "
            "living in the treatment era. Give --survival-from YEAR=DURATION."
        )
    if treatments and treatments[0].stand_ins:
        warnings.append(
            "The treatment file holds stand-in values, not estimates. The results depend on them, "
            "and the intervals take them as known."
        )
    return warnings


def _failure(chosen: list[Fitted]) -> str | None:
    for fitted in chosen:
        if np.isinf(fitted.aic):
            group = f" of the group '{fitted.candidate.group}'" * (len(chosen) > 1)
            return (
                f"The counts{group} do not settle a curve of infections, as happens with very few "
                "cases. Lower --order, merge groups or use longer periods."
            )
    return None
