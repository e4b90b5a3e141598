"""The estimates, tables, charts and sentences of an incubation time from ages."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.ages.charts import DENSITY, FITTED, SAMPLES, SENSITIVITY
from jaxhiv.analyses.ages.families import cells, pearson
from jaxhiv.analyses.ages.sources import Source, survival_at
from jaxhiv.analyses.ages.written import pieces
from jaxhiv.errors import shortlist
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.models.ages import AgeModel
from jaxhiv.models.ages.deconvolution import MATERIAL, POINTS, signed_times
from jaxhiv.models.ages.later_age import CELLS
from jaxhiv.report.wording import number, rounded, with_limits
from jaxhiv.result import Estimate, Result

_SUMMARIES = ("mean", "median", "sd")
_LABELS = {"infected": "Age of the infected", "cases": "Age at AIDS", "cd4": "CD4 count"}
_MOST_POINTS = 30


def with_samples(
    result: Result,
    model: AgeModel,
    sources: dict[str, Source],
    ranking: list[dict[str, Any]],
    options: Uncertainty,
) -> Result:
    """Add how well each distribution fits its sample, which stands even if the rest fails."""
    samples = {name: one.sample for name, one in sources.items() if one.sample is not None}
    warnings, known = list(result.warnings), [f"--{n}" for n in sources if n not in samples]
    if known and result.settings["uncertainty"] != "none":
        effect = "there are no intervals"
        if samples and options.method != "none":
            effect = "the intervals leave out that uncertainty"
        warnings.append(f"{shortlist(known)}: a distribution is taken as known, so {effect}.")
    if not samples or (model.crude is not None and result.fit.reason):
        return dataclasses.replace(result, warnings=warnings)
    if model.crude is not None and "cases" in samples:
        row = {"sample": "cases", "family": f"infected + {result.settings['family']}"}
        tested = pearson(samples["cases"], lambda at: survival_at(model.law_of("cases"), at), 2)
        ranking = [*ranking, row | tested | {"chosen": True}]
    warnings += [
        f"The {row['family']} distribution fits --{row['sample']} poorly (chi-square "
        f"{rounded(row['chi_square'])}, p = {number(row['p_value'], 2)}). The estimates rest on it."
        for row in ranking
        if row["chosen"] and row["p_value"] < 0.01
    ]
    rounded_ages = [s.whole_numbers for name, s in samples.items() if name != "cd4"]
    if len(set(rounded_ages)) > 1:
        warnings.append(
            "One sample's ages are whole numbers, and were taken as exact. If 31 means 31 up to "
            "32, give --completed-years: otherwise the incubation is off by half a year."
        )
    frames = []
    for name, sample in samples.items():
        ends, shares = cells(sample)[1][:-1], np.cumsum(sample.count)[:-1] / sample.count.sum()
        shown = np.unique(np.linspace(0, len(ends) - 1, _MOST_POINTS).astype(int))
        left = survival_at(model.law_of(name), np.hstack([sample.below, ends[shown], sample.above]))
        fitted = (left[0] - left[1:-1]) / (left[0] - left[-1])
        columns = {"value": ends[shown], "observed": shares[shown], "fitted": fitted}
        frames.append(pd.DataFrame({"sample": _LABELS[name]} | columns))
    everyone_seen = result.fit is not None and set(result.fit.data) == set(samples)
    return dataclasses.replace(
        result,
        log_likelihood=float(result.fit.log_likelihood) if everyone_seen else None,
        tables={"families": pd.DataFrame(ranking), "samples": pd.concat(frames, ignore_index=True)},
        featured={"families": "Fits to the samples"},
        charts=[SAMPLES],
        warnings=warnings,
    )


def no_fit(fitted: Fit[AgeModel], family: str | None) -> str | None:
    """Why the joint fit failed, if it did."""
    reason, model = fitted.reason, fitted.model
    if model.crude is None:
        return reason
    # A spread that the table of ages cannot resolve is one on its way to 0.
    if not reason and float(model.crude.variance()) < (float(model.span) / CELLS) ** 2:
        reason = f"The best {family} incubation has almost no spread, which no real one has."
    return reason and (
        f"{reason} A direct fit needs cases who are older than the infected, and whose ages are "
        "more spread out."
    )


def with_incubation(
    result: Result, model: AgeModel, found: Intervals, options: Uncertainty
) -> Result:
    """Add the incubation time, or the reason why the ages imply none."""
    negative = float(found["negative_mass"].value)
    count, times = pieces(found["cdf"].value) + 1, np.asarray(model.curve_times())
    signed = np.asarray(signed_times(float(model.span) / POINTS))
    shown = (signed >= -times[count - 1] / 2) & (signed <= times[count - 1])
    density = pd.DataFrame({"time": signed[shown], "density": found["density"].value[shown]})
    result = dataclasses.replace(
        result,
        tables=result.tables | {"density": density},
        charts=[DENSITY, *result.charts],
        details={"negative_mass": negative},
    )
    if reason := _no_density(model, found):
        return dataclasses.replace(result, converged=False, reason=reason, log_likelihood=None)

    names = [*_SUMMARIES, *(name for name in found.by_name if name.startswith("progressed_by"))]
    warnings = [*result.warnings, *found.warnings, *_draw_warnings(found, options)]
    if negative > MATERIAL / 10:
        warnings.append(
            f"The deconvolution has a negative mass of {negative:.2%}, which is slight."
        )
    cdf = found["cdf"]
    curve = {"time": times, "cdf": cdf.value, "lower": cdf.lower, "upper": cdf.upper}
    tables, charts = {"fitted": pd.DataFrame(curve)[:count]}, [FITTED]
    featured = result.featured
    if model.cd4 is not None:
        crude = _SUMMARIES if _is_density(found, "crude_") else ("mean",)
        names += [*(f"crude_{name}" for name in crude), "delay_mean", "delay_sd"]
        tables["sensitivity"] = _sensitivity(model, found)
        featured = {"sensitivity": "Under other median delays"} | featured
        charts.append(SENSITIVITY)
        if crude != _SUMMARIES or tables["sensitivity"]["median"].isna().any():
            warnings.append(
                "With a shorter delay or none, the deconvolution is no density and has only a mean."
            )
    estimates = {name: Estimate.of(found[name]) for name in names}
    parameters = () if result.fit is None else result.fit.space.names
    estimates |= {name.replace(".", "_"): Estimate.of(found[name]) for name in parameters}
    return dataclasses.replace(
        result,
        findings=_findings(model, estimates, options.level, result.settings["family"]),
        estimates=estimates,
        tables=tables | result.tables,
        featured=featured,
        charts=charts + result.charts,
        warnings=warnings,
    )


def _is_density(found: Intervals, prefix: str = "") -> Any:
    negative, mean, sd = (found[prefix + name].value for name in ("negative_mass", "mean", "sd"))
    return (negative <= MATERIAL) & (mean > 0) & (sd > 0)


def _no_density(model: AgeModel, found: Intervals) -> str | None:
    if _is_density(found):
        return None
    mean, negative = float(found["mean"].value), float(found["negative_mass"].value)
    if mean <= 0:
        return (
            f"The ages imply a mean incubation of {rounded(mean)} years, so the deconvolution is "
            "no density. Check that --infected and --cases are not swapped."
        )
    cause = f"its negative mass is {number(negative, 2)}, where {MATERIAL:g} is allowed"
    if found["sd"].value == 0:
        cause = "the ages at AIDS vary less than those of the infected, so its variance is negative"
    offer = "Fit a parametric incubation by likelihood with --family gamma, weibull or lognormal"
    if type(model.infected) is not type(model.cases):
        offer += "; or give both ages one family with --age-family gamma"
    return f"The deconvolution is no density: {cause}. {offer}."


def _draw_warnings(found: Intervals, options: Uncertainty) -> list[str]:
    if options.method == "profile":
        return ["Only the mean, median, SD and parameters are profiled; the rest is by Wald."]
    if not found.draws:
        return []
    failed = (found.draws["negative_mass"] > MATERIAL) | (found.draws["sd"] == 0)
    if failed.mean() <= options.tails[0]:
        return []
    return [
        f"In {failed.sum():,} of {len(failed):,} draws the deconvolution is no density. They keep "
        "their exact mean and variance, and take their median and shares from a gamma law with "
        "those. The data thus say much less of the shape than of the mean; compare --family gamma."
    ]


def _sensitivity(model: AgeModel, found: Intervals) -> pd.DataFrame:
    columns: dict[str, Any] = {"median_delay": model.other_delays}
    for name in _SUMMARIES:
        value, _, lower, upper = found[f"sensitivity_{name}"]
        defined = _is_density(found, "sensitivity_") | (name == "mean")
        parts = {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
        columns |= {header: np.where(defined, part, np.nan) for header, part in parts.items()}
    return pd.DataFrame(columns)


def _findings(
    model: AgeModel, estimates: dict[str, Estimate], level: float, family: str | None
) -> list[str]:
    def said(name: str) -> str:
        value, _, lower, upper = estimates[name]
        return with_limits(value, lower, upper, level, "years")

    how = f" It comes from a direct {family} fit, without deconvolution." if family else ""
    delay = "Ages are taken as those at infection. If it was found later, the true time is longer."
    if model.cd4 is not None:
        delay = (
            f"That includes a mean of {rounded(estimates['delay_mean'].value)} years from "
            f"infection to detection, for an assumed median of {float(model.median_delay):g}. "
            f"Without it the mean is {said('crude_mean')}."
        )
    return [
        f"The incubation time has a median of {said('median')} and a mean of {said('mean')}.{how}",
        delay,
    ]
