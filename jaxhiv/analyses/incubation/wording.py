"""The findings and warnings of an incubation fit, in plain words."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxhiv.analyses.incubation.candidates import MOST_NODES, Candidate
from jaxhiv.analyses.incubation.expected import Comparison
from jaxhiv.analyses.incubation.hypotheses import CONSTANT_HAZARD, FITS, RATIO
from jaxhiv.analyses.naming import renamed
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.waiting_times import WaitingTimes
from jaxhiv.report.wording import number, rounded, with_limits
from jaxhiv.result import Estimate

# Families within this much AIC of the best fit about as well.
_CLOSE = 2.0


def in_users_names(messages: Sequence[str], best: Candidate) -> list[str]:
    """The messages with the model's labels replaced by the names of the estimates."""
    model = best.fit.model
    names = {f"duration.{name}": name for name in model.duration.parameters()}
    for name in model.covariate_names:
        for array in ("coefficients", "log_time_ratios"):
            names[f"{array}[{name}]"] = f"coefficient_{name}"
    return renamed(messages, names)


def reason(best: Candidate, rows: WaitingTimes, compared: bool) -> str:
    """Why there is no estimate."""
    opening = f"The {best.family} family fits best, but has no optimum. " * compared
    if best.singular:
        return opening + (
            "The likelihood has no finite maximum: it rises without end as the shift nears the "
            "earliest exact time. Fix --shift, or give the recording step with --precision."
        )
    if not best.endless:
        return opening + in_users_names([str(best.fit.reason)], best)[0]
    runaway = shortlist(in_users_names(best.fit.labels(best.fit.runaway), best))
    cause = "Add data, or choose a family with fewer parameters."
    if not np.isfinite(rows.upper).any():
        cause = "Nobody has had an onset. Check the column 'event', or follow people for longer."
    elif np.isfinite(rows.truncated_above).all():
        cause = (
            "Only onsets before a cut-off were seen, and they do not show how many are still to "
            "come. --family turnbull gives the distribution among those that could be seen."
        )
    elif rows.covariates:
        cause = "Check for a level of a covariate with no onsets, or with only open intervals."
    return opening + (
        f"The likelihood has no finite maximum: it keeps rising with {runaway} running off to "
        f"the end of the range, and its logarithm had reached {best.log_likelihood:z.3f}. These "
        f"data support no estimate. {cause}"
    )


def at_reference(rows: WaitingTimes) -> str:
    """A sentence on the covariate values at which results hold, if there are any."""
    values = [
        f"{name} = {value if isinstance(value, str) else number(value)}"
        for name, value in rows.reference.items()
    ]
    return f" This holds at {', '.join(values)}." if values else ""


def findings(
    ranked: Sequence[Candidate],
    rows: WaitingTimes,
    estimates: Mapping[str, Estimate],
    tests: pd.DataFrame,
    level: float,
    unit: str,
) -> Iterator[str]:
    """What the best fit shows."""

    def said(name: str, unit: str = unit) -> str:
        value, _, lower, upper = estimates[name]
        return with_limits(value, lower, upper, level, unit) if value < np.inf else "no end"

    best = ranked[0]
    if len(ranked) > 1:
        close = shortlist(one.family for one in ranked[1:] if one.aic < best.aic + _CLOSE)
        yield f"The {best.family} family has the least AIC" + (
            f"; within {_CLOSE:g} of it are {close}." if close else "."
        )
    yield (
        f"Among {number(rows.count.sum())} people, the time to onset has a median of "
        f"{said('median')} and a mean of {said('mean')}.{at_reference(rows)}"
    )
    yield (
        f"The plain average of the onsets seen, which ignores censoring and truncation, is "
        f"{rounded(estimates['naive_mean'].value)} {unit}."
    )
    if "shift" in estimates:
        yield f"No onset comes before {said('shift')}."
    for name in rows.covariates[:8]:
        yield f"For each unit of {name}, times are multiplied by {said(f'time_ratio_{name}', '')}."
    for test in tests.itertuples():
        p_value = f"p = {number(test.p_value, 2)}" if test.p_value > 1e-15 else "p < 1e-15"
        if test.test == CONSTANT_HAZARD and test.method == RATIO:
            verdict = "fits worse" if test.p_value < 1 - level else "is not rejected"
            yield f"A constant hazard, the exponential family, {verdict} ({p_value})."
        elif test.test == FITS:
            yield (
                f"Observed against expected counts give chi-square {rounded(test.statistic)} on "
                f"{test.degrees_of_freedom} degrees of freedom, {p_value}."
            )


def fit_warnings(
    best: Candidate, rows: WaitingTimes, counts: Comparison, method: str, unit: str
) -> Iterator[str]:
    """What limits the trust in the chosen fit."""
    median = best.outline.quartiles[1]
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
    if counts.test.p_value < 0.01:
        yield (
            f"The {best.family} family fits the counts poorly, so the intervals understate the "
            "error. Compare it with --family all and --family turnbull."
        )
    elif counts.shared > 0.25 and counts.test.degrees_of_freedom:
        yield (
            f"{counts.shared:.0%} of people could lie in more than one bin and were shared out by "
            "the fit itself, so Pearson's test has little power."
        )


def shift_warnings(best: Candidate, options: Uncertainty) -> Iterator[str]:
    """What a profiled shift means for the rest."""
    if best.profile is None:
        return
    if best.profile.spike:
        yield (
            "The likelihood rises without end as the shift nears the earliest exact time. The "
            "estimate is the highest peak before that; --precision removes the spike."
        )
    if options.method != "none":
        others = " and the other intervals" * (options.method != "profile")
        yield (
            "The shift's profile has kinks, so it has a profile interval and no standard error. "
            f"The other standard errors{others} take it as known, as do the duration's draws."
        )


def ranking_warnings(ranked: Sequence[Candidate], unit: str) -> Iterator[str]:
    """What the other families say of the best one."""
    if lost := [one.family for one in ranked[1:] if not one.converged]:
        yield f"No optimum, and so no estimates, for: {shortlist(lost)}."
    if not ranked[0].converged:
        return
    close = [one for one in ranked if one.aic < ranked[0].aic + _CLOSE]
    medians = [one.outline.quartiles[1] for one in close if one.converged]
    if endless := [one.family for one in close[1:] if not one.converged]:
        yield (
            f"{shortlist(endless)}: about as good a fit, with no finite maximum. The estimates "
            "then come from the choice of family, not from the data."
        )
    if medians and max(medians) > 1.25 * min(medians):
        yield (
            f"Families that fit about equally well give medians from {rounded(min(medians))} to "
            f"{rounded(max(medians))} {unit}. The intervals do not cover the choice of family."
        )
    if endless := [
        one.family for one in ranked[1:] if one.converged and one.outline.mean == np.inf
    ]:
        yield f"The mean is infinite under: {shortlist(endless)}."


def unexplained(estimates: Mapping[str, Estimate], said: Sequence[str]) -> list[str]:
    """Name the unbounded limits, unless a warning has spoken of them already."""
    text = " ".join(said)
    names = [
        name
        for name, found in estimates.items()
        if np.isfinite(found.value) and np.isinf([found.lower, found.upper]).any()
        if name.replace("time_ratio_", "coefficient_") not in text
    ]
    return [f"The data leave the interval of {shortlist(names)} unbounded."] if names else []
