"""Observed against expected counts, and Pearson's test of them.

    X^2 = sum (observed - expected)^2 / expected

is referred to chi-square, on sum(cells - 1) - parameters degrees of freedom, where the sum is over
cohorts. Expected counts are conditional on each person's truncation window and covariates. The
test is approximate where exact times are binned after the fit (Chernoff and Lehmann, 1954).
"""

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

# The file's own cells are used only if they are few, and its cohorts are not too small on average.
_MOST_CELLS = 400
_FEWEST_PER_COHORT = 5
_MOST_BINS = 12
_ONSETS_PER_BIN = 7
# A cell with fewer expected people is pooled with its neighbour.
_LEAST_EXPECTED = 1.0
# With more onsets than this expected inside exposure windows, seeing none is no accident.
_EXPECTED_INSIDE = 2.0
# Calendar times are rounded, so that ends which differ by rounding error alone coincide.
_DECIMALS = 7
# The points of exposure over all rows, which bounds the work of averaging over the windows.
_MOST_EXPOSURE_POINTS = 200_000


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
    # An onset before this time would have been recorded wholly inside its exposure window.
    onset_width = rows.upper - rows.lower.clip(0)
    cutoff = (rows.window - onset_width).clip(0)
    every_row = np.arange(len(cutoff))
    logs = _log_probabilities(model, rows, every_row, np.full_like(cutoff, -np.inf), cutoff)
    expected_inside = rows.count @ np.where(cutoff > 0, np.exp(logs), 0)
    return bool(expected_inside > _EXPECTED_INSIDE)


def _in_own_cells(model: Incubation, rows: WaitingTimes, parameters: int) -> Comparison | None:
    """Counts by cohort and period of onset, or None if the rows form no such table.

    A cohort is the people who share their exposure window, truncation and covariates. The periods
    are common to all cohorts, and lie between the `cuts`: all the rows' ends in calendar time.
    """
    if rows.exact.any() or len(rows.count) > _MOST_CELLS:
        return None
    step = _calendar_step(rows)
    starts, ends = np.round(rows.origin + np.array([rows.lower, rows.upper]) / step, _DECIMALS)
    cuts = np.union1d([starts, ends], [-np.inf, np.inf])
    period_of_row = np.searchsorted(cuts, ends) - 1
    keys = [rows.origin, rows.window, rows.truncated_below, rows.truncated_above, rows.design]
    _, first_rows, cohort_of_row = np.unique(
        np.column_stack(keys), axis=0, return_index=True, return_inverse=True
    )
    cohort_count = len(first_rows)
    too_many_cells = cohort_count * len(cuts) > _MOST_CELLS
    too_few_people = rows.count.sum() < _FEWEST_PER_COHORT * cohort_count
    earliest_onsets = np.maximum(starts, np.round(rows.origin, _DECIMALS))
    a_row_spans_periods = (cuts[period_of_row] > earliest_onsets).any()
    if too_many_cells or too_few_people or a_row_spans_periods:
        return None
    observed = np.zeros((cohort_count, len(cuts) - 1))
    np.add.at(observed, (cohort_of_row.ravel(), period_of_row), rows.count)

    # The cuts on each cohort's own clock, within its truncation window.
    since = (cuts - rows.origin[first_rows, None]) * step
    since = since.clip(
        rows.truncated_below[first_rows, None], rows.truncated_above[first_rows, None]
    )
    lower = np.where(since[:, :-1] > 0, since[:, :-1], -np.inf)
    upper = since[:, 1:]
    # The cells in which an onset could have been seen are those wider than rounding error.
    cells = np.nonzero(upper - lower.clip(0) > step * 10.0 ** (1 - _DECIMALS))
    cohort, period = cells
    source = first_rows[cohort]
    logs = np.full(observed.shape, -np.inf)
    logs[cells] = _log_probabilities(model, rows, source, lower[cells], upper[cells])
    # Scaling each cohort's probabilities to sum to 1 conditions on its truncation.
    expected = softmax(logs, axis=1) * observed.sum(axis=1, keepdims=True)

    columns = _cell_columns(rows, source, cuts[period], lower[cells].clip(0), upper[cells])
    if cohort_count > 1:
        columns = {"cohort": _cohort_names(rows, first_rows)[cohort]} | columns
    table = pd.DataFrame(columns | {"observed": observed[cells], "expected": expected[cells]})
    return Comparison(table, _pearson(observed, expected, parameters), shared=0.0)


def _calendar_step(rows: WaitingTimes) -> float:
    """One step of the calendar's scale, in the unit of the waiting times."""
    return rows.calendar.step if rows.calendar else 1.0


def _cell_columns(
    rows: WaitingTimes, source: np.ndarray, period_starts: Values, lower: Values, upper: Values
) -> dict[str, Any]:
    """Each cell's label and ends: in calendar time if the file has that, and else as waits."""
    if rows.calendar:
        origin, step = rows.origin[source], rows.calendar.step
        start = np.maximum(period_starts, origin + lower / step)
        end = origin + upper / step
        columns = {
            "exposure_start": origin,
            "exposure_end": origin + rows.window[source] / step,
            "onset_start": start,
            "onset_end": end,
        }
    else:
        start, end = lower, upper
        columns = {"lower": lower, "upper": upper}
    label = _spans
    if rows.calendar and rows.calendar.in_days:
        label = _dates
        columns = {name: to_years(days) for name, days in columns.items()}
    labels = label(start.round(_DECIMALS), end.round(_DECIMALS))
    return {"cell": labels, **{name: times.round(_DECIMALS) for name, times in columns.items()}}


def _in_bins(
    model: Incubation, rows: WaitingTimes, parameters: int, *, since_exposure: bool = False
) -> Comparison:
    """A row that spans several bins is shared among them as the model expects.

    The bins are of the time since the exposure window began or, with `since_exposure`, since the
    exposure itself.
    """
    cuts = _cuts(rows.midpoints() if since_exposure else rows.upper, rows)
    if since_exposure:
        # The average over each exposure window is taken here, so the model is given no windows.
        exposure, log_weights = _exposures(model, rows)
        timed = dataclasses.replace(rows, window=np.zeros_like(rows.window))
        earliest = rows.lower - rows.window
    else:
        exposure = log_weights = np.zeros((1, 1))
        timed = rows
        earliest = rows.lower
    source = np.tile(np.arange(len(rows.count)), len(exposure))

    def shares(lower: Values, upper: Values) -> Float[np.ndarray, "bin row"]:
        """The chance of each bin, given that a row's onset lies in (lower, upper]."""
        logs = []
        for bin_start, bin_end in itertools.pairwise(cuts):
            start = np.clip(bin_start, lower - exposure, upper - exposure).ravel()
            end = np.clip(bin_end, lower - exposure, upper - exposure).ravel()
            by_exposure = _log_probabilities(model, timed, source, start, end)
            logs.append(logsumexp(by_exposure.reshape(len(exposure), -1) + log_weights, axis=0))
        return softmax(logs, axis=0)

    expected = shares(rows.truncated_below, rows.truncated_above) @ rows.count
    last_bin = np.searchsorted(cuts, rows.upper) - 1
    spanning = cuts[last_bin] > earliest
    observed = np.bincount(last_bin, rows.count * ~spanning, len(expected))
    if spanning.any():
        # An exact onset is spread over the part of the window that each exposure stands for.
        margin = rows.exact * rows.window / (2 * len(exposure)) if since_exposure else 0.0
        # All rows are evaluated, with a weight of 0 for most, to reuse the compiled program.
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
    """Evenly spaced times of exposure in each row's window, and the logs of their weights.

    The density of exposure at time t is proportional to exp(growth * t). Shapes are (point, row).
    """
    points = int(np.clip(_MOST_EXPOSURE_POINTS // len(rows.count), 4, 64))
    exposure = (np.arange(points)[:, None] + 0.5) / points * rows.window
    growth = 0.0 if model.exposure_growth is None else float(model.exposure_growth)
    return exposure, exposure * growth


def _spans(lower: Values, upper: Values) -> list[str]:
    digits = 6 if lower.min() > 1000 else 4
    return [
        f"{start:.{digits}g} to {end:.{digits}g}" if end < np.inf else f"after {start:.{digits}g}"
        for start, end in zip(lower, upper, strict=True)
    ]


def _dates(lower: Values, upper: Values) -> list[str]:
    return [
        period_label(*to_years(np.array([start, end])))
        if end < np.inf
        else f"from {date_label(start)}"
        for start, end in zip(lower, upper, strict=True)
    ]


def _cohort_names(rows: WaitingTimes, first_rows: np.ndarray) -> np.ndarray:
    origins = rows.origin[first_rows]
    if len(set(origins.round(2))) == len(first_rows):
        label = date_label if rows.calendar and rows.calendar.in_days else "{:.6g}".format
        return np.array([f"Exposed {label(origin)}" for origin in origins])
    return np.array([f"Cohort {number + 1}" for number in range(len(first_rows))])


def _pearson(
    observed: Float[np.ndarray, "cohort cell"],
    expected: Float[np.ndarray, "cohort cell"],
    parameters: int,
) -> ChiSquareTest:
    """A cell in which less than one person is expected joins its neighbour."""
    statistic = 0.0
    freedom = -parameters
    for cohort_observed, cohort_expected in zip(observed, expected, strict=True):
        starts = [0]
        for cell in range(1, len(cohort_expected)):
            in_this_pool = cohort_expected[starts[-1] : cell].sum()
            in_the_rest = cohort_expected[cell:].sum()
            if min(in_this_pool, in_the_rest) >= _LEAST_EXPECTED:
                starts.append(cell)
        pooled_observed = np.add.reduceat(cohort_observed, starts)
        pooled_expected = np.add.reduceat(cohort_expected, starts)
        statistic += float(((pooled_observed - pooled_expected) ** 2 / pooled_expected).sum())
        freedom += len(starts) - 1
    p_value = float(chdtrc(freedom, statistic)) if freedom > 0 else np.nan
    return ChiSquareTest(statistic, max(freedom, 0), p_value)


def _log_probabilities(
    model: Incubation, rows: WaitingTimes, source: np.ndarray, lower: Values, upper: Values
) -> Values:
    """log P(lower < onset <= upper) for people like those of the `source` rows."""
    # The last cell is repeated up to a standard length, so that few shapes are compiled.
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
