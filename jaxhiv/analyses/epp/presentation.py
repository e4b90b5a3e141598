"""The findings, tables and warnings of the age-structured model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation, interval_columns
from jaxhiv.analyses.common.tables import element_estimates, grid
from jaxhiv.analyses.epp import charts
from jaxhiv.analyses.epp.regions import Regions
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Interval
from jaxhiv.io.epp.observations import SEXES, SURVEY_TYPES, describe
from jaxhiv.io.epp.spectrum import SpectrumFile
from jaxhiv.models.epp import AgeStructured, ArtScenarios
from jaxhiv.models.epp.model import AVERTED, SCENARIO_OUTPUTS
from jaxhiv.models.epp.outputs import AGE_BANDS, RATIOS
from jaxhiv.report.wording import rounded, with_limits
from jaxhiv.result import Estimate

Quantities = Mapping[str, Interval]

_YEARLY = (*SCENARIO_OUTPUTS, *RATIOS, "antenatal_prevalence")
_UNOFFICIAL = (
    "These are not official estimates. Those are made by each country's team with UNAIDS, in "
    "Spectrum, which also models children."
)
_IMPLAUSIBLE_COVERAGE = 0.98
_NOTABLE_GAP, _NOTABLE_RESIDUAL, _FEWEST_YEARS = 0.1, 3.0, 4


def of_projection(file: SpectrumFile, model: AgeStructured, values: Quantities) -> Presentation:
    year = int(file.years[-1])
    tables = {"years": _years(file, values, limits=False), "ages": _ages(values, limits=False)}
    tables["spectrum"] = _beside_spectrum(file, values)
    gap, worst = _largest_gap(file, values)
    findings = _headline(file, values, year, 0.0)
    warnings = []
    if np.isfinite(gap):
        findings.append(
            f"The number of adults with HIV differs from the one stored in the file by at most "
            f"{gap:.1%}, in {worst}."
        )
    if gap > _NOTABLE_GAP:
        warnings.append(
            f"This projection is {gap:.0%} away from the results stored in the file. Those may "
            "come from another of Spectrum's models, such as Goals, or from inputs changed since."
        )
    if model.scenarios:
        warnings.append(
            "The given incidence does not respond to ART, so these scenarios leave out the "
            "infections that treatment prevents. Add --fit to include them."
        )
    own = Presentation(findings=findings, tables=tables, warnings=warnings)
    own += _scenarios(file, model.scenarios, values, 0.0)
    return own + _closing(own, file, values, year, 0.0)


def of_fit(file: SpectrumFile, regions: Regions, estimation: Estimation) -> Presentation:
    parts = estimation.groups or dict.fromkeys(regions.by_name, estimation)
    values, level = estimation.intervals.by_name, estimation.options.level
    year = max(part.fit.data.last_year for part in parts.values())
    frames: dict[str, dict[str, pd.DataFrame]] = {"years": {}, "ages": {}, "observations": {}}
    estimates, warnings = {}, []
    for name, part in parts.items():
        own, rows = part.intervals.by_name, regions.by_name[name].rows
        frames["years"][name] = _years(file, own)
        frames["ages"][name] = _ages(own).assign(year=part.fit.data.last_year)
        frames["observations"][name] = _observations(rows, own["expected"], level)
        fitted = [free for free in part.fit.space.names if not free.endswith("later_steps")]
        for label, estimate in element_estimates(part, fitted).items():
            estimates[f"{name}." * regions.divided + label.partition(".")[2]] = estimate
        warnings += [f"{name}: " * regions.divided + text for text in _doubts(file, rows, own)]
    tables = {name: _stacked(by_region, regions.divided) for name, by_region in frames.items()}
    if len(parts) > 1:
        tables["totals"] = _years(file, values)
    if regions.whole:
        tables["spectrum"] = _beside_spectrum(file, values)

    where = "" if regions.whole else f" in {shortlist(parts)}"
    findings = _headline(file, values, year, level, where)
    if len(parts) > 1:
        findings.append(f"Prevalence at 15-49 in {year}, by region: " + "; ".join(
            f"{name} {_percent(part['prevalence_15_49'], year - file.years[0], level)}"
            for name, part in parts.items()
        ) + ".")  # fmt: skip
    if "regional_correlation" in estimation:
        estimates["regional_correlation"] = estimation.estimate("regional_correlation")
        findings.append(
            "The regions were fitted jointly. The correlation between their transmission curves' "
            f"parameters is {estimation.in_words('regional_correlation')}."
        )
    if year < file.years[-1]:
        findings.append(f"The data end in {year}. Later years are projections.")
    details = {"log_posterior": sum(float(part.fit.log_posterior) for part in parts.values())}
    whole = Presentation(findings=findings, tables=tables, warnings=warnings, details=details)
    whole += _scenarios(file, estimation.model.scenarios, values, level)
    return whole + _closing(whole, file, values, year, level) + Presentation(estimates=estimates)


def _closing(
    own: Presentation, file: SpectrumFile, values: Quantities, year: int, level: float
) -> Presentation:
    place = year - file.years[0]
    names = (*SCENARIO_OUTPUTS, *RATIOS)
    estimates = {f"{name}_{year}": Estimate.of(values[name], place) for name in names}
    return Presentation(findings=[_UNOFFICIAL], estimates=estimates) + charts.of_tables(
        own.tables, year, level
    )


def _years(file: SpectrumFile, values: Quantities, limits: bool = True) -> pd.DataFrame:
    return _table(pd.DataFrame({"year": file.years}), values, _YEARLY, limits)


def _ages(values: Quantities, limits: bool = True) -> pd.DataFrame:
    named = {name: values[f"{name}_by_age"] for name in ("population", "living")}
    return _table(grid({"age": AGE_BANDS, "sex": SEXES}), named, tuple(named), limits)


def _table(
    rows: pd.DataFrame, values: Quantities, names: tuple[str, ...], limits: bool
) -> pd.DataFrame:
    for name in filter(values.__contains__, names):
        columns = interval_columns(name, values[name])
        rows = rows.assign(**(columns if limits else {name: columns[name]}))
    return rows


def _stacked(by_region: dict[str, pd.DataFrame], labelled: bool) -> pd.DataFrame:
    stacked = pd.concat(by_region, names=["region"]).reset_index(0).reset_index(drop=True)
    return stacked if labelled else stacked.drop(columns="region")


def _beside_spectrum(file: SpectrumFile, values: Quantities) -> pd.DataFrame:
    columns = {"year": file.years}
    for name in filter(file.stored.__contains__, SCENARIO_OUTPUTS):
        columns |= {name: values[name].value, f"{name}_spectrum": file.stored[name]}
    return pd.DataFrame(columns)


def _largest_gap(file: SpectrumFile, values: Quantities) -> tuple[float, int]:
    """Over the years when the epidemic had at least a tenth of its greatest size."""
    stored = file.stored["living"]
    if not (sizeable := stored > stored.max() / 10).any():
        return np.nan, 0
    gaps = np.abs(values["living"].value[sizeable] / stored[sizeable] - 1)
    return float(gaps.max()), int(file.years[sizeable][gaps.argmax()])


def _observations(rows: pd.DataFrame, expected: Interval, level: float) -> pd.DataFrame:
    table = rows.drop(columns="region").rename(columns={"value": "observed"})
    lower, upper = charts.survey_limits(table["observed"], table["se"], level)
    table = table.assign(observed_lower=lower, observed_upper=upper)
    return table.assign(**interval_columns("expected", expected))


def _doubts(file: SpectrumFile, rows: pd.DataFrame, values: Quantities) -> list[str]:
    doubts = []
    if not (rows["type"] == "survey").any():
        doubts.append(
            "There is no household survey of prevalence, so its level rests on the prior for how "
            "pregnant women differ from all adults. Treat it as rough, or add a survey."
        )
    if (years := rows["year"].nunique()) < _FEWEST_YEARS:
        doubts.append(
            f"There are data for {years} year{'s' * (years > 1)} only, so the course of the "
            "epidemic, and above all its incidence, rests mostly on the prior."
        )
    if (full := values["art_coverage"].value > _IMPLAUSIBLE_COVERAGE).any():
        doubts.append(
            f"In {file.years[full][0]} the file's targets put nearly every adult with HIV on ART. "
            "Check its numbers on ART, which may count patients from elsewhere: if they are too "
            "high, incidence and deaths are too low."
        )
    residuals = ((rows["value"] - values["expected"].value) / rows["se"]).abs()
    residuals = residuals[rows["type"].isin(SURVEY_TYPES)]
    if (residuals > _NOTABLE_RESIDUAL).any():
        doubts.append(
            f"The fit misses {describe(rows.loc[residuals.idxmax()])} by {residuals.max():.1f} "
            "standard errors. The data conflict with each other or with the model, so the "
            "intervals are probably too narrow."
        )
    return doubts


def _headline(
    file: SpectrumFile, values: Quantities, year: int, level: float, where: str = ""
) -> list[str]:
    place = year - file.years[0]
    living, infections, deaths = (
        _people(values[name], place, level) for name in ("living", "infections", "aids_deaths")
    )
    peak = int(values["infections"].value.argmax())
    most = f" Infections were highest in {file.years[peak]}." * bool(
        values["infections"].value[peak]
    )
    return [
        f"In {year}, the adults living with HIV{where} numbered {living}, and the share on ART was "
        f"{_percent(values['art_coverage'], place, level)}. Prevalence at "
        f"15-49 was {_percent(values['prevalence_15_49'], place, level)}.",
        f"That year's new infections were {infections}, and its AIDS deaths {deaths}.{most}",
    ]


def _scenarios(
    file: SpectrumFile, scenarios: ArtScenarios | None, values: Quantities, level: float
) -> Presentation:
    if scenarios is None:
        return Presentation()
    coverage, last = np.asarray(scenarios.coverage), file.years[-1]
    labels = [f"{100 * share:g}% on ART" for share in coverage]
    courses = {
        name: Interval(*map(np.vstack, zip(values[name], values[f"scenario_{name}"], strict=True)))
        for name in SCENARIO_OUTPUTS
    }
    rows = grid({"scenario": ["The file's targets", *labels], "year": list(file.years)})
    table = _table(rows, courses, SCENARIO_OUTPUTS, bool(level))
    averted = _table(pd.DataFrame({"scenario": labels}), values, tuple(AVERTED), bool(level))
    reached = (courses["on_art"].value / np.maximum(courses["living"].value, 1e-300))[1:]
    reached = reached[:, scenarios.end - file.years[0]]
    findings = [
        f"With {label} by {scenarios.end}, in place of the file's targets, the AIDS deaths averted "
        f"in {scenarios.start + 1}-{last} are {_people(values['deaths_averted'], place, level)}"
        + f", and the infections {_people(values['infections_averted'], place, level)}"
        * bool(level)
        + "."
        for place, label in enumerate(labels)
    ]
    warnings = [
        f"The scenario of {label} has {share:.0%} on ART in {scenarios.end}: the model takes "
        "nobody off ART to meet a target, and starts nobody in the step of their infection."
        for label, share, target in zip(labels, reached, coverage, strict=True)
        if abs(share - target) > 0.02
    ]
    return Presentation(
        findings=findings,
        warnings=warnings,
        tables={"scenarios": table[table["year"] >= scenarios.start], "averted": averted},
        settings={
            "art_coverage": list(coverage),
            "scenario_years": [scenarios.start, scenarios.end],
        },
    )


def _people(interval: Interval, place: int, level: float) -> str:
    value, _, lower, upper = Estimate.of(interval, place)
    return rounded(value) if np.isnan(lower) else with_limits(value, lower, upper, level)


def _percent(interval: Interval, place: int, level: float) -> str:
    value, _, lower, upper = (rounded(100 * part) for part in Estimate.of(interval, place))
    limits = f" ({100 * level:g}% interval {lower}% to {upper}%)"
    return f"{value}%" + limits * bool(np.isfinite(interval.lower[place]))
