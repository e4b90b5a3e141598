"""Forecasts of US AIDS cases for 1989-1991 from 1981-1988, against what happened."""

from typing import Any

import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import SHARED, Section
from jaxhiv.io.files.toml import load_toml
from jaxhiv.report.wording import rounded

_FIRST_HELD_OUT = 1989
_AT_RISK_PER_CASE = 160


def sections() -> list[Section]:
    return [_cities(), _nation()]


def _forecast(cases: pd.DataFrame, **options: Any) -> jaxhiv.Result:
    """One group, with the settings of the US example's largest."""
    example = load_toml(jaxhiv.example("us-aids") / "scenario-1.toml")
    kept = ("first_year", "initial_infected", "mortality", "recruitment", "incubation", "diagnoses")
    model = {key: example[key] for key in kept} | {
        "last_year": int(cases.year.max()),
        "groups": ["all"],
        "at_risk": _AT_RISK_PER_CASE * float(cases.set_index("year").cases[_FIRST_HELD_OUT - 1]),
        "infectivity": example["infectivity"]["HM"][0],
    }
    counts = cases[["year", "cases"]]
    return jaxhiv.calibrate(model, cases=counts, holdout_from=_FIRST_HELD_OUT, **options)


def _scores(name: str, checks: pd.DataFrame, column: str = "expected") -> dict[str, Any]:
    errors = np.log(checks[column] / checks.observed)
    row = {"Forecast": name, "Mean absolute log error": f"{errors.abs().mean():.3f}"}
    row |= {
        f"Bias, {year}": f"{bias:+.2f}" for year, bias in errors.groupby(checks.year).mean().items()
    }
    if column == "expected":
        inside = checks.observed.between(checks.lower, checks.upper)
        row["Inside 95% limits"] = f"{inside.mean():.0%}"
        row["Upper over lower, median"] = f"{(checks.upper / checks.lower).median():.1f}"
        row["Converged"] = checks.converged.sum() // checks.year.nunique()
    return row


def _cities() -> Section:
    cities = [
        rows for _, rows in pd.read_csv(SHARED / "data" / "us-metro-aids.csv").groupby("group")
    ]

    def checks(**options: Any) -> pd.DataFrame:
        results = (_forecast(city, **options) for city in cities)
        return pd.concat(
            [one.tables["forecast_check"].assign(converged=one.converged) for one in results],
            ignore_index=True,
        )

    posterior = checks()
    rows = [
        _scores("The default posterior", posterior),
        _scores("`--objective poisson`", checks(objective="poisson")),
        _scores("A straight line through 1986 and 1988", posterior, "straight_line"),
    ]
    ours, _, line = (float(row["Mean absolute log error"]) for row in rows)
    verdict = "The straight line still wins" if line < ours else "The model beats the straight line"
    return Section(
        f"Forecasts in {len(cities)} US cities",
        f"`calibrate --holdout-from {_FIRST_HELD_OUT}` on each city's adult AIDS cases (CDC "
        f"WONDER), as one group with {_AT_RISK_PER_CASE} at risk for each case of 1988. Bias is "
        f"the mean log of forecast over observed. **{verdict}.** Treatment from 1987 probably "
        "slowed progression, and the case definition widened that year; a fixed incubation knows "
        "of neither. The prior's smoothness was chosen among about ten candidates on every "
        "second one of these cities, so its score is a little optimistic.",
        rows,
    )


def _nation() -> Section:
    national = pd.read_csv(SHARED / "data" / "us-aids-national.csv").query("year <= 1992")
    check = _forecast(national).tables["forecast_check"].set_index("year")
    example = jaxhiv.example("us-aids")
    courses = {
        name: jaxhiv.calibrate(example / f"{name}.toml").tables["totals"].set_index("year")
        for name in ("scenario-1", "as-published-1")
    }
    last = national.set_index("year").cases[_FIRST_HELD_OUT - 1]

    def with_limits(value: float, lower: float, upper: float) -> str:
        return f"{rounded(value)} ({rounded(lower)} to {rounded(upper)})"

    rows = []
    for year, row in check.iterrows():
        cells = {
            "Year": year,
            "Observed": f"{row.observed:,.0f}",
            "Straight line": rounded(row.straight_line),
            "Fitted to this series": with_limits(row.expected, row.lower, row.upper),
        }
        for name, totals in courses.items():
            scale = last / totals.observed_aids_cases[_FIRST_HELD_OUT - 1]
            columns = ["aids_cases", "aids_cases_lower", "aids_cases_upper"]
            cells[f"`{name}.toml`, rescaled"] = with_limits(*scale * totals.loc[year, columns])
        rows.append(cells)
    return Section(
        "The national course",
        "US AIDS cases (the data set `aids` of R's isdals), with 95% limits. The fit to this "
        "series is made as for a city. The example's two fits use the paper's counts, and are "
        "rescaled so that those of 1988 agree. The paper's 1988 looks incomplete: it is 2% above "
        "1987, where this series rises 24%. The case definition widened in 1993, which also "
        "raised the count of 1992.",
        rows,
    )
