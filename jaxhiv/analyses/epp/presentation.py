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
from jaxhiv.report.wording import plural
from jaxhiv.result import Estimate

_YEARLY = (*SCENARIO_OUTPUTS, *RATIOS, "antenatal_prevalence")
_UNOFFICIAL = (
    "These are not official estimates. Those are made by each country's team with UNAIDS, in "
    "Spectrum, which also models children."
)
_BASELINE = "The file's targets"
_IMPLAUSIBLE_COVERAGE = 0.98
# Users are warned beyond this relative gap from Spectrum's own results, this many standard errors
# from a survey, and with data for fewer years than this.
_NOTABLE_GAP = 0.1
_NOTABLE_RESIDUAL = 3.0
_FEWEST_YEARS = 4


def of_projection(
    file: SpectrumFile, scenarios: ArtScenarios | None, values: Estimation
) -> Presentation:
    """A projection at the file's own incidence, set beside the results stored in the file."""
    year = int(file.years[-1])
    tables = {"years": _years(file, values), "ages": _ages(values)}
    tables["spectrum"] = _beside_spectrum(file, values)
    gap, year_of_gap = _largest_gap(file, values)
    findings = _headline(file, values, year)
    warnings = []
    if np.isfinite(gap):
        findings.append(
            f"The number of adults with HIV differs from the one stored in the file by at most "
            f"{gap:.1%}, in {year_of_gap}."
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
    presentation = Presentation(findings=findings, tables=tables, warnings=warnings)
    return _completed(presentation + _scenarios(file, scenarios, values), file, values, year)


def of_fit(file: SpectrumFile, regions: Regions, estimation: Estimation) -> Presentation:
    """A fit to surveillance data, by region and in total."""
    parts = estimation.groups or dict.fromkeys(regions.by_name, estimation)
    year = max(part.fit.data.last_year for part in parts.values())
    frames: dict[str, dict[str, pd.DataFrame]] = {"years": {}, "ages": {}, "observations": {}}
    estimates = {}
    warnings = []
    for name, part in parts.items():
        rows = regions.by_name[name].rows
        frames["years"][name] = _years(file, part)
        frames["ages"][name] = _ages(part).assign(year=part.fit.data.last_year)
        frames["observations"][name] = _observations(rows, part)
        for label, estimate in _parameters(part).items():
            estimates[f"{name}.{label}" if regions.divided else label] = estimate
        for text in _fit_warnings(file, rows, part):
            warnings.append(f"{name}: {text}" if regions.divided else text)
    tables = {name: stacked(by_region, "region") for name, by_region in frames.items()}
    if not regions.divided:
        tables = {name: table.drop(columns="region") for name, table in tables.items()}

    where = "" if regions.cover_country else f" in {shortlist(parts)}"
    findings = _headline(file, estimation, year, where)
    if len(parts) > 1:
        tables["totals"] = _years(file, estimation)
        prevalences = (
            f"{name} {part.in_words('prevalence_15_49', '%', at=year - file.years[0])}"
            for name, part in parts.items()
        )
        findings.append(f"Prevalence at 15-49 in {year}, by region: {'; '.join(prevalences)}.")
    if regions.cover_country:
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
    presentation = Presentation(
        findings=findings, tables=tables, warnings=warnings, details=details
    )
    presentation += _scenarios(file, estimation.model.scenarios, estimation)
    return _completed(presentation, file, estimation, year) + Presentation(estimates=estimates)


def _parameters(estimation: Estimation) -> dict[str, Estimate]:
    """The fitted parameters but for the random walk's steps, without their names' first part."""
    names = [name for name in estimation.fit.space.names if not name.endswith("later_steps")]
    estimates = element_estimates(estimation, names)
    return {label.partition(".")[2]: estimate for label, estimate in estimates.items()}


def _completed(
    presentation: Presentation, file: SpectrumFile, values: Estimation, year: int
) -> Presentation:
    """Add what projections and fits share: the charts, the year's estimates and the disclaimer."""
    latest = values.estimates((*SCENARIO_OUTPUTS, *RATIOS), year - file.years[0])
    estimates = {f"{name}_{year}": estimate for name, estimate in latest.items()}
    presentation += charts.of_tables(presentation.tables, year, values.has_limits)
    return presentation + Presentation(findings=[_UNOFFICIAL], estimates=estimates)


def _years(file: SpectrumFile, values: Estimation) -> pd.DataFrame:
    return values.table({"year": list(file.years)}, _YEARLY, limits=_is_fitted(values))


def _ages(values: Estimation) -> pd.DataFrame:
    ticks = {"age": AGE_BANDS, "sex": SEXES}
    return values.table(ticks, ("population", "living"), "{}_by_age", limits=_is_fitted(values))


def _is_fitted(values: Estimation) -> bool:
    return values.fit is not None


def _beside_spectrum(file: SpectrumFile, values: Estimation) -> pd.DataFrame:
    columns = {"year": file.years}
    for name in SCENARIO_OUTPUTS:
        if name in file.stored:
            columns |= {name: values[name].value, f"{name}_spectrum": file.stored[name]}
    return pd.DataFrame(columns)


def _largest_gap(file: SpectrumFile, values: Estimation) -> tuple[float, int]:
    """The largest relative gap from the stored number living with HIV, and its year.

    Only years in which the epidemic had over a tenth of its greatest size count.
    """
    stored = file.stored["living"]
    sizeable = stored > stored.max() / 10
    if not sizeable.any():
        return np.nan, 0
    gaps = np.abs(values["living"].value[sizeable] / stored[sizeable] - 1)
    return float(gaps.max()), int(file.years[sizeable][gaps.argmax()])


def _observations(rows: pd.DataFrame, values: Estimation) -> pd.DataFrame:
    """Observed beside expected values. A survey's limits are normal on the probit scale.

    That is the likelihood's own assumption. By the delta method, the standard error of probit(p)
    is se / phi(probit(p)), where phi is the standard normal density.
    """
    probit = ndtri(rows["value"].where(rows["se"].notna(), 0.5))
    inverse_density = np.sqrt(2 * np.pi * np.exp(probit**2))
    half_width = ndtri(values.options.tails[1]) * rows["se"] * inverse_density
    table = rows.drop(columns="region").rename(columns={"value": "observed"})
    table = table.assign(
        observed_lower=ndtr(probit - half_width), observed_upper=ndtr(probit + half_width)
    )
    return table.assign(**interval_columns("expected", values["expected"]))


def _fit_warnings(file: SpectrumFile, rows: pd.DataFrame, values: Estimation) -> list[str]:
    warnings = []
    if not (rows["type"] == "survey").any():
        warnings.append(
            "There is no household survey of prevalence, so its level rests on the prior for how "
            "pregnant women differ from all adults. Treat it as rough, or add a survey."
        )
    if (years := rows["year"].nunique()) < _FEWEST_YEARS:
        warnings.append(
            f"There are data for {years} {plural('year', years)} only, so the course of the "
            "epidemic, and above all its incidence, rests mostly on the prior."
        )
    full = values["art_coverage"].value > _IMPLAUSIBLE_COVERAGE
    if full.any():
        warnings.append(
            f"In {file.years[full][0]} the file's targets put nearly every adult with HIV on ART. "
            "Check its numbers on ART, which may count patients from elsewhere: if they are too "
            "high, incidence and deaths are too low."
        )
    residuals = ((rows["value"] - values["expected"].value) / rows["se"]).abs()
    residuals = residuals[rows["type"].isin(SURVEY_TYPES)]
    if (residuals > _NOTABLE_RESIDUAL).any():
        warnings.append(
            f"The fit misses {describe(rows.loc[residuals.idxmax()])} by {residuals.max():.1f} "
            "standard errors. The data conflict with each other or with the model, so the "
            "intervals are probably too narrow."
        )
    return warnings


def _headline(file: SpectrumFile, values: Estimation, year: int, where: str = "") -> list[str]:
    def in_words(name: str) -> str:
        unit = "%" if name in RATIOS else ""
        return values.in_words(name, unit, at=year - file.years[0])

    infections = values["infections"].value
    peak = ""
    if infections.any():
        peak = f" Infections were highest in {file.years[infections.argmax()]}."
    return [
        f"In {year}, the adults living with HIV{where} numbered {in_words('living')}, and the "
        f"share on ART was {in_words('art_coverage')}. "
        f"Prevalence at 15-49 was {in_words('prevalence_15_49')}.",
        f"That year's new infections were {in_words('infections')}, and its AIDS deaths "
        f"{in_words('aids_deaths')}.{peak}",
    ]


def _scenarios(
    file: SpectrumFile, scenarios: ArtScenarios | None, values: Estimation
) -> Presentation:
    if scenarios is None:
        return Presentation()
    coverage = np.asarray(scenarios.coverage)
    is_fitted = _is_fitted(values)
    labels = [f"{100 * share:g}% on ART" for share in coverage]
    years = list(file.years)

    def outputs(names: list[str], key: str) -> pd.DataFrame:
        ticks: dict[str, list] = {"scenario": names, "year": years}
        return values.table(ticks, SCENARIO_OUTPUTS, key, limits=is_fitted)

    table = pd.concat(
        [outputs([_BASELINE], "{}"), outputs(labels, "scenario_{}")], ignore_index=True
    )
    averted = values.table({"scenario": labels}, AVERTED, limits=is_fitted)
    findings = []
    for place, label in enumerate(labels):
        deaths = values.in_words("deaths_averted", at=place)
        text = (
            f"With {label} by {scenarios.end}, in place of the file's targets, the AIDS deaths "
            f"averted in {scenarios.start + 1}-{years[-1]} are {deaths}"
        )
        # Without a fit, incidence is given and does not respond to ART.
        if is_fitted:
            text += f", and the infections {values.in_words('infections_averted', at=place)}"
        findings.append(f"{text}.")
    return Presentation(
        findings=findings,
        warnings=_scenario_warnings(table, labels, scenarios),
        tables={"scenarios": table[table["year"] >= scenarios.start], "averted": averted},
        settings={
            "art_coverage": list(coverage),
            "scenario_years": [scenarios.start, scenarios.end],
        },
    )


def _scenario_warnings(
    table: pd.DataFrame, labels: list[str], scenarios: ArtScenarios
) -> list[str]:
    courses = table.set_index(["scenario", "year"])
    shares = (courses["on_art"] / courses["living"]).fillna(0)
    baseline = courses.loc[_BASELINE]
    end = scenarios.end
    warnings = []
    for label, target in zip(labels, np.asarray(scenarios.coverage), strict=True):
        if shares[_BASELINE, end] > target + 0.01:
            warnings.append(
                f"The file's own targets reach {shares[_BASELINE, end]:.0%} on ART in {end}, so "
                f"the scenario of {label} is a cut, and what it averts may be negative."
            )
        if abs(shares[label, end] - target) > 0.02:
            warnings.append(
                f"The scenario of {label} has {shares[label, end]:.0%} on ART in {end}: the model "
                "takes nobody off ART to meet a target, and starts nobody in the step of their "
                "infection."
            )
        both_higher = (courses.loc[label] > 1.01 * baseline)[["aids_deaths", "on_art"]].all(axis=1)
        if both_higher.any():
            years = shortlist(map(str, both_higher.index[both_higher]))
            warnings.append(
                f"In {years} the scenario of {label} has more "
                "people on ART and yet more AIDS deaths. Check the file's mortality in the first "
                "year of ART: if it is above that of the untreated, deaths averted are understated."
            )
    return warnings
