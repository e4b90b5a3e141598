"""Correcting recent counts for the cases that have not yet been reported."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, logit

from jaxhiv import progress
from jaxhiv.analyses.posterior import read_options, with_posterior
from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.fitting import fit
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.prediction import prediction_limits
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.delays import Triangle, read_delays
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.limits import MAX_STEPS
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import Table, TableSource, read_table
from jaxhiv.io.tables.periods import period_label
from jaxhiv.models.counts import CountData
from jaxhiv.models.delays import ReportingDelays, without_corrections
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import with_limits
from jaxhiv.result import Estimate, Result
from jaxhiv.runtime import device_description, require_float64

_RECENT_PERIODS = 12


@records_inputs
def delays(
    data: TableSource,
    *,
    period: str | None = None,
    as_of: str | float | None = None,
    cumulative: bool | None = None,
    max_steps: int = MAX_STEPS,
    uncertainty: str = "wald",
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Estimate how many cases each period will have once all are reported.

    Args:
        data: A triangle (`period`, `delay`, `cases`, optional `incomplete`; or a column for each
            delay), or one row per case (`diagnosis`, `report`, optional `count`).
        period: For one row per case: "day", "week", "month", "quarter" or "year".
        as_of: For one row per case: the last day of reports, by default the latest in the data.
        cumulative: Whether counts are running totals over the delays, if no header says so.
    """
    require_float64()
    options, table = read_options(uncertainty, level, draws, seed, priors), read_table(data)
    triangle = read_delays(
        table, period=period, as_of=as_of, max_steps=max_steps, cumulative=cumulative
    )
    triangle = _with_second_delay(triangle)
    counts = np.where(
        triangle.complete, without_corrections(triangle.counts, triangle.complete), np.nan
    )
    by_delay = np.nansum(counts, axis=0)
    _check(table, triangle, by_delay)
    model = ReportingDelays(np.ones(len(by_delay)), tuple(f"{d:g}" for d in triangle.delays))  # type: ignore[arg-type]
    reference = np.full(len(by_delay), np.nan)
    usual = by_delay.argmax()
    reference[usual] = np.nanmean(counts[:, usual])
    with progress.task("Fitting the delays"):
        fitted = fit(model, CountData(counts), fixed={"weights": reference})  # type: ignore[arg-type]
    common: dict[str, Any] = {
        "model": "delays",
        "title": f"Reporting delays in {table.name}",
        "settings": {"period": period, "as_of": as_of} | options.settings(),
        "input_hash": table.digest,
        "device": device_description(),
        "fit": fitted,
    }
    if not fitted.converged:
        reason = f"Too few periods have reports at both short and long delays. {fitted.reason}"
        return Result(**common, converged=False, reason=reason, warnings=table.warnings)

    found = intervals(fitted, options, profiled=["outstanding", "reported_by"])
    weights = np.asarray(fitted.model.weights)
    pearson, degrees = _pearson(np.where(triangle.complete, triangle.counts, np.nan), weights)
    dispersion = max(pearson / degrees, 1.0) if degrees > 0 else 1.0
    informed = triangle.complete @ weights > 0
    least = _least_share(triangle, weights, dispersion, options)
    cases = _cases(triangle, found["outstanding"], informed, dispersion, options)
    if not weights[1:].any():
        # With no late report to go by, the exact limit of the first share bounds what may come.
        most = np.ceil((cases["reported"] + 1) / least[0] - 1)
        cases["upper"] = cases["upper"].where(triangle.complete[:, 1] | cases["upper"].isna(), most)
    shares = _shares(triangle, found["reported_by"], dispersion, least)
    warnings = table.warnings + found.warnings
    if degrees > 0 and chdtrc(degrees, pearson) < 0.01:
        warnings.append(
            f"The cells vary {dispersion:.2g} times as much as Poisson counts, and the intervals "
            "are widened for that. If delays have changed over time, use recent periods alone."
        )
    if not informed.all():
        warnings.append(
            f"There is no estimate for {shortlist(cases['label'][~informed])}: no complete cell "
            "there is at a delay by which cases get reported."
        )
    if (tail := weights[-1] / weights.sum()) > 0.02:
        warnings.append(
            f"{tail:.0%} of cases come at the longest delay seen, so others probably come later "
            "still. The expected counts leave those out."
        )
    last = cases[informed].iloc[-1]
    latest = Estimate(last["expected"], np.nan, last["lower"], last["upper"])
    unreported = (cases["expected"] - cases["reported"]).sum()
    result = Result(
        **common,
        log_likelihood=float(fitted.log_likelihood),
        findings=[
            f"Period {last['label']} has {last['reported']:,.0f} "
            f"case{'s' * bool(last['reported'] != 1)} so far, and should reach "
            f"{with_limits(latest.value, latest.lower, latest.upper, level)}.",
            f"In all, about {unreported:,.0f} cases are yet to be reported, beside the "
            f"{cases['reported'].sum():,.0f} known.",
        ],
        estimates={"latest_cases": latest},
        tables={"cases": cases, "delays": shares, "recent": _recent(cases)},
        featured={"recent": "The latest periods"},
        charts=_charts(triangle, level),
        warnings=warnings,
        details={"dispersion": dispersion},
    )
    return with_posterior(result, found.posterior)


def _with_second_delay(triangle: Triangle) -> Triangle:
    """Where all reports came at once, the zeros at the next delay are the evidence of that."""
    if len(triangle.delays) > 1:
        return triangle
    watched = np.arange(len(triangle.starts)) < len(triangle.starts) - 1
    return triangle._replace(
        delays=triangle.delays[0] + np.arange(2),
        counts=np.pad(triangle.counts, ((0, 0), (0, 1))),
        complete=np.column_stack([triangle.complete, watched & triangle.complete[:, 0]]),
    )


def _check(table: Table, triangle: Triangle, by_delay: np.ndarray) -> None:
    if not by_delay.any() or len(triangle.starts) < 2:
        raise InputError(
            f"{table.name} has fewer than two periods, or no complete count above 0, "
            "so delays cannot be estimated. Check the columns, or use shorter periods."
        )
    if not triangle.counts[:, 1:].any():
        table.warn(
            "every case was reported at the shortest delay, so none is expected to come later. A "
            "shorter --period may show delays."
        )
    elif triangle.complete.all():
        table.warn("every cell is complete, so there is nothing to correct.")
    if (unseen := ~triangle.complete.any(axis=0)).any():
        names = shortlist(f"{delay:g}" for delay in triangle.delays[unseen])
        table.warn(f"no cell is complete at delay {names}, so no further cases are expected there.")


def _pearson(counts: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Pearson's statistic and its degrees of freedom, without cells too sparse to judge by."""
    shares = ~np.isnan(counts) * weights
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    expected = np.nansum(counts, axis=1, keepdims=True) * shares
    used = expected > 0.5
    in_column = expected / np.maximum(expected.sum(axis=0), 1e-300)
    degrees = ((1 - shares) * (1 - in_column))[used].sum()
    statistic = ((counts - expected)[used] ** 2 / expected[used]).sum()
    return float(statistic), float(degrees if degrees >= 3 else 0)


def _stretched(values: np.ndarray, dispersion: float) -> np.ndarray:
    """A value and its two limits, with the limits moved out by the root of the dispersion."""
    return values[0] + np.sqrt(dispersion) * np.where(values == values[0], 0, values - values[0])


def _cases(
    triangle: Triangle,
    odds: Interval,
    informed: np.ndarray,
    dispersion: float,
    options: Uncertainty,
) -> pd.DataFrame:
    reported = triangle.counts.sum(axis=1)
    known = (triangle.counts * triangle.complete).sum(axis=1)
    limits = []
    with np.errstate(all="ignore"):
        value, lower, upper = np.exp(_stretched(np.log([odds.value, *odds[2:]]), dispersion))
        # As in an exact binomial interval, the upper limit allows for one case more.
        for side, size in enumerate((known, known + 1)):
            rest = Interval(size * value, odds.se, size * lower, size * upper)
            excess = np.where(rest.value > 0, (dispersion - 1) / rest.value + dispersion / size, 0)
            limits.append(known + prediction_limits(rest, excess, options)[side])
        expected = np.maximum(known * (1 + value), reported)
        completeness = np.where(known > 0, reported / expected, 1 / (1 + value))
    estimates = {
        "expected": expected,
        "lower": np.minimum(np.maximum(limits[0], reported), expected),
        "upper": np.maximum(limits[1], expected),
        "completeness": completeness,
    }
    whole = not (np.append(triangle.starts, triangle.ends) % 1).any()
    return pd.DataFrame(
        {"period": triangle.starts.astype(int if whole else float), "reported": reported}
        | {name: np.where(informed, column, np.nan) for name, column in estimates.items()}
        | {"end": triangle.ends.astype(int if whole else float)}
        | {"label": list(map(period_label, triangle.starts, triangle.ends))}
    )


def _least_share(
    triangle: Triangle, weights: np.ndarray, dispersion: float, options: Uncertainty
) -> np.ndarray:
    """A ceiling on the lower limits, where the longest delays have no case to show their share.

    It is the exact limit for a count of 0 among the cases seen at the first of those delays.
    """
    ceiling, watched = np.ones(len(weights)), triangle.complete.any(axis=0)
    empty = np.flatnonzero(watched & (np.arange(len(weights)) > np.flatnonzero(weights)[-1]))
    if len(empty):
        cases = triangle.complete[:, empty[0]] @ (triangle.counts * triangle.complete).sum(axis=1)
        ceiling[: empty[-1]] = options.tails[0] ** (dispersion / cases) if cases else 0
    return ceiling


def _shares(
    triangle: Triangle, shares: Interval, dispersion: float, least: np.ndarray
) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        _, lower, upper = expit(_stretched(logit([shares.value, *shares[2:]]), dispersion))
    lower, upper = np.where(shares.value > 1 - 1e-12, 1, [lower, upper])
    lower, upper = np.where(np.isnan(shares.lower).all(), np.nan, [lower, upper])
    columns = {"reported_by": shares.value, "lower": np.minimum(lower, least), "upper": upper}
    return pd.DataFrame({"delay": triangle.delays} | columns)


def _recent(cases: pd.DataFrame) -> pd.DataFrame:
    recent = cases.tail(_RECENT_PERIODS).reset_index(drop=True)
    return recent.assign(period=recent["label"]).drop(columns=["end", "label"])


def _charts(triangle: Triangle, level: float) -> list[Chart]:
    return [
        Chart(
            "cases",
            "Cases corrected for reporting delay",
            "Period of diagnosis",
            "Cases",
            (
                Layer(
                    "line", "cases", "period", "expected", "Expected in the end", "lower", "upper"
                ),
                Layer("points", "cases", "period", "reported", "Reported so far"),
            ),
            caption=f"The band is the {100 * level:g}% prediction interval of the final count.",
        ),
        Chart(
            "delays",
            "Share reported by each delay",
            f"Delay in {triangle.delay_unit}" if triangle.delay_unit else "Delay",
            "Share reported",
            (Layer("steps", "delays", "delay", "reported_by", "", "lower", "upper"),),
            percent=True,
            caption="Shares are of the cases reported within the longest delay in the data.",
        ),
    ]
