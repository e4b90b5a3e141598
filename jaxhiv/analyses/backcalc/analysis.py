"""The public function."""

from collections.abc import Mapping

from jaxhiv.analyses.backcalc.fitting import build_candidates, fit_groups
from jaxhiv.analyses.backcalc.limits import all_limits, choose_methods
from jaxhiv.analyses.backcalc.presentation import forecast_check, present
from jaxhiv.analyses.common import Estimation, Presentation, build_result, read_options
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.analyses.common.inputs import DelaysSource, load_delays
from jaxhiv.errors import InputError
from jaxhiv.io.backcalc import TreatmentSource
from jaxhiv.io.backcalc.completeness import with_completeness
from jaxhiv.io.backcalc.course import read_course
from jaxhiv.io.backcalc.series import CountHistory, read_series
from jaxhiv.io.durations import Spec
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.limits import MAX_GROUPS, MAX_STEPS
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import Table, TableSource, read_table, read_time
from jaxhiv.io.times.units import unit_factor
from jaxhiv.result import Result


@records_inputs
def backcalc(
    data: TableSource,
    *,
    incubation: Spec | Result | None = None,
    incubation_from: Mapping[float | str, Spec | Result] | None = None,
    treatment: TreatmentSource | None = None,
    delays: DelaysSource | None = None,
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
    whole = read_series(
        table,
        years_per_unit=unit_factor(unit, "years"),
        start=None if start is None else read_time(start),
        forecast=forecast,
        scenario=scenario,
        max_groups=max_groups,
        max_steps=max_steps,
    )
    whole = whole if delays is None else _with_delays(whole, delays, table)
    series, holdout = _held_out(whole, holdout_from)
    _check_rates(series, growth, death_rate)
    course = read_course(
        series, unit, (incubation, incubation_from), (survival, survival_from), treatment
    )
    given = course.durations | {"order": order, "death_rate": death_rate}
    candidates = build_candidates(series, course.treatments, errors, growth, **given)
    fitting = fit_groups(series, candidates, smoothing, options.reach)

    settings = course.settings | {"order": order, "smoothing": smoothing, "errors": errors}
    settings |= {"unit": unit, "start": series.edges[0], "forecast": forecast, "growth": growth}
    settings |= {"death_rate": death_rate, "delays": delays is not None, "scenario": series.planned}
    methods = choose_methods(fitting, uncertainty, options, may_withhold=not holdout)

    def presentation(estimation: Estimation) -> Presentation:
        own = present(fitting, methods, growth, estimation, bool(treatment or incubation_from))
        return forecast_check(holdout, whole, fitting, estimation) + own if holdout else own

    return build_result(
        {fit.candidate.group: fit.fit_of(fit.candidate.model) for fit in fitting.chosen},
        options,
        presentation,
        model="backcalc",
        title=f"Back-calculation from {table.name}",
        inputs=[table],
        settings=settings,
        always=Presentation(warnings=course.warnings, reason=fitting.failure),
        find_intervals=lambda _, own: all_limits(fitting.chosen, methods, course.draws, own),
    )


def _with_delays(series: CountHistory, delays: DelaysSource, table: Table) -> CountHistory:
    result, name = load_delays(delays)
    series, notes = with_completeness(series, result.tables["cases"], name)
    table.warnings += notes
    return series


def _held_out(whole: CountHistory, first: float | None) -> tuple[CountHistory, Holdout | None]:
    if first is None:
        return whole, None
    holdout = Holdout(whole.edges[: whole.past], whole.groups, whole.counts, first)
    return whole.shortened(len(holdout.earlier)), holdout


def _check_rates(series: CountHistory, growth: float, death_rate: float) -> None:
    if growth and (series.planned is not None or len(series.edges) == series.past + 1):
        raise InputError("--growth needs --forecast, and cannot be combined with --scenario.")
    if not -1 < growth <= 1:
        raise InputError(f"--growth is {growth:g}. Give a yearly change, such as -0.1 for -10%.")
    if not 0 <= death_rate <= 1:
        raise InputError(f"--death-rate is {death_rate:g}. Give a yearly rate from 0 to 1.")
