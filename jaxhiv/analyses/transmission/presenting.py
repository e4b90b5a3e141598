"""A transmission result's findings and charts."""

from typing import Any

from jaxhiv.analyses.transmission.tables import Epidemic, estimates, tables
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import rounded, with_limits


def contents(epidemic: Epidemic, level: float) -> dict[str, Any]:
    """The parts of a result that `calibrate` and `simulate` share, as keyword arguments."""
    found = tables(epidemic)
    titles = {"groups": "AIDS cases in the observed years", "outlook": "All groups, by year"}
    return {
        "findings": _findings(epidemic, level),
        "estimates": estimates(epidemic),
        "tables": found,
        "featured": {name: title for name, title in titles.items() if name in found},
        "charts": _charts(epidemic, level),
    }


def _findings(epidemic: Epidemic, level: float) -> list[str]:
    def told(name: str, year: int, unit: str = "") -> str:
        value, _, lower, upper = epidemic.total(name, year)
        return with_limits(value, lower, upper, level, unit)

    given = epidemic.settings
    year, last = min(given.report_years, default=given.last_year), given.last_year
    findings = [
        f"By the end of {year}, {told('ever_infected', year, 'people')} had been infected, and "
        f"{told('living_with_hiv', year)} were living with HIV."
    ]
    if (national := given.adjustments.national) != 1:
        findings[0] += (
            f" With the national factor of {national:g}, that is "
            f"{rounded(national * epidemic.total('ever_infected', year).value)} ever infected."
        )
    findings.append(
        f"For {last} the model gives {told('aids_cases', last, 'new AIDS cases')} and "
        f"{told('infections', last, 'new infections')}."
    )
    if (cases := epidemic.total("aids_cases", last)).value <= cases.lower < cases.upper:
        findings.append(
            "The best fit has few recent infections. The counts allow many more but hardly fewer, "
            "so it lies at the bottom of some intervals."
        )
    if given.interventions:
        findings.append(
            f"By the end of {last}, the interventions avert "
            f"{told('infections_averted', last, 'infections')}."
        )
    if epidemic.observed is not None:
        misfit = epidemic.percent_diff()
        findings.append(f"Expected AIDS cases differ from the observed by {misfit:.2f}% overall.")
    return findings


def _charts(epidemic: Epidemic, level: float) -> list[Chart]:
    def line(table: str, column: str, label: str) -> Layer:
        limits = (f"{column}_lower", f"{column}_upper") if epidemic.has_limits else (None, None)
        return Layer("line", table, "year", column, label, *limits)

    caption = f"Bands are {100 * level:g}% intervals." if epidemic.has_limits else ""
    in_all, by_group = (
        [line("totals", "aids_cases", "Model")],
        [line("projection", "aids_cases", "Model")],
    )
    if epidemic.observed is not None:
        in_all.append(Layer("points", "totals", "year", "observed_aids_cases", "Observed"))
        by_group.append(Layer("points", "cases", "year", "observed", "Observed"))
    infections = [line("totals", "infections", "Model")]
    if epidemic.settings.interventions:
        baseline = Layer("dashed", "totals", "year", "baseline_infections", "Without interventions")
        infections.append(baseline)
    people = [
        line("totals", "ever_infected", "Ever infected"),
        line("totals", "living_with_hiv", "Living with HIV"),
    ]
    limits = ("lower", "upper") if epidemic.has_limits else (None, None)
    rates = [Layer("line", "contact_rates", "year", "rate", "Rate", *limits)]

    def chart(name: str, title: str, unit: str, layers: list[Layer], **options: Any) -> Chart:
        return Chart(name, title, "Year", unit, tuple(layers), caption=caption, **options)

    return [
        chart("aids_cases", "New AIDS cases", "Cases a year", in_all),
        chart("groups", "New AIDS cases by group", "Cases a year", by_group, panels="group"),
        chart("infections", "New HIV infections", "Infections a year", infections),
        chart("people", "People with HIV", "People at the end of the year", people),
        chart(
            "contact_rates", "Contact rates", "Contacts a year", rates, panels="group", log_y=True
        ),
    ]
