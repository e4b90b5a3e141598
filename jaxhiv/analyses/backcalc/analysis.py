"""From counts of AIDS cases by period to the infections that led to them."""

from jaxhiv.analyses.backcalc.fitting import build_candidates, fit_groups
from jaxhiv.analyses.backcalc.limits import BackcalcSteps, choose_methods
from jaxhiv.analyses.backcalc.presentation import forecast_check, present
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Estimation, Presentation, build_result, read_options
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.analyses.common.inputs import DelaysSource, load_delays
from jaxhiv.errors import InputError
from jaxhiv.io.backcalc.completeness import with_completeness
from jaxhiv.io.backcalc.course import read_course
from jaxhiv.io.backcalc.series import CountHistory, read_series
from jaxhiv.io.tables import Table, read_table, read_time
from jaxhiv.io.times.units import unit_factor
from jaxhiv.options.backcalc import BackcalcOptions
from jaxhiv.result import Result


@command(BackcalcOptions)
def backcalc(args: BackcalcOptions) -> Result:
    options = read_options(args)
    table = read_table(args.data)
    full_series = read_series(
        table,
        years_per_unit=unit_factor(args.unit, "years"),
        start=None if args.start is None else read_time(args.start),
        forecast=args.forecast,
        scenario=args.scenario,
        max_groups=args.max_groups,
        max_steps=args.max_steps,
    )
    if args.delays is not None:
        full_series = _with_delays(full_series, args.delays, table)
    series, holdout = _held_out(full_series, args.holdout_from)
    _check_rates(series, args.growth, args.death_rate)
    course = read_course(
        series,
        args.unit,
        (args.incubation, args.incubation_from),
        (args.survival, args.survival_from),
        args.treatment,
    )
    model_settings = course.durations | {"order": args.order, "death_rate": args.death_rate}
    candidates = build_candidates(
        series, course.treatments, args.errors, args.growth, **model_settings
    )
    fitting = fit_groups(series, candidates, args.smoothing, options.z_score)

    settings = course.settings | {
        "order": args.order,
        "smoothing": args.smoothing,
        "errors": args.errors,
        "unit": args.unit,
        "start": series.edges[0],
        "forecast": args.forecast,
        "growth": args.growth,
        "death_rate": args.death_rate,
        "delays": args.delays is not None,
        "scenario": series.planned,
    }
    methods = choose_methods(fitting, args.uncertainty, options, may_withhold=not holdout)

    def presentation(estimation: Estimation) -> Presentation:
        with_cohorts = bool(args.treatment or args.incubation_from)
        main = present(fitting, methods, args.growth, estimation, with_cohorts)
        if holdout is None:
            return main
        return forecast_check(holdout, full_series, fitting, estimation) + main

    return build_result(
        {fit.candidate.group: fit.fit_of(fit.candidate.model) for fit in fitting.chosen},
        options,
        presentation,
        model="backcalc",
        title=f"Back-calculation from {table.name}",
        inputs=[table],
        settings=settings,
        always=Presentation(warnings=course.warnings, reason=fitting.failure),
        steps=BackcalcSteps(fitting.chosen, methods, course.draws),
    )


def _with_delays(series: CountHistory, delays: DelaysSource, table: Table) -> CountHistory:
    result, name = load_delays(delays)
    series, notes = with_completeness(series, result.tables["cases"], name)
    table.warnings += notes
    return series


def _held_out(series: CountHistory, first: float | None) -> tuple[CountHistory, Holdout | None]:
    if first is None:
        return series, None
    holdout = Holdout(series.edges[: series.past], series.groups, series.counts, first)
    return series.shortened(len(holdout.earlier)), holdout


def _check_rates(series: CountHistory, growth: float, death_rate: float) -> None:
    if growth and (series.planned is not None or len(series.edges) == series.past + 1):
        raise InputError("--growth needs --forecast, and cannot be combined with --scenario.")
    if not -1 < growth <= 1:
        raise InputError(f"--growth is {growth:g}. Give a yearly change, such as -0.1 for -10%.")
    if not 0 <= death_rate <= 1:
        raise InputError(f"--death-rate is {death_rate:g}. Give a yearly rate from 0 to 1.")
