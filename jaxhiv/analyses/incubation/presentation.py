"""The estimates, tables, charts, findings and warnings of a fitted family."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation, renamed
from jaxhiv.analyses.common.tables import stacked
from jaxhiv.analyses.incubation.families import MOST_NODES, FamilyFit, Problem, profiled_quantities
from jaxhiv.analyses.incubation.goodness_of_fit import Comparison, compare
from jaxhiv.analyses.incubation.hypotheses import CONSTANT_HAZARD, FITS, RATIO, tests_table
from jaxhiv.analyses.incubation.turnbull import SHARE, naive_mean, overlay
from jaxhiv.durations import Duration
from jaxhiv.errors import shortlist
from jaxhiv.io.incubation.waiting_times import WaitingTimes
from jaxhiv.models.incubation import Incubation
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import holds_at, number, rounded
from jaxhiv.result import Estimate

# Families within this much AIC of the best fit about as well.
_CLOSE_AIC = 2.0
_POOR_FIT_P_VALUE = 0.01
_MOST_COVARIATES_IN_WORDS = 8
_BANDS = {"wald": "Wald", "nuts": "credible", "svi": "approximate credible"}


def users_names(model: Incubation) -> dict[str, str]:
    """The names of the estimates, for the model's labels."""
    names = {f"duration.{name}": name for name in model.duration.parameters()}
    for name in model.covariate_names:
        names[f"coefficients[{name}]"] = f"coefficient_{name}"
        names[f"log_time_ratios[{name}]"] = f"coefficient_{name}"
    return names


def present_ranking(ranked: Sequence[FamilyFit], rows: WaitingTimes) -> Presentation:
    """What stands even without an optimum. A family that has none shows only its supremum."""
    best = ranked[0]
    compared = len(ranked) > 1
    frame = pd.DataFrame(
        {
            "family": candidate.family,
            "converged": candidate.converged,
            "log_likelihood": candidate.log_likelihood,
            "parameters": candidate.parameters,
            "aic": candidate.aic,
            "delta_aic": candidate.aic - best.aic,
            "shift": float(candidate.fit.model.shift),
            "median": float(candidate.outline.quartiles[1]),
            "mean": float(candidate.outline.mean),
        }
        for candidate in ranked
    )
    frame.loc[~frame["converged"], ["shift", "median", "mean"]] = np.nan
    if not any(candidate.profile for candidate in ranked):
        frame = frame.drop(columns="shift")
    return Presentation(
        reason=None if best.converged else _reason(best, rows, compared),
        tables={"families": frame} if compared else {},
        featured={"families": "Families, by AIC"},
        # Without a maximum, the supremum still serves to compare families.
        log_likelihood=best.log_likelihood,
        warnings=list(_ranking_warnings(ranked, rows.unit)),
        details={"family": best.family, "people": rows.count.sum(), "unit": rows.unit},
    )


def present(estimation: Estimation, problem: Problem, ranked: Sequence[FamilyFit]) -> Presentation:
    """The best family's part of the result."""
    best = ranked[0]
    rows = problem.rows
    method = estimation.options.method
    estimates = _estimates(estimation, best, rows)
    counts = compare(best.fit.model, rows, best.parameters)
    tests = tests_table(estimation, problem, best, counts.test)
    curves = {"time": problem.times} | estimation.columns("cdf", "cdf")
    curves |= {"density": best.outline.density, "hazard": best.outline.hazard}
    fitted = pd.DataFrame(curves | {"beyond_data": problem.times > rows.longest})
    tables = {"fitted": fitted, "counts": counts.table, "tests": tests} | overlay(rows)
    if best.profile is not None:
        tables["shift_profile"] = best.profile.table()
    if len(ranked) > 1:
        cdfs = {
            candidate.family: candidate.outline.cdf for candidate in ranked if candidate.converged
        }
        parts = {family: {"time": problem.times, "cdf": cdf} for family, cdf in cdfs.items()}
        tables["family_curves"] = stacked(parts, "family")

    warnings = [
        *_unbounded_warnings(estimation, estimates),
        *_fit_warnings(best, rows, counts, method),
    ]
    # Without draws of its own, the duration passes on its uncertainty as a normal approximation.
    # That cannot represent an unbounded interval.
    unbounded = estimates["median"].upper == np.inf and not estimation.intervals.draws
    if unbounded:
        warnings.append(
            "Other models will take this duration as known, though its median has no upper limit. "
            "--uncertainty bootstrap passes its uncertainty on."
        )
    shifted = best.profile is not None or float(best.fit.model.shift) > 0
    duration_of = Incubation.shifted_duration if shifted else _unshifted
    profiled = profiled_quantities(estimation.model, len(problem.rows.count), best.profile is None)
    # The method behind the band about the curve.
    band = "wald" if method == "profile" and "cdf" not in profiled else method
    return Presentation(
        findings=list(_findings(estimation, ranked, rows, estimates, tests)),
        estimates=estimates,
        tables=tables,
        featured={"tests": "Tests"} if len(tests) else {},
        charts=_charts(counts.table, rows, band),
        warnings=warnings,
        details={"aic": best.aic}
        | estimation.duration_details(duration_of, with_draws=not unbounded),
    )


def _unshifted(model: Incubation) -> Duration:
    return model.duration


def _estimates(estimation: Estimation, best: FamilyFit, rows: WaitingTimes) -> dict[str, Estimate]:
    options = estimation.options
    shift = float(estimation.model.shift)
    estimates = estimation.estimates(estimation.model.scalar_names())
    if best.profile is not None:
        limits = () if options.method == "none" else best.profile.limits(options.level)
        estimates["shift"] = Estimate(shift, np.nan, *limits)
    elif not shift:
        estimates.pop("median_after_shift", None)
    for index, name in enumerate(rows.covariates):
        effect = estimation.estimate("log_time_ratios", index)
        estimates[f"coefficient_{name}"] = effect
        # The time ratio is exp(coefficient), with its standard error by the delta method.
        with np.errstate(over="ignore", invalid="ignore"):
            ratio, _, lower, upper = np.exp(effect).tolist()
            estimates[f"time_ratio_{name}"] = Estimate(ratio, ratio * effect.se, lower, upper)
    return estimates | {"naive_mean": naive_mean(rows, options)}


def _charts(counts: pd.DataFrame, rows: WaitingTimes, band: str) -> list[Chart]:
    since = f"{rows.unit.capitalize()} since exposure"
    per_unit = f"Density, per {rows.unit.removesuffix('s')}"
    binned_by = "Calendar time" if "onset_end" in counts else since
    fitted, cells = Against("fitted", "time"), Against("counts", "cell")
    shade = fitted.shade("beyond_data", "Beyond the data")
    turnbull = Against("turnbull", "time").dashed("cdf", "Turnbull's estimate")
    curve, density = fitted.line("cdf", "Fitted"), fitted.line("density", "Fitted")
    families = Against("family_curves", "time").line("cdf", by="family")
    profile = Against("shift_profile", "shift").line("log_likelihood")
    caption = f"The fitted distribution function.{holds_at(rows.reference)}"
    if band != "none":
        caption += f" The band holds {_BANDS.get(band, band)} intervals, time by time."
    layers = [shade, curve, turnbull]
    return [
        Chart("fitted", "Time to onset", since, SHARE, layers, caption=caption, percent=True),
        Chart("density", "When onsets come", since, per_unit, [shade, density]),
        Chart(
            "counts",
            f"Observed and expected onsets, by {binned_by.lower()}",
            binned_by,
            "People",
            [cells.bars("observed", "Observed"), cells.bars("expected", "Expected")],
            panels="cohort",
            caption="Expected counts allow for each person's truncation window.",
        ),
        Chart(
            "shift_profile",
            "Profile likelihood of the shift",
            f"Shift, {rows.unit}",
            "Log-likelihood",
            [profile],
        ),
        Chart("families", "Each family's fit", since, SHARE, [shade, families], percent=True),
    ]


def _reason(best: FamilyFit, rows: WaitingTimes, compared: bool) -> str:
    """Why the best family has no estimates, and what to do about it."""
    opening = f"The {best.family} family fits best, but has no optimum. " if compared else ""
    if best.singular:
        return opening + (
            "The likelihood has no finite maximum: it rises without end as the shift nears the "
            "earliest exact time. Fix --shift, or give the recording step with --precision."
        )
    if not best.has_no_maximum:
        return opening + str(best.fit.reason)
    runaway = shortlist(best.fit.labels(best.fit.runaway))
    remedy = "Add data, or choose a family with fewer parameters."
    if not np.isfinite(rows.upper).any():
        remedy = "Nobody has had an onset. Check the column 'event', or follow people for longer."
    elif np.isfinite(rows.truncated_above).all():
        remedy = (
            "Only onsets before a cut-off were seen, and they do not show how many are still to "
            "come. --family turnbull gives the distribution among those that could be seen."
        )
    elif rows.covariates:
        remedy = "Check for a level of a covariate with no onsets, or with only open intervals."
    return opening + (
        f"The likelihood has no finite maximum: it keeps rising with {runaway} running off to "
        f"the end of the range, and its logarithm had reached {best.log_likelihood:z.3f}. These "
        f"data support no estimate. {remedy}"
    )


def _findings(
    estimation: Estimation,
    ranked: Sequence[FamilyFit],
    rows: WaitingTimes,
    estimates: dict[str, Estimate],
    tests: pd.DataFrame,
) -> Iterator[str]:
    def in_words(name: str, unit: str = rows.unit) -> str:
        is_finite = estimates[name].value < np.inf
        return estimation.in_words(estimates[name], unit) if is_finite else "no end"

    best = ranked[0]
    if len(ranked) > 1:
        close = shortlist(
            candidate.family for candidate in ranked[1:] if candidate.aic < best.aic + _CLOSE_AIC
        )
        rivals = f"; within {_CLOSE_AIC:g} of it are {close}" if close else ""
        yield f"The {best.family} family has the least AIC{rivals}."
    yield (
        f"Among {number(rows.count.sum())} people, the time to onset has a median of "
        f"{in_words('median')} and a mean of {in_words('mean')}.{holds_at(rows.reference)}"
    )
    yield (
        f"The plain average of the onsets seen, which ignores censoring and truncation, is "
        f"{rounded(estimates['naive_mean'].value)} {rows.unit}."
    )
    if "shift" in estimates:
        yield f"No onset comes before {in_words('shift')}."
    for name in rows.covariates[:_MOST_COVARIATES_IN_WORDS]:
        ratio = in_words(f"time_ratio_{name}", unit="")
        yield f"For each unit of {name}, times are multiplied by {ratio}."
    for test in tests.itertuples():
        p_value = f"p = {number(test.p_value, 2)}" if test.p_value > 1e-15 else "p < 1e-15"
        if test.test == CONSTANT_HAZARD and test.method == RATIO:
            is_rejected = test.p_value < 1 - estimation.options.level
            verdict = "fits worse" if is_rejected else "is not rejected"
            yield f"A constant hazard, the exponential family, {verdict} ({p_value})."
        elif test.test == FITS:
            yield (
                f"Observed against expected counts give chi-square {rounded(test.statistic)} on "
                f"{test.degrees_of_freedom} degrees of freedom, {p_value}."
            )


def _fit_warnings(
    best: FamilyFit, rows: WaitingTimes, counts: Comparison, method: str
) -> Iterator[str]:
    median, unit = best.outline.quartiles[1], rows.unit
    if not np.isfinite(best.outline.mean):
        yield (
            "The fitted tail is so heavy that the mean is infinite, as is any quantile that is "
            "never reached. Quote the share progressed by a time, with --progressed-by."
        )
    if rows.longest < median < np.inf:
        yield (
            f"The median lies beyond the longest time seen, {rounded(rows.longest)} {unit}, and "
            "rests on the family's form alone."
        )
    if method == "wald" and np.isfinite(rows.truncated_above).all():
        yield (
            "Every row is truncated above, so the data may set no upper limit on the time, which "
            "Wald intervals cannot show. Check with --uncertainty profile."
        )
    if best.family == "gumbel" and best.outline.cdf[0] > 0.01:
        yield f"The fitted Gumbel puts {best.outline.cdf[0]:.0%} of onsets before exposure."
    if best.nodes_needed > MOST_NODES:
        yield (
            "The exposure windows are far wider than the spread of the fitted times, so the "
            "average over them is inexact. Distrust the spread."
        )
    if counts.test.p_value < _POOR_FIT_P_VALUE:
        yield (
            f"The {best.family} family fits the counts poorly, so the intervals understate the "
            "error. Compare it with --family all and --family turnbull."
        )
    elif counts.shared > 0.25 and counts.test.degrees_of_freedom:
        yield (
            f"{counts.shared:.0%} of people could lie in more than one bin and were shared out by "
            "the fit itself, so Pearson's test has little power."
        )
    if best.profile is not None and best.profile.spike:
        yield (
            "The likelihood rises without end as the shift nears the earliest exact time. The "
            "estimate is the highest peak before that; --precision removes the spike."
        )
    if best.profile is not None and method != "none":
        others = "" if method == "profile" else " and the other intervals"
        yield (
            "The shift's profile has kinks, so it has a profile interval and no standard error. "
            f"The other standard errors{others} take it as known, as do the duration's draws."
        )


def _ranking_warnings(ranked: Sequence[FamilyFit], unit: str) -> Iterator[str]:
    """What the other families say of the best one."""
    if failed := [candidate.family for candidate in ranked[1:] if not candidate.converged]:
        yield f"No optimum, and so no estimates, for: {shortlist(failed)}."
    if not ranked[0].converged:
        return
    close = [candidate for candidate in ranked if candidate.aic < ranked[0].aic + _CLOSE_AIC]
    medians = [candidate.outline.quartiles[1] for candidate in close if candidate.converged]
    without_maximum = [candidate.family for candidate in close[1:] if not candidate.converged]
    if without_maximum:
        yield (
            f"{shortlist(without_maximum)}: about as good a fit, with no finite maximum. The "
            "estimates then come from the choice of family, not from the data."
        )
    if medians and max(medians) > 1.25 * min(medians):
        yield (
            f"Families that fit about equally well give medians from {rounded(min(medians))} to "
            f"{rounded(max(medians))} {unit}. The intervals do not cover the choice of family."
        )
    heavy_tailed = [
        candidate.family
        for candidate in ranked[1:]
        if candidate.converged and candidate.outline.mean == np.inf
    ]
    if heavy_tailed:
        yield f"The mean is infinite under: {shortlist(heavy_tailed)}."


def _unbounded_warnings(estimation: Estimation, estimates: dict[str, Estimate]) -> Iterator[str]:
    """Name the unbounded limits, unless a warning has named them already."""
    warned = " ".join(renamed(estimation.intervals.warnings, users_names(estimation.model)))
    names = []
    for name, estimate in estimates.items():
        has_infinite_limit = np.isinf([estimate.lower, estimate.upper]).any()
        is_named = name.replace("time_ratio_", "coefficient_") in warned
        if np.isfinite(estimate.value) and has_infinite_limit and not is_named:
            names.append(name)
    if names:
        yield f"The data leave the interval of {shortlist(names)} unbounded."
