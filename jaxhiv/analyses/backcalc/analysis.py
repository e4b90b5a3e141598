"""The public function."""

import os
from collections.abc import Mapping
from typing import Any

from jaxhiv.analyses.backcalc.fitting import Fitted, build_candidates, fit_all
from jaxhiv.analyses.backcalc.infections import normal_reach
from jaxhiv.analyses.backcalc.limits import all_limits, default_method
from jaxhiv.analyses.backcalc.presentation import Fitting, forecast_check, present
from jaxhiv.analyses.common import Estimation, Presentation, build_result, read_options
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.errors import InputError
from jaxhiv.inference.smoothing import Search
from jaxhiv.io.backcalc import TreatmentSource
from jaxhiv.io.backcalc.completeness import with_completeness
from jaxhiv.io.backcalc.course import read_course
from jaxhiv.io.backcalc.series import CountHistory, read_series
from jaxhiv.io.durations import Spec
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.limits import MAX_GROUPS, MAX_STEPS
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource, read_table, read_time
from jaxhiv.io.units import unit_factor
from jaxhiv.result import Result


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
    holdout_from: float | None = None,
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
        holdout_from: Fit the periods that begin before this time, and score the later ones.
        unit: The unit of durations that name none, and of periods that are numbered, not dated.
        uncertainty: By default Wald intervals, or the bootstrap where the counts refute those.

    The result's `fit` maps each group to its fit.
    """
    options = read_options(uncertainty or "wald", level, draws, seed, priors)
    table = read_table(data)
    series = read_series(
        table,
        years_per_unit=unit_factor(unit, "years"),
        start=None if start is None else read_time(start),
        forecast=forecast,
        scenario=scenario,
        max_groups=max_groups,
        max_steps=max_steps,
    )
    if delays is not None:
        series, notes = with_completeness(series, *_delay_table(delays))
        table.warnings += notes
    whole, holdout = series, None
    if holdout_from is not None:
        holdout = Holdout(series.edges[: series.past], series.groups, series.counts, holdout_from)
        series = series.shortened(len(holdout.earlier))
    _check_rates(series, growth, death_rate)
    course = read_course(
        series, unit, (incubation, incubation_from), (survival, survival_from), treatment
    )
    given = course.durations | {"order": order, "death_rate": death_rate}
    candidates = build_candidates(series, course.treatments, errors, growth, **given)
    searched = candidates[0].model.smoothing_range()
    fits = fit_all(candidates, Search.of(smoothing, *searched), normal_reach(options))
    chosen = [
        min((fit for fit in fits if fit.candidate.group == group), key=lambda fit: fit.aic)
        for group in series.groups
    ]
    failure = _failure(chosen)
    methods = [
        uncertainty
        or ("wald" if failure else default_method(fit, options, may_withhold=not holdout))
        for fit in chosen
    ]
    fitting = Fitting(
        series, fits, chosen, methods, growth, searched if isinstance(smoothing, str) else None
    )
    settings = course.settings | {"order": order, "smoothing": smoothing, "errors": errors}
    settings |= {"unit": unit, "start": series.edges[0], "forecast": forecast, "growth": growth}
    settings |= {"death_rate": death_rate, "delays": delays is not None, "scenario": series.planned}

    def presentation(estimation: Estimation) -> Presentation:
        own = present(fitting, estimation, with_cohorts=bool(treatment or incubation_from))
        return forecast_check(holdout, whole, fitting, estimation) + own if holdout else own

    return build_result(
        {fit.candidate.group: fit.fit_of(fit.candidate.model) for fit in chosen},
        options,
        presentation,
        model="backcalc",
        title=f"Back-calculation from {table.name}",
        inputs=[table],
        settings=settings,
        always=Presentation(warnings=course.warnings, reason=failure),
        find_intervals=lambda _, options: all_limits(chosen, methods, course.draws, options),
    )


def _check_rates(series: CountHistory, growth: float, death_rate: float) -> None:
    if growth and (series.planned is not None or len(series.edges) == series.past + 1):
        raise InputError("--growth needs --forecast, and cannot be combined with --scenario.")
    if not -1 < growth <= 1:
        raise InputError(f"--growth is {growth:g}. Give a yearly change, such as -0.1 for -10%.")
    if not 0 <= death_rate <= 1:
        raise InputError(f"--death-rate is {death_rate:g}. Give a yearly rate from 0 to 1.")


def _delay_table(delays: Result | str | os.PathLike[str]) -> tuple[Any, str]:
    name = "the result of delays" if isinstance(delays, Result) else str(delays)
    result = delays if isinstance(delays, Result) else Result.load(name)
    if result.model != "delays" or not result.converged:
        raise InputError("--delays needs a converged result of `jaxhiv delays FILE --out DIR`.")
    return result.tables["cases"], name


def _failure(chosen: list[Fitted]) -> str | None:
    for fitted in chosen:
        if not fitted.smoothed.fit.converged:
            group = f" of the group '{fitted.candidate.group}'" * (len(chosen) > 1)
            return (
                f"The counts{group} do not settle a curve of infections, as happens with very few "
                "cases. Lower --order, merge groups or use longer periods."
            )
    return None
