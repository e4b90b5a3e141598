"""What other files add to the counts: whole series, earlier years, and completeness."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.surveillance import DIAGNOSIS_SERIES, DiagnosisCounts, YearlySeries


def with_counts(data: DiagnosisCounts, additions: Sequence[DiagnosisCounts]) -> DiagnosisCounts:
    """Each added series replaces the data's own, in the years for which it has a count."""
    for added in additions:
        data, added = _matched(data, added)
        # Only diagnoses extend the data to later years.
        last_year = data.years[-1]
        if "diagnoses" in added.series:
            last_year = added.years[added.series["diagnoses"].listed].max(initial=last_year)
        years = np.arange(min(data.years[0], added.years[0]), last_year + 1)
        # In years that only the added file has, the series that it lacks are unobserved.
        unseen = np.nan if "diagnoses" in added.series else 0.0
        data, added = data.on_axes(years, fill=unseen), added.on_axes(years, data.populations)
        data = data.with_series(
            {key: _replaced(data.series.get(key), series) for key, series in added.series.items()}
        )
    return data


def _matched(
    data: DiagnosisCounts, added: DiagnosisCounts
) -> tuple[DiagnosisCounts, DiagnosisCounts]:
    """The two with the same populations, or both summed where results are not split."""
    if set(added.populations) == set(data.populations):
        return data, added
    if len(data.populations) > 1 and (data.settings.by_group or data.settings.groups):
        if set(data.populations) - {"unknown"} <= set(added.populations) <= set(data.populations):
            return data, added
        raise InputError(
            f"{added.name} has the groups {shortlist(added.populations)}, but {data.name} has "
            f"{shortlist(data.populations)}. Give the counts for the same groups, or use --pooled."
        )
    return data.summed(), added.summed()


def _replaced(original: YearlySeries | None, added: YearlySeries) -> YearlySeries:
    if original is None:
        return added
    has_count = added.listed[:, None] & ~np.isnan(added.counts)
    return YearlySeries(
        f"{original.source} with {added.source}",
        np.where(has_count, added.counts, original.counts),
        original.listed | added.listed,
        np.where(has_count, added.completeness, original.completeness),
    )


def completeness_from_delays(
    data: DiagnosisCounts, periods: pd.DataFrame, level: float, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each year's completeness by a result of `delays`, and the error of the odds against it.

    The error is relative. It leaves out the chance variation of the cases still to come, which the
    result's limits include and the likelihood allows for by itself. With m cases outstanding in a
    period, whose variance by its limits is v, it is sum(sqrt(v - m)) / sum(m) over the year.
    """
    is_weighted = data.cases and data.cases.is_adjusted_for_delay
    if is_weighted or np.any(data.series["diagnoses"].completeness != 1):
        raise InputError(f"{data.name} has weights or completeness. Leave out --delays.")
    first, last = periods["period"].min(), periods["end"].max()
    if not first < data.years[-1] + 1 < last + 1:
        raise InputError(
            f"{name} covers {first:g} to {last:g}, but {data.name} ends with {data.years[-1]}. "
            "Estimate the delays from the same report as the counts."
        )
    outstanding = periods["expected"] - periods["reported"]
    z_score = ndtri((1 + level) / 2)
    variance = ((periods["upper"] - periods["lower"]) / (2 * z_score)) ** 2
    by_year = (
        periods.assign(
            error=np.sqrt((variance - outstanding).clip(lower=0)),
            span=periods["end"] - periods["period"],
        )
        .dropna(subset="expected")
        .groupby(((periods["period"] + periods["end"]) // 2).astype(int))
    )[["reported", "expected", "error", "span"]].sum()
    # The months of the last year that the result does not reach are wholly unreported.
    reached = by_year["span"].clip(upper=1).where(by_year.index == int(last - 1e-6), 1)
    shares = (reached * by_year["reported"] / by_year["expected"]).reindex(data.years)
    errors = (by_year["error"] / (by_year["expected"] - by_year["reported"])).reindex(data.years)
    if not shares.iloc[-1] > 0:
        raise InputError(
            f"{name} has no completeness for {data.years[-1]}. Remove that year from {data.name}."
        )
    return shares.fillna(1).to_numpy(), np.nan_to_num(errors.to_numpy(), posinf=0)


def with_completeness(data: DiagnosisCounts, shares: np.ndarray) -> DiagnosisCounts:
    """The data with this share of each year's diagnoses reported."""
    keys = set(DIAGNOSIS_SERIES) & set(data.series)
    return data.with_series(
        {key: dataclasses.replace(data.series[key], completeness=shares[:, None]) for key in keys}
    )
