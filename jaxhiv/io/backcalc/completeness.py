"""The completeness of each period, from the result of a reporting-delay analysis."""

import dataclasses

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError
from jaxhiv.io.backcalc.series import CountHistory, overlaps


def with_completeness(
    series: CountHistory, delays: pd.DataFrame, name: str
) -> tuple[CountHistory, list[str]]:
    """The series with the completeness of a `delays` table of cases, and any warnings.

    Periods before that table are complete. One that spans several of its periods takes their mean,
    weighted by their cases.
    """
    if (series.completeness < 1).any():
        raise InputError(
            "The cases have a column 'completeness'. Remove it, or leave out --delays."
        )
    edges = series.edges[: series.past + 1]
    starts, ends, reported, expected, shares = (
        delays[column].to_numpy(float)
        for column in ("period", "end", "reported", "expected", "completeness")
    )
    if not starts[0] < edges[-1] <= ends[-1] + 1e-6:
        raise InputError(
            f"{name} covers {starts[0]:g} to {ends[-1]:g}, but the counts end at {edges[-1]:g}. "
            "Estimate the delays from the same report as the counts, with periods dated alike."
        )
    # The share of each period of the delays that lies in each period of the counts.
    parts = overlaps(edges, starts, ends) / (ends - starts)
    weights = parts * (np.nan_to_num(expected) + 1e-9)
    covered = weights.sum(axis=1) > 0
    completeness = np.ones(series.past)
    completeness[covered] = weights[covered] @ np.nan_to_num(shares) / weights[covered].sum(axis=1)
    unknown = (parts > 1e-6) @ ~(shares > 0)
    counts = np.where(unknown[:, None], np.nan, series.counts)

    warnings = []
    if unknown.any():
        warnings.append(
            f"{name} has no completeness for {series.label(int(unknown.argmax()))}, so counts from "
            "such periods were left out."
        )
    last = int(np.flatnonzero(~unknown)[-1]) if not unknown.all() else -1
    counted = np.nansum(counts[last])
    known_to_delays = parts[last] @ reported
    if counted > 1.05 * known_to_delays + 1:
        warnings.append(
            f"{series.label(last)} has {counted:,.0f} cases, but {name} knew of "
            f"{known_to_delays:,.0f}. If the counts are from a later report or already corrected, "
            "--delays overcorrects them."
        )
    completeness = np.broadcast_to(np.where(unknown, 1, completeness)[:, None], counts.shape)
    return dataclasses.replace(series, counts=counts, completeness=completeness), warnings
