"""Observed against expected counts, and Pearson's test of them."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import chdtrc, logsumexp, softmax

from jaxhiv.inference.likelihood_ratio import ChiSquareTest
from jaxhiv.io.incubation.waiting_times import WaitingTimes
from jaxhiv.io.tables.cells import Values
from jaxhiv.io.tables.days import date_label, to_years
from jaxhiv.io.tables.periods import period_label
from jaxhiv.models.incubation import Incubation, Observations
from jaxhiv.models.incubation.observations import padded
from jaxhiv.programs import jit

_MOST_CELLS = 400
_MOST_BINS, _ONSETS_PER_BIN = 12, 7
_LEAST_EXPECTED = 1.0
_EXPECTED_INSIDE = 2.0
_DECIMALS = 7


class Comparison(NamedTuple):
    """The counts, their test, and the share of people who could lie in more than one cell."""

    table: pd.DataFrame
    test: ChiSquareTest
    shared: float


def compare(model: Incubation, rows: WaitingTimes, parameters: int) -> Comparison:
    """Use the file's own cells if it is a table of counts, and else bins of the time to onset."""
    if _are_cut_at_onset(model, rows):
        return _in_bins(model, rows, parameters, since_exposure=True)
    return _in_own_cells(model, rows, parameters) or _in_bins(model, rows, parameters)


def _are_cut_at_onset(model: Incubation, rows: WaitingTimes) -> bool:
    """Whether no onset comes inside its exposure window, though several would by chance.

    Such windows were closed at the onset, so counts expected given the windows would be wrong.
    """
    if not rows.window.any() or (rows.upper < rows.window).any():
        return False
    inside = (rows.window - (rows.upper - rows.lower.clip(0))).clip(0)
    logs = _log_probabilities(
        model, rows, np.arange(len(inside)), np.full_like(inside, -np.inf), inside
    )
    return bool(rows.count @ np.where(inside > 0, np.exp(logs), 0) > _EXPECTED_INSIDE)


def _in_own_cells(model: Incubation, rows: WaitingTimes, parameters: int) -> Comparison | None:
    """Cohorts who share exposure, truncation and covariates, by common periods of onset."""
    if rows.exact.any() or len(rows.count) > _MOST_CELLS:
        return None
    step = rows.calendar.step if rows.calendar else 1.0
    ends = np.round(rows.origin + np.array([rows.lower, rows.upper]) / step, _DECIMALS)
    cuts = np.union1d(ends, [-np.inf, np.inf])
    period = np.searchsorted(cuts, ends[1]) - 1
    begins = np.maximum(ends[0], np.round(rows.origin, _DECIMALS))
    keys = [rows.origin, rows.window, rows.truncated_below, rows.truncated_above, rows.design]
    _, first, cohort = np.unique(
        np.column_stack(keys), axis=0, return_index=True, return_inverse=True
    )
    too_thin = len(first) * len(cuts) > _MOST_CELLS or 5 * len(first) > rows.count.sum()
    if too_thin or (cuts[period] > begins).any():
        return None
    observed = np.zeros((len(first), len(cuts) - 1))
    np.add.at(observed, (cohort.ravel(), period), rows.count)
    since = (cuts - rows.origin[first, None]) * step
    since = since.clip(rows.truncated_below[first, None], rows.truncated_above[first, None])
    lower, upper = np.where(since[:, :-1] > 0, since[:, :-1], -np.inf), since[:, 1:]
    which, when = cells = np.nonzero(upper - lower.clip(0) > step * 10.0 ** (1 - _DECIMALS))
    source = first[which]
    logs = np.full(observed.shape, -np.inf)
    logs[cells] = _log_probabilities(model, rows, source, lower[cells], upper[cells])
    expected = softmax(logs, axis=1) * observed.sum(axis=1, keepdims=True)
    origin = rows.origin[source]
    columns: dict[str, Any] = {"lower": lower[cells].clip(0), "upper": upper[cells]}
    if rows.calendar:
        columns = {
            "exposure_start": origin,
            "exposure_end": origin + rows.window[source] / step,
            "onset_start": np.maximum(cuts[when], origin + columns["lower"] / step),
            "onset_end": origin + columns["upper"] / step,
        }
    in_days = bool(rows.calendar and rows.calendar.in_days)
    labels = (_dates if in_days else _spans)(*np.round(list(columns.values())[-2:], _DECIMALS))
    columns = {n: (to_years(v) if in_days else v).round(_DECIMALS) for n, v in columns.items()}
    columns = {"cell": labels} | columns
    if len(first) > 1:
        columns = {"cohort": _cohort_names(rows, first)[which]} | columns
    table = pd.DataFrame(columns | {"observed": observed[cells], "expected": expected[cells]})
    return Comparison(table, _pearson(observed, expected, parameters), 0.0)


def _in_bins(
    model: Incubation, rows: WaitingTimes, parameters: int, *, since_exposure: bool = False
) -> Comparison:
    """A row that spans several bins is shared among them as the model expects.

    The bins are of the time since the exposure window began, or else since exposure itself.
    """
    cuts = _cuts(rows.midpoints() if since_exposure else rows.upper, rows)
    source = np.arange(len(rows.count))
    exposure, weights = _exposures(model, rows) if since_exposure else (np.zeros((1, 1)), 0.0)
    timed = dataclasses.replace(rows, window=0 * rows.window) if since_exposure else rows

    def shares(lower: Values, upper: Values) -> Float[np.ndarray, "bin row"]:
        logs = []
        for pair in itertools.pairwise(cuts):
            start, end = (np.clip(cut, lower - exposure, upper - exposure).ravel() for cut in pair)
            each = _log_probabilities(model, timed, np.tile(source, len(exposure)), start, end)
            logs.append(logsumexp(each.reshape(len(exposure), -1) + weights, axis=0))
        return softmax(logs, axis=0)

    expected = shares(rows.truncated_below, rows.truncated_above) @ rows.count
    place = np.searchsorted(cuts, rows.upper) - 1
    spanning = cuts[place] > rows.lower - rows.window * since_exposure
    observed = np.bincount(place, rows.count * ~spanning, len(expected))
    if spanning.any():
        # An exact onset is spread over the part of the window that each exposure stands for.
        margin = rows.exact * rows.window / (2 * len(exposure)) * since_exposure
        # Taking every row keeps to the length that is already compiled.
        lower = np.where(spanning, rows.lower - margin, -np.inf)
        observed += shares(lower, rows.upper + margin) @ (rows.count * spanning)
    columns = {"lower": cuts[:-1].clip(0), "upper": cuts[1:]}
    columns |= {"observed": observed, "expected": expected}
    table = pd.DataFrame({"cell": _spans(columns["lower"], columns["upper"])} | columns)
    test = _pearson(observed[None], expected[None], parameters)
    return Comparison(table, test, float(np.average(spanning, weights=rows.count)))


def _cuts(times: Values, rows: WaitingTimes) -> Values:
    """The ends of bins that hold about as many onsets each."""
    times, count = times[np.isfinite(times)], rows.count[np.isfinite(times)]
    bins = int(np.clip(count.sum() // _ONSETS_PER_BIN, 2, _MOST_BINS))
    inner = np.quantile(times, np.arange(1, bins) / bins, weights=count, method="inverted_cdf")
    # Cutting between recorded values keeps rounded exact times on their own side.
    values = np.unique(times)
    inner = np.unique(inner[inner < values[-1]])
    if rows.exact.any():
        inner = (inner + values[np.searchsorted(values, inner, side="right")]) / 2
    return np.concatenate([[-np.inf], inner, [np.inf]])


def _exposures(model: Incubation, rows: WaitingTimes) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced times of exposure in each row's window, and the logs of their weights."""
    points = int(np.clip(200_000 // len(rows.count), 4, 64))
    exposure = (np.arange(points)[:, None] + 0.5) / points * rows.window
    return exposure, exposure * float(0 if model.exposure_growth is None else model.exposure_growth)


def _spans(lower: Values, upper: Values) -> list[str]:
    digits = 6 if lower.min() > 1000 else 4
    return [
        f"{a:.{digits}g} to {b:.{digits}g}" if b < np.inf else f"after {a:.{digits}g}"
        for a, b in zip(lower, upper, strict=True)
    ]


def _dates(lower: Values, upper: Values) -> list[str]:
    return [
        period_label(*to_years(np.array([a, b]))) if b < np.inf else f"from {date_label(a)}"
        for a, b in zip(lower, upper, strict=True)
    ]


def _cohort_names(rows: WaitingTimes, first: np.ndarray) -> np.ndarray:
    origins = rows.origin[first]
    if len(set(origins.round(2))) == len(first):
        label = date_label if rows.calendar and rows.calendar.in_days else "{:.6g}".format
        return np.array([f"Exposed {label(origin)}" for origin in origins])
    return np.array([f"Cohort {number + 1}" for number in range(len(first))])


def _pearson(
    observed: Float[np.ndarray, "cohort cell"],
    expected: Float[np.ndarray, "cohort cell"],
    parameters: int,
) -> ChiSquareTest:
    """A cell in which less than one person is expected joins its neighbour."""
    statistic, freedom = 0.0, -parameters
    for seen, due in zip(observed, expected, strict=True):
        starts = [0]
        for cell in range(1, len(due)):
            if min(due[starts[-1] : cell].sum(), due[cell:].sum()) >= _LEAST_EXPECTED:
                starts.append(cell)
        pooled = np.add.reduceat(due, starts)
        statistic += float(((np.add.reduceat(seen, starts) - pooled) ** 2 / pooled).sum())
        freedom += len(starts) - 1
    p_value = float(chdtrc(freedom, statistic)) if freedom > 0 else np.nan
    return ChiSquareTest(statistic, max(freedom, 0), p_value)


def _log_probabilities(
    model: Incubation, rows: WaitingTimes, source: np.ndarray, lower: Values, upper: Values
) -> Values:
    """log P(lower < onset <= upper) for people like those of the `source` rows."""
    take = np.arange(padded(len(source))).clip(max=len(source) - 1)
    cells = Observations(
        lower=lower[take],
        upper=upper[take],
        count=np.ones(len(take)),  # type: ignore[arg-type]
        truncated_below=None,
        truncated_above=None,
        window=rows.window[source[take]] if rows.window.any() else None,
        covariates=rows.design[source[take]] if rows.covariates else None,
        has_exact=False,
        has_censored=True,
        most_people=0,
    )
    return np.where(lower < upper, np.asarray(_evaluate(model, cells))[: len(source)], -np.inf)


@jit
def _evaluate(model: Incubation, cells: Observations) -> Float[Array, " row"]:
    return model.log_probabilities(cells)
