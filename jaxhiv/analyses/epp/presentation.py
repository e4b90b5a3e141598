"""The findings, tables and warnings of the age-structured model."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxhiv.analyses.common import Estimation, Presentation, interval_columns
from jaxhiv.analyses.common.tables import element_estimates, stacked
from jaxhiv.analyses.epp import charts
from jaxhiv.analyses.epp.regions import Regions
from jaxhiv.errors import shortlist
from jaxhiv.inference.bayes.pooling import CORRELATIONS
from jaxhiv.io.epp.observations import SEXES, SURVEY_TYPES, describe
from jaxhiv.io.epp.spectrum import SpectrumFile
from jaxhiv.models.epp import ArtScenarios
from jaxhiv.models.epp.model import AVERTED, SCENARIO_OUTPUTS
from jaxhiv.models.epp.outputs import AGE_BANDS, RATIOS

_YEARLY = (*SCENARIO_OUTPUTS, *RATIOS, "antenatal_prevalence")
_UNOFFICIAL = (
    "These are not official estimates. Those are made by each country's team with UNAIDS, in "
    "Spectrum, which also models children."
)
_USUAL = "The file's targets"
_IMPLAUSIBLE_COVERAGE = 0.98
_NOTABLE_GAP, _NOTABLE_RESIDUAL, _FEWEST_YEARS = 0.1, 3.0, 4


def of_projection(
    file: SpectrumFile, scenarios: ArtScenarios | None, values: Estimation
) -> Presentation:
    year = int(file.years[-1])
    tables = {"years": _years(file, values), "ages": _ages(values)}
    tables["spectrum"] = _beside_spectrum(file, values)
    gap, worst = _largest_gap(file, values)
    findings = _headline(file, values, year)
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
    if scenarios:
        warnings.append(
            "The given incidence does not respond to ART, so these scenarios leave out the "
            "infections that treatment prevents. Add --fit to include them."
        )
    own = Presentation(findings=findings, tables=tables, warnings=warnings)
    return _completed(own + _scenarios(file, scenarios, values), file, values, year)


def of_fit(file: SpectrumFile, regions: Regions, estimation: Estimation) -> Presentation:
    parts = estimation.groups or dict.fromkeys(regions.by_name, estimation)
    year = max(part.fit.data.last_year for part in parts.values())
    frames: dict[str, dict[str, pd.DataFrame]] = {"years": {}, "ages": {}, "observations": {}}
    estimates, warnings = {}, []
    for name, part in parts.items():
        rows = regions.by_name[name].rows
        frames["years"][name] = _years(file, part)
        frames["ages"][name] = _ages(part).assign(year=part.fit.data.last_year)
        frames["observations"][name] = _observations(rows, part)
        fitted = [free for free in part.fit.space.names if not free.endswith("later_steps")]
        for label, estimate in element_estimates(part, fitted).items():
            estimates[f"{name}." * regions.divided + label.partition(".")[2]] = estimate
        warnings += [f"{name}: " * regions.divided + text for text in _doubts(file, rows, part)]
    tables = {
        name: stacked(by_region, "region").drop(columns=[] if regions.divided else "region")
        for name, by_region in frames.items()
    }
    findings = _headline(file, estimation, year, f" in {shortlist(parts)}" * (not regions.whole))
    if len(parts) > 1:
        tables["totals"] = _years(file, estimation)
        each = (
            f"{name} {part.in_words('prevalence_15_49', '%', at=year - file.years[0])}"
            for name, part in parts.items()
        )
        findings.append(f"Prevalence at 15-49 in {year}, by region: {'; '.join(each)}.")
    if regions.whole:
        tables["spectrum"] = _beside_spectrum(file, estimation)
    if "regional_correlation" in estimation:
        estimates["regional_correlation"] = estimation.estimate("regional_correlation")
        findings.append(
            "The regions were fitted jointly. The correlation between their transmission curves' "
            f"parameters is {estimation.in_words('regional_correlation')}, where the prior allows "
            f"from 0 to {CORRELATIONS[-1]:g}."
        )
    if year < file.years[-1]:
        findings.append(f"The data end in {year}. Later years are projections.")
    details = {"log_posterior": sum(float(part.fit.log_posterior) for part in parts.values())}
    whole = Presentation(findings=findings, tables=tables, warnings=warnings, details=details)
    whole += _scenarios(file, estimation.model.scenarios, estimation)
    return _completed(whole, file, estimation, year) + Presentation(estimates=estimates)


def _completed(
    own: Presentation, file: SpectrumFile, values: Estimation, year: int
) -> Presentation:
    latest = values.estimates((*SCENARIO_OUTPUTS, *RATIOS), year - file.years[0])
    estimates = {f"{name}_{year}": estimate for name, estimate in latest.items()}
    own += charts.of_tables(own.tables, year, values.has_limits)
    return own + Presentation(findings=[_UNOFFICIAL], estimates=estimates)


def _years(file: SpectrumFile, values: Estimation) -> pd.DataFrame:
    return values.table({"year": list(file.years)}, _YEARLY, limits=_is_fitted(values))


def _ages(values: Estimation) -> pd.DataFrame:
    ticks = {"age": AGE_BANDS, "sex": SEXES}
    return values.table(ticks, ("population", "living"), "{}_by_age", limits=_is_fitted(values))


def _is_fitted(values: Estimation) -> bool:
    return values.fit is not None


def _beside_spectrum(file: SpectrumFile, values: Estimation) -> pd.DataFrame:
    columns = {"year": file.years}
    for name in filter(file.stored.__contains__, SCENARIO_OUTPUTS):
        columns |= {name: values[name].value, f"{name}_spectrum": file.stored[name]}
    return pd.DataFrame(columns)


def _largest_gap(file: SpectrumFile, values: Estimation) -> tuple[float, int]:
    """Over the years when the epidemic had at least a tenth of its greatest size."""
    stored = file.stored["living"]
    if not (sizeable := stored > stored.max() / 10).any():
        return np.nan, 0
    gaps = np.abs(values["living"].value[sizeable] / stored[sizeable] - 1)
    return float(gaps.max()), int(file.years[sizeable][gaps.argmax()])


def _observations(rows: pd.DataFrame, values: Estimation) -> pd.DataFrame:
    """With a survey's limits on the probit scale, where the likelihood takes it to be normal."""
    probit = ndtri(rows["value"].where(rows["se"].notna(), 0.5))
    reach = ndtri(values.options.tails[1]) * rows["se"] * np.sqrt(2 * np.pi * np.exp(probit**2))
    table = rows.drop(columns="region").rename(columns={"value": "observed"})
    table = table.assign(observed_lower=ndtr(probit - reach), observed_upper=ndtr(probit + reach))
    return table.assign(**interval_columns("expected", values["expected"]))


def _doubts(file: SpectrumFile, rows: pd.DataFrame, values: Estimation) -> list[str]:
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


def _headline(file: SpectrumFile, values: Estimation, year: int, where: str = "") -> list[str]:
    def said(name: str) -> str:
        return values.in_words(name, "%" * (name in RATIOS), at=year - file.years[0])

    infections = values["infections"].value
    peak = f" Infections were highest in {file.years[infections.argmax()]}."
    return [
        f"In {year}, the adults living with HIV{where} numbered {said('living')}, and the share on "
        f"ART was {said('art_coverage')}. Prevalence at 15-49 was {said('prevalence_15_49')}.",
        f"That year's new infections were {said('infections')}, and its AIDS deaths "
        f"{said('aids_deaths')}.{peak * bool(infections.any())}",
    ]


def _scenarios(
    file: SpectrumFile, scenarios: ArtScenarios | None, values: Estimation
) -> Presentation:
    if scenarios is None:
        return Presentation()
    coverage, is_fitted = np.asarray(scenarios.coverage), _is_fitted(values)
    labels, years = [f"{100 * share:g}% on ART" for share in coverage], list(file.years)
    table = pd.concat(
        values.table({"scenario": names, "year": years}, SCENARIO_OUTPUTS, key, limits=is_fitted)
        for names, key in (([_USUAL], "{}"), (labels, "scenario_{}"))
    ).reset_index(drop=True)
    averted = values.table({"scenario": labels}, AVERTED, limits=is_fitted)
    findings = [
        f"With {label} by {scenarios.end}, in place of the file's targets, the AIDS deaths averted "
        f"in {scenarios.start + 1}-{years[-1]} are {values.in_words('deaths_averted', at=place)}"
        + f", and the infections {values.in_words('infections_averted', at=place)}" * is_fitted
        + "."
        for place, label in enumerate(labels)
    ]
    return Presentation(
        findings=findings,
        warnings=_scenario_doubts(table, labels, scenarios),
        tables={"scenarios": table[table["year"] >= scenarios.start], "averted": averted},
        settings={
            "art_coverage": list(coverage),
            "scenario_years": [scenarios.start, scenarios.end],
        },
    )


def _scenario_doubts(table: pd.DataFrame, labels: list[str], scenarios: ArtScenarios) -> list[str]:
    courses, end, doubts = table.set_index(["scenario", "year"]), scenarios.end, []
    shares, usual = (courses["on_art"] / courses["living"]).fillna(0), courses.loc[_USUAL]
    for label, target in zip(labels, np.asarray(scenarios.coverage), strict=True):
        if shares[_USUAL, end] > target + 0.01:
            doubts.append(
                f"The file's own targets reach {shares[_USUAL, end]:.0%} on ART in {end}, so the "
                f"scenario of {label} is a cut, and what it averts may be negative."
            )
        if abs(shares[label, end] - target) > 0.02:
            doubts.append(
                f"The scenario of {label} has {shares[label, end]:.0%} on ART in {end}: the model "
                "takes nobody off ART to meet a target, and starts nobody in the step of their "
                "infection."
            )
        more = (courses.loc[label] > 1.01 * usual)[["aids_deaths", "on_art"]].all(axis=1)
        if more.any():
            doubts.append(
                f"In {shortlist(map(str, more.index[more]))} the scenario of {label} has more "
                "people on ART and yet more AIDS deaths. Check the file's mortality in the first "
                "year of ART: if it is above that of the untreated, deaths averted are understated."
            )
    return doubts
