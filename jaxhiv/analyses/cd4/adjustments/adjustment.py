"""Every step before the fit, in order: delays, imputation, migration and added counts.

The estimate comes from the mean counts. Each copy of the counts is one random draw of all the
steps, so the variance between the fits to the copies is the variance that the steps add
(Rubin, 1987).
"""

import functools

import numpy as np

from jaxhiv.analyses.cd4.adjustments.account import Account, Adjusted
from jaxhiv.analyses.common.inputs import DelaysSource, load_delays
from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4 import DiagnosisCounts
from jaxhiv.io.cd4.additions import completeness_from_delays, with_completeness, with_counts
from jaxhiv.options.cd4 import COPIES, FOR_CASES
from jaxhiv.result import Result


def adjust(data: DiagnosisCounts, source: bool | DelaysSource, seed: int) -> Adjusted:
    """`source` says whether to allow for delays, or is a result of `delays` or its path."""
    rng = np.random.default_rng(seed)
    delays = source if isinstance(source, bool) else load_delays(source)
    if data.cases is None:
        adjusted = _adjust_counts(data, delays)
    else:
        from jaxhiv.analyses.cd4.adjustments.copies import adjust_cases

        adjusted = adjust_cases(data, data.cases, delays is True, rng)
    if isinstance(delays, tuple):
        adjusted = _with_given_delays(adjusted, *delays, rng)
    adjusted.account.methods.extend(
        f"The series {shortlist(added.series)} were taken from {added.name}, for the years "
        f"{added.years[0]} to {added.years[-1]}."
        for added in data.additions
    )
    with_additions = functools.partial(with_counts, additions=data.additions)
    return adjusted._replace(
        data=with_additions(adjusted.data),
        copies=list(map(with_additions, adjusted.copies)),
        steps={step: with_additions(counts.summed()) for step, counts in adjusted.steps.items()},
        if_missing={odds: with_additions(counts) for odds, counts in adjusted.if_missing.items()},
    )


def _adjust_counts(data: DiagnosisCounts, delays: bool | tuple[Result, str]) -> Adjusted:
    """Counts by year allow only for a completeness that is given. Options for cases are refused."""
    if asked := [key for key in FOR_CASES if getattr(data.settings, key)]:
        remedy = "Name its column with --column group=HEADER" if asked == ["by"] else "Leave it out"
        raise InputError(
            f"--{asked[0].replace('_', '-')} needs one row per case, but {data.name} holds counts "
            f"by year. {remedy}."
        )
    adjusted = Adjusted(data, Account(), [], {"as reported": data}, {})
    if isinstance(delays, tuple) or np.all(data.series["diagnoses"].completeness == 1):
        return adjusted
    complete = with_completeness(data, np.ones(len(data.years)))
    if not delays:
        return adjusted._replace(data=complete)
    adjusted.account.methods.append(
        "The model expects of each year only the share in the column 'completeness', which is "
        "taken as exact."
    )
    return adjusted._replace(steps={"as reported": complete, "reporting delay": data})


def _with_given_delays(
    adjusted: Adjusted, result: Result, name: str, rng: np.random.Generator
) -> Adjusted:
    """Apply the completeness from a result of `delays`, with a random version for each copy."""
    level = result.settings.get("level", 0.95)
    shares, errors = completeness_from_delays(adjusted.data, result.tables["cases"], level, name)
    adjusted.account.methods.append(
        f"The model expects of each year only the share that is reported by now according to "
        f"{name}: {shares[-1]:.0%} of {adjusted.data.years[-1]}."
    )
    copies = []
    for copy in adjusted.copies or [adjusted.data] * COPIES:
        # The odds against being reported, (1 - share) / share, get a log-normal error.
        odds_factor = np.exp(errors * rng.normal())
        copies.append(with_completeness(copy, shares / (shares + (1 - shares) * odds_factor)))
    data = with_completeness(adjusted.data, shares)
    return adjusted._replace(
        data=data,
        copies=copies,
        steps=adjusted.steps | {"reporting delay": data},
        if_missing={
            odds: with_completeness(counts, shares) for odds, counts in adjusted.if_missing.items()
        },
    )
