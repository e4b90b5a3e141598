"""A transmission result's findings, charts and files."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.analyses.common.observed import observed_against_fitted
from jaxhiv.analyses.common.tables import element_estimates
from jaxhiv.analyses.transmission import cautions, fitting
from jaxhiv.analyses.transmission.tables import Epidemic, estimates, tables
from jaxhiv.io.transmission.aids_counts import Cases
from jaxhiv.io.transmission.building import model_file_text
from jaxhiv.io.transmission.file import ModelFile
from jaxhiv.models.transmission import Transmission
from jaxhiv.report.charts import Against, Chart, Layer
from jaxhiv.report.wording import rounded

_MODEL_FILE, _CASE_FILE = "calibrated.toml", "calibrated-cases.csv"
# The ratio of a rate's limits beyond which the data have not identified it.
_WIDEST_RATIO = 10


def of_epidemic(epidemic: Epidemic) -> Presentation:
    """What `calibrate` and `simulate` share."""
    titles = {
        "outlook": "All groups, by year",
        "groups": "AIDS cases in the observed years (percent diff: the yearly gaps between "
        "expected and observed, summed, as a percentage of the observed)",
    }
    return Presentation(
        findings=_findings(epidemic),
        estimates=estimates(epidemic),
        tables=tables(epidemic),
        featured=titles,
        charts=_charts(epidemic),
    )


def of_calibration(
    epidemic: Epidemic, choices: fitting.Choices, misfit: fitting.Misfit, holdout: Holdout | None
) -> Presentation:
    """The epidemic, with what the fit adds and what must be said of it."""
    estimation = epidemic.quantities
    fitted, options = estimation.fit, estimation.options
    presentation = of_epidemic(epidemic)
    identified = _identified(estimation)
    presentation.tables["contact_rates"]["identified"] = identified.ravel()
    short_names = fitting.short_names(fitted.model)
    # The first free parameter is the contact rates, which have their own table.
    others = element_estimates(estimation, fitted.space.names[1:])
    presentation += Presentation(
        estimates={short_names.get(name, name): estimate for name, estimate in others.items()},
        warnings=[
            *cautions.about_dynamics(epidemic, np.asarray(fitted.model.at_risk)),
            *cautions.about_rates(epidemic, identified),
            *cautions.about_method(epidemic, options.method),
            *cautions.about_misfit(misfit, choices.objective, options),
            *cautions.about_incubation(choices.incubation_sd),
        ],
        details={
            "dispersion": misfit.dispersion,
            "effective_parameters": misfit.effective_parameters,
            "failed_draws": estimation.intervals.failed_draws,
        },
    )
    if fitted.model.observations:
        presentation += observed_against_fitted(estimation)
    if holdout:
        return _forecast(estimation, holdout, choices, misfit) + presentation
    return presentation


def model_files(file: ModelFile, model: Transmission, counts: Cases | None) -> dict[str, str]:
    """The calibrated model and its counts, unless it has a part that no file can describe."""
    text = model_file_text(file, model, _CASE_FILE if counts else None)
    if text is None:
        return {}
    files = {_MODEL_FILE: text}
    if counts:
        files[_CASE_FILE] = counts.as_csv()
    return files


def _identified(estimation: Estimation) -> Bool[np.ndarray, "year group"]:
    """Which contact rates have limits within a factor of `_WIDEST_RATIO` of each other.

    Without limits, a 95% Wald interval on the log scale stands in. Its width is 2 * 1.96 se / rate.
    """
    rates = estimation["contact_rates"]
    if not np.isnan(rates.lower).all():
        return rates.upper <= _WIDEST_RATIO * rates.lower
    relative_errors = np.asarray(estimation.fit.standard_errors()["contact_rates"]) / rates.value
    return 2 * 1.96 * relative_errors <= np.log(_WIDEST_RATIO)


def _forecast(
    estimation: Estimation, holdout: Holdout, choices: fitting.Choices, misfit: fitting.Misfit
) -> Presentation:
    """The check of the forecast against the years that were held out of the fit."""
    name = "projection.aids_cases"
    periods = len(holdout.years)
    draws = estimation.intervals.draws
    # Scatter beyond the objective's is a fitted factor only where no posterior has allowed for it.
    factor = 1.0 if estimation.options.is_bayesian else misfit.dispersion
    scatter: dict[str, Any] = {"dispersion": factor}
    if choices.objective == "relative-error":
        scatter = {"overdispersion": factor * choices.relative_tolerance**2}
    for parameter, short_name in fitting.short_names(estimation.fit.model).items():
        if short_name == "overdispersion":
            values = draws.get(parameter, estimation[parameter].value)
            scatter["overdispersion"] = factor * np.reshape(values, (-1, 1, 1))
    means = draws[name][:, :periods] if name in draws else None
    return holdout.check(estimation[name].value[:periods], means, estimation.options, **scatter)


def _findings(epidemic: Epidemic) -> list[str]:
    def in_words(name: str, year: int, unit: str = "") -> str:
        return epidemic.quantities.in_words(epidemic.total(name, year), unit)

    settings = epidemic.settings
    last = settings.last_year
    year = min(settings.report_years, default=last)
    findings = [
        f"By the end of {year}, {in_words('ever_infected', year, 'people')} had been infected with "
        f"HIV, and {in_words('living_with_hiv', year)} were living with it."
    ]
    national = settings.adjustments.national
    if national != 1:
        findings[0] += (
            f" With people outside these groups (a factor of {national:g}), about "
            f"{rounded(national * epidemic.total('ever_infected', year).value)} had been infected."
        )
    peak = int(epidemic.years[epidemic.quantities["totals.infections"].value.argmax()])
    latest = f"{in_words('infections', last)} in {last}"
    if peak < last:
        findings.append(
            f"New infections peak in {peak}, at {in_words('infections', peak)}, and are {latest}."
        )
    else:
        findings.append(f"New infections are still rising, to {latest}.")
    cases = in_words("aids_cases", last, "new AIDS cases")
    findings.append(f"The model expects {cases} in {last}.{_chance_of_a_rise(epidemic)}")
    if settings.interventions:
        findings.append(
            f"By the end of {last}, the interventions avert "
            f"{in_words('infections_averted', last, 'infections')}."
        )
    if epidemic.observed is not None:
        findings.append(
            "The gaps between expected and observed AIDS cases, summed over years and groups, come "
            f'to {epidemic.percent_diff():.2f}% of the observed (the "percent diff").'
        )
    return findings


def _chance_of_a_rise(epidemic: Epidemic) -> str:
    """The posterior probability of more cases in the last year than in the last observed one."""
    observed_years = 0 if epidemic.observed is None else len(epidemic.observed)
    if epidemic.quantities.intervals.posterior is None or not 0 < observed_years < len(
        epidemic.years
    ):
        return ""
    cases = epidemic.quantities.intervals.draws["totals.aids_cases"]
    percent = round(100 * float(np.mean(cases[:, -1] > cases[:, observed_years - 1])))
    words = {0: "below 1", 100: "above 99"}.get(percent, percent)
    return (
        f" The chance that this is more than in {epidemic.years[observed_years - 1]} is {words}%."
    )


def _charts(epidemic: Epidemic) -> list[Chart]:
    def chart(name: str, title: str, unit: str, layers: list[Layer], **options: Any) -> Chart:
        caption = "Bands are {level} intervals." if epidemic.quantities.has_limits else ""
        return Chart(name, title, "Year", unit, layers, caption=caption, **options)

    totals = Against("totals")
    panels = "group_name" if epidemic.settings.group_names else "group"
    in_all = [totals.line("aids_cases", "Model"), totals.points("observed_aids_cases", "Observed")]
    by_group = [
        Against("projection").line("aids_cases", "Model"),
        Against("cases").points("observed", "Observed"),
    ]
    baseline = totals.dashed("baseline_infections", "Without interventions")
    infections = [totals.line("infections", "Model"), baseline]
    people = [
        totals.line("ever_infected", "Ever infected"),
        totals.line("living_with_hiv", "Living with HIV"),
    ]
    rates = [Against("contact_rates").line("rate", "Rate")]
    return [
        chart("aids_cases", "New AIDS cases", "Cases a year", in_all),
        chart("groups", "New AIDS cases by group", "Cases a year", by_group, panels=panels),
        chart("infections", "New HIV infections", "Infections a year", infections),
        chart("people", "People with HIV", "People at the end of the year", people),
        chart(
            "contact_rates", "Contact rates", "Contacts a year", rates, panels=panels, log_y=True
        ),
    ]
