"""The tables, charts, findings and warnings of a correction for reporting delay."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.tables import whole_if_possible
from jaxhiv.errors import shortlist
from jaxhiv.io.delays import Triangle
from jaxhiv.io.tables.periods import period_label
from jaxhiv.models.delays import Dispersion
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import plural

_RECENT_PERIODS = 12
_OVERDISPERSION_P_VALUE = 0.01
# A larger share of cases at the longest delay suggests that still longer delays occur.
_MOST_AT_LONGEST_DELAY = 0.02


def present(estimation: Estimation, triangle: Triangle) -> Presentation:
    """The cases of each period, and the share reported by each delay."""
    cases = _cases(estimation, triangle)
    shares = {"delay": triangle.delays} | estimation.columns("reported_by", "reported_by")
    recent = cases.assign(period=cases["label"]).drop(columns=["end", "label"])
    last = cases["expected"].last_valid_index()
    latest = estimation.estimate("final", last)
    so_far = cases["reported"][last]
    unreported = (cases["expected"] - cases["reported"]).sum()
    dispersion = estimation.model.dispersion(triangle.counts, triangle.complete)
    return Presentation(
        findings=[
            f"Period {cases['label'][last]} has {so_far:,.0f} {plural('case', so_far)} so "
            f"far, and should reach {estimation.in_words(latest)}.",
            f"In all, about {unreported:,.0f} cases are yet to be reported, beside the "
            f"{cases['reported'].sum():,.0f} known.",
        ],
        estimates={"latest_cases": latest},
        tables={
            "cases": cases,
            "delays": pd.DataFrame(shares),
            "recent": recent.tail(_RECENT_PERIODS).reset_index(drop=True),
        },
        featured={"recent": "The latest periods"},
        charts=_charts(triangle.delay_unit),
        warnings=list(_warnings(cases, np.asarray(estimation.model.weights), dispersion)),
        details={"dispersion": dispersion.ratio},
    )


def _cases(estimation: Estimation, triangle: Triangle) -> pd.DataFrame:
    """Each period's reported and expected cases, and its completeness: their ratio."""
    reported = triangle.counts.sum(axis=1)
    final = estimation.columns("final", "expected")
    with np.errstate(all="ignore"):
        # Where no case is known the ratio says nothing, and the fitted delays give the share.
        share_by_delays = 1 / (1 + estimation["outstanding"].value)
        share = np.where(triangle.known > 0, reported / final["expected"], share_by_delays)
    edges = np.array([triangle.starts, triangle.ends])
    starts, ends = whole_if_possible(edges)
    return pd.DataFrame({"period": starts, "reported": reported} | final).assign(
        completeness=np.where(np.isnan(final["expected"]), np.nan, share),
        end=ends,
        label=list(map(period_label, *edges)),
    )


def _warnings(cases: pd.DataFrame, weights: np.ndarray, dispersion: Dispersion) -> Iterator[str]:
    if dispersion.p_value < _OVERDISPERSION_P_VALUE:
        yield (
            f"The cells vary {dispersion.ratio:.2g} times as much as Poisson counts, and the "
            "intervals are widened for that. If delays have changed over time, use recent periods "
            "alone."
        )
    if (unknown := cases["expected"].isna()).any():
        yield (
            f"There is no estimate for {shortlist(cases['label'][unknown])}: no complete cell "
            "there is at a delay by which cases get reported."
        )
    if (tail := weights[-1] / weights.sum()) > _MOST_AT_LONGEST_DELAY:
        yield (
            f"{tail:.0%} of cases come at the longest delay seen, so others probably come later "
            "still. The expected counts leave those out."
        )


def _charts(unit: str | None) -> list[Chart]:
    cases = Against("cases", "period")
    counts = (
        cases.line("expected", "Expected in the end"),
        cases.points("reported", "Reported so far"),
    )
    band = "The band is the {level} prediction interval of the final count."
    title = "Cases corrected for reporting delay"
    return [
        Chart("cases", title, "Period of diagnosis", "Cases", counts, caption=band),
        Chart(
            "delays",
            "Share reported by each delay",
            f"Delay in {unit}" if unit else "Delay",
            "Share reported",
            [Against("delays", "delay").steps("reported_by")],
            percent=True,
            caption="Shares are of the cases reported within the longest delay in the data.",
        ),
    ]
