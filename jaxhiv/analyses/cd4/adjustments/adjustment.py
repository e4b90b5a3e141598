"""Every step before the fit, in order: delays, imputation, migration and added counts.

The estimate comes from the mean counts. Each copy is one draw of all that the steps leave
uncertain, so the spread of the fits to the copies is the variance that they add.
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
    added = functools.partial(with_counts, additions=data.additions)
    return adjusted._replace(
        data=added(adjusted.data),
        copies=list(map(added, adjusted.copies)),
        steps={step: added(counts.summed()) for step, counts in adjusted.steps.items()},
        if_missing={odds: added(counts) for odds, counts in adjusted.if_missing.items()},
    )


def _adjust_counts(data: DiagnosisCounts, delays: bool | tuple[Result, str]) -> Adjusted:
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
    level = result.settings.get("level", 0.95)
    shares, errors = completeness_from_delays(adjusted.data, result.tables["cases"], level, name)
    adjusted.account.methods.append(
        f"The model expects of each year only the share that is reported by now according to "
        f"{name}: {shares[-1]:.0%} of {adjusted.data.years[-1]}."
    )
    copies = [
        with_completeness(copy, shares / (shares + (1 - shares) * np.exp(errors * rng.normal())))
        for copy in adjusted.copies or [adjusted.data] * COPIES
    ]
    data = with_completeness(adjusted.data, shares)
    return adjusted._replace(
        data=data,
        copies=copies,
        steps=adjusted.steps | {"reporting delay": data},
        if_missing={k: with_completeness(v, shares) for k, v in adjusted.if_missing.items()},
    )
