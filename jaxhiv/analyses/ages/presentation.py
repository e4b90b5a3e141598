"""The estimates, tables, charts and sentences of an incubation time from ages."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.ages.export import duration_details, pieces
from jaxhiv.analyses.ages.families import cells, pearson
from jaxhiv.analyses.ages.sources import Source, survival_at
from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.tables import stacked
from jaxhiv.errors import shortlist
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.ages import SampleRows
from jaxhiv.models.ages import AgeModel
from jaxhiv.models.ages.deconvolution import MATERIAL, POINTS, signed_times
from jaxhiv.models.ages.later_age import CELLS
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import number, rounded

_SUMMARIES = ("mean", "median", "sd")
_LABELS = {"infected": "Age of the infected", "cases": "Age at AIDS", "cd4": "CD4 count"}
_MOST_POINTS = 30
_POOR_FIT_P_VALUE = 0.01

_FITTED = Chart(
    "fitted",
    "Time from infection to AIDS",
    "Years since infection",
    "Share with AIDS",
    [Against("fitted", "time").line("cdf")],
    caption="The duration that other models read from this result.",
    percent=True,
)
_DENSITY = Chart(
    "density",
    "The density of the incubation time",
    "Years since infection",
    "Density",
    [Against("density", "time").line("density")],
    caption="Shown with its sign. A true density is never negative, and is 0 before time 0.",
)
_SENSITIVITY = Chart(
    "sensitivity",
    "Sensitivity to the delay in detection",
    "Assumed median delay, years",
    "Incubation time, years",
    [Against("sensitivity", "median_delay").line(n, n.title()) for n in ("mean", "median")],
    caption="The data say nothing of the median delay, and the intervals take it as known.",
)
_VALUES = Against("samples", "value")
_SAMPLES = Chart(
    "samples",
    "The samples and their distributions",
    "Value",
    "Share at or below",
    [_VALUES.line("fitted", "Fitted"), _VALUES.points("observed", "Observed")],
    panels="sample",
    percent=True,
    caption="The incubation time rests on these fitted curves, not on the points.",
)


def known_inputs(sources: dict[str, Source], options: Uncertainty) -> Presentation:
    """The warning that a distribution was given in place of a sample."""
    known = [f"--{name}" for name, source in sources.items() if source.sample is None]
    if not known:
        return Presentation()
    effect = "there are no intervals"
    if len(known) < len(sources) and options.method != "none":
        effect = "the intervals leave out that uncertainty"
    warning = f"{shortlist(known)}: a distribution is taken as known, so {effect}."
    return Presentation(warnings=[warning])


def samples(
    model: AgeModel,
    fitted: Fit[AgeModel] | None,
    sources: dict[str, Source],
    ranking: list[dict[str, Any]],
    family: str | None,
) -> Presentation:
    """How well each distribution fits its sample, which stands even if the rest fails."""
    sampled = {name: source.sample for name, source in sources.items() if source.sample is not None}
    reason = _why_no_fit(fitted, family) if fitted else None
    if fitted is None or not sampled or (family and fitted.reason):
        return Presentation(reason=reason, log_likelihood=np.nan)
    if family and "cases" in sampled:
        row = {"sample": "cases", "family": f"infected + {family}"}
        survival = partial(survival_at, model.distribution_of("cases"))
        test = pearson(sampled["cases"], survival, parameters=2)
        ranking = [*ranking, row | test | {"chosen": True}]
    warnings = [
        f"The {row['family']} distribution fits --{row['sample']} poorly (chi-square "
        f"{rounded(row['chi_square'])}, p = {number(row['p_value'], 2)}). The estimates rest on it."
        for row in ranking
        if row["chosen"] and row["p_value"] < _POOR_FIT_P_VALUE
    ]
    if len({sample.whole_numbers for name, sample in sampled.items() if name != "cd4"}) > 1:
        warnings.append(
            "One sample's ages are whole numbers, and were taken as exact. If 31 means 31 up to "
            "32, give --completed-years: otherwise the incubation is off by half a year."
        )
    curves = {_LABELS[name]: _sample_curve(model, name, sample) for name, sample in sampled.items()}
    return Presentation(
        tables={"families": pd.DataFrame(ranking), "samples": stacked(curves, "sample")},
        featured={"families": "Fits to the samples"},
        charts=[_SAMPLES],
        warnings=warnings,
        reason=reason,
        log_likelihood=None if set(fitted.data) == set(sampled) else np.nan,
    )


def _sample_curve(model: AgeModel, name: str, sample: SampleRows) -> dict[str, np.ndarray]:
    """The empirical and fitted CDFs at some rows' upper ends, within the observable range."""
    _, upper = cells(sample)
    ends = upper[:-1]
    shares = np.cumsum(sample.count)[:-1] / sample.count.sum()
    shown = np.unique(np.linspace(0, len(ends) - 1, _MOST_POINTS).astype(int))
    values = np.hstack([sample.below, ends[shown], sample.above])
    survival = survival_at(model.distribution_of(name), values)
    fitted = (survival[0] - survival[1:-1]) / (survival[0] - survival[-1])
    return {"value": ends[shown], "observed": shares[shown], "fitted": fitted}


def _why_no_fit(fitted: Fit[AgeModel], family: str | None) -> str | None:
    reason, model = fitted.reason, fitted.model
    if model.crude is None:
        return reason
    # An SD below the width of one cell of the model's age grid is converging to 0.
    if not reason and float(model.crude.variance()) < (float(model.span) / CELLS) ** 2:
        reason = f"The best {family} incubation has almost no spread, which no real one has."
    if not reason:
        return reason
    return (
        f"{reason} A direct fit needs cases who are older than the infected, and whose ages are "
        "more spread out."
    )


def incubation(model: AgeModel, family: str | None, estimation: Estimation) -> Presentation:
    """The incubation time, or the reason why the ages imply none."""
    negative_mass = float(estimation["negative_mass"].value)
    count = pieces(estimation["cdf"].value) + 1
    times = np.asarray(model.curve_times())
    last_time = times[count - 1]
    # Negative times are shown too, since mass there shows that the deconvolution has failed.
    signed = np.asarray(signed_times(float(model.span) / POINTS))
    shown = (signed >= -last_time / 2) & (signed <= last_time)
    table = pd.DataFrame({"time": signed[shown], "density": estimation["density"].value[shown]})
    density = Presentation(
        tables={"density": table},
        charts=[_DENSITY],
        details={"negative_mass": negative_mass},
        reason=_why_no_density(model, estimation),
    )
    if density.reason:
        return density

    shares = [name for name in estimation.intervals.by_name if name.startswith("progressed_by")]
    warnings = _draw_warnings(estimation)
    if negative_mass > MATERIAL / 10:
        warnings.append(
            f"The deconvolution has a negative mass of {negative_mass:.2%}, which is slight."
        )
    median, mean = (estimation.in_words(name, "years") for name in ("median", "mean"))
    method_note = f" It comes from a direct {family} fit, without deconvolution." if family else ""
    summary = Presentation(
        findings=[
            f"The incubation time has a median of {median} and a mean of {mean}.{method_note}"
        ],
        estimates=estimation.estimates([*_SUMMARIES, *shares]),
        tables={"fitted": pd.DataFrame({"time": times} | estimation.columns("cdf", "cdf"))[:count]},
        charts=[_FITTED],
        warnings=warnings,
        details=duration_details(model, estimation) | {"unit": "years"},
    )
    parameters = () if estimation.fit is None else estimation.fit.space.names
    parameter_estimates = {name.replace(".", "_"): estimation.estimate(name) for name in parameters}
    return (
        summary
        + _delay_correction(model, estimation)
        + Presentation(estimates=parameter_estimates)
        + density
    )


def _delay_correction(model: AgeModel, estimation: Estimation) -> Presentation:
    """What the time from infection to detection adds, and how much its assumed median matters."""
    if model.cd4 is None:
        text = (
            "Ages are taken as those at infection. If it was found later, the true time is longer."
        )
        return Presentation(findings=[text])
    crude = _SUMMARIES if _is_density(estimation, "crude_") else ("mean",)
    names = [*(f"crude_{name}" for name in crude), "delay_mean", "delay_sd"]
    table = estimation.table({"median_delay": model.other_delays}, _SUMMARIES, "sensitivity_{}")
    table.loc[~_is_density(estimation, "sensitivity_"), "median":] = np.nan  # type: ignore[misc]
    warnings = []
    if crude != _SUMMARIES or table["median"].isna().any():
        warnings.append(
            "With a shorter delay or none, the deconvolution is no density and has only a mean."
        )
    return Presentation(
        findings=[
            f"That includes a mean of {rounded(estimation.estimate('delay_mean').value)} years "
            f"from infection to detection, for an assumed median of {float(model.median_delay):g}. "
            f"Without it the mean is {estimation.in_words('crude_mean', 'years')}."
        ],
        estimates=estimation.estimates(names),
        tables={"sensitivity": table},
        featured={"sensitivity": "Under other median delays"},
        charts=[_SENSITIVITY],
        warnings=warnings,
    )


def _is_density(estimation: Estimation, prefix: str = "") -> Any:
    """Whether the deconvolution is a valid density. An array, for the variants by delay."""
    negative_mass = estimation[f"{prefix}negative_mass"].value
    mean = estimation[f"{prefix}mean"].value
    sd = estimation[f"{prefix}sd"].value
    return (negative_mass <= MATERIAL) & (mean > 0) & (sd > 0)


def _why_no_density(model: AgeModel, estimation: Estimation) -> str | None:
    if _is_density(estimation):
        return None
    mean = float(estimation["mean"].value)
    negative_mass = float(estimation["negative_mass"].value)
    if mean <= 0:
        return (
            f"The ages imply a mean incubation of {rounded(mean)} years, so the deconvolution is "
            "no density. Check that --infected and --cases are not swapped."
        )
    cause = f"its negative mass is {number(negative_mass, 2)}, where {MATERIAL:g} is allowed"
    if estimation["sd"].value == 0:
        cause = "the ages at AIDS vary less than those of the infected, so its variance is negative"
    remedy = "Fit a parametric incubation by likelihood with --family gamma, weibull or lognormal"
    if type(model.infected) is not type(model.cases):
        remedy += "; or give both ages one family with --age-family gamma"
    return f"The deconvolution is no density: {cause}. {remedy}."


def _draw_warnings(estimation: Estimation) -> list[str]:
    options, draws = estimation.options, estimation.intervals.draws
    if options.method == "profile":
        return ["Only the mean, median, SD and parameters are profiled; the rest is by Wald."]
    if not draws:
        return []
    failed = (draws["negative_mass"] > MATERIAL) | (draws["sd"] == 0)
    # Fewer failures than fit in one tail of the interval cannot decide its limits.
    if failed.mean() <= options.tails[0]:
        return []
    return [
        f"In {failed.sum():,} of {len(failed):,} draws the deconvolution is no density. They keep "
        "their exact mean and variance, and take their median and shares from a gamma "
        "distribution with those. The data thus say much less of the shape than of the mean; "
        "compare --family gamma."
    ]
