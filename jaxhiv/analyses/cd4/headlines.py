"""How a report opens: the firmest recent figures, the trend, and the target for diagnosis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.plan import FIRM, RECENT_YEARS, Plan
from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.inference.pooling import probability_below
from jaxhiv.models.cd4.model import RANGES, TREND_YEARS
from jaxhiv.result import Estimate

TARGET = 0.95
HEADLINE = ("infections", "undiagnosed", "living", "share_diagnosed", "time_to_diagnosis")
_MOST_GROUPS_IN_WORDS = 6


def headlines(plan: Plan, whole: Estimation, tables: Mapping[str, pd.DataFrame]) -> Presentation:
    """The opening sentences, the last year's estimates and the summary's tables."""
    years, last = tables.get("totals", tables["years"]), plan.years[-1]
    shown = {name: whole.groups[name] for name in tables["years"]["group"].unique()}
    outlook = pd.DataFrame({"group": name} | _outlook(plan, own) for name, own in shown.items())
    summaries, titles = {"recent": _as_text(years.tail(10), "year")}, {"recent": "The last years"}
    findings = _opening(plan, whole, total := _outlook(plan, whole))
    if "totals" in tables:
        summaries["latest"] = _as_text(tables["years"].query(f"year == {last}"), "group")
        titles["latest"] = f"Each group in {last}"
    if 1 < len(shown) <= _MOST_GROUPS_IN_WORDS:
        findings += [_group(plan, name, own) for name, own in shown.items()]
    return Presentation(
        findings=findings + _last_year(plan, whole),
        estimates={n: whole.estimate(n, -1) for n in HEADLINE if not np.isnan(years[n].iloc[-1])},
        tables=summaries | {"outlook": outlook},
        featured=titles,
        details={"outlook": total},
    )


def _outlook(plan: Plan, own: Estimation) -> dict[str, Any]:
    """The trend up to the last firm year, and the last year against the target."""

    def below(name: str, threshold: float, index: int) -> float:
        return float(probability_below(own[name], threshold, own.options, RANGES[name])[index])

    since, infections = plan.years[FIRM] - TREND_YEARS, own["infections"].value
    earlier = infections[FIRM - TREND_YEARS] if since >= plan.data_begin else np.nan
    trend, known = (1 if is_known else np.nan for is_known in (earlier >= 0.5, plan.has_deaths))
    return {
        "from_year": int(since),
        "to_year": int(plan.years[FIRM]),
        "change": infections[FIRM] / (trend * earlier) - 1,
        "probability_of_fall": trend * below("change_in_infections", 0, FIRM),
        "share_diagnosed": known * own["share_diagnosed"].value[-1],
        "probability_of_target": known * (1 - below("share_diagnosed", TARGET, -1)),
    }


def _opening(plan: Plan, own: Estimation, outlook: dict[str, Any]) -> list[str]:
    where = f" in {plan.settings.place}" if plan.settings.place else ""
    where = where or " locally" * bool(plan.settings.migration)
    sentences = [
        f"An estimated {_figure(own, 'infections', FIRM)} acquired HIV{where} in "
        f"{plan.years[FIRM]}, the latest year that the data show firmly. At its end, "
        f"{_figure(own, 'undiagnosed', FIRM)} had HIV and were not diagnosed."
    ]
    if plan.settings.migration:
        sentences.append(
            f"A further {_figure(own, 'imported_infections', FIRM)} arrived in that year with "
            "undiagnosed HIV that they had acquired abroad."
        )
    if trend := _trend(outlook):
        sentences.append(f"New infections {trend}.")
    if plan.has_deaths:
        sentences.append(
            f"At the end of {plan.years[-1]}, {_figure(own, 'living')} were living with HIV, of "
            f"whom {_target(own, outlook)}."
        )
    return sentences


def _group(plan: Plan, name: str, own: Estimation) -> str:
    outlook = _outlook(plan, own)
    return (
        f"{name}: {_figure(own, 'infections', FIRM)} infected in {plan.years[FIRM]}."
        + f" Infections {_trend(outlook)}." * bool(_trend(outlook))
        + (f" In {plan.years[-1]}, {_target(own, outlook)}." if plan.has_deaths else "")
    )


def _last_year(plan: Plan, own: Estimation) -> list[str]:
    year, stages = plan.years[-1], own["undiagnosed_by_stage"].value[-1]
    whom = "those infected locally" if plan.settings.migration else "them"
    return [
        f"The last {RECENT_YEARS} years are weakly informed, since most people infected then are "
        f"still to be diagnosed. An estimated {_figure(own, 'infections')} acquired HIV in {year}. "
        f"At its end, {_figure(own, 'undiagnosed')} were undiagnosed; "
        f"{stages[3:].sum() / max(stages.sum(), 1e-9):.0%} of {whom} had a CD4 count below 350.",
        f"At the testing rates of {year}, the mean time from infection to diagnosis is "
        f"{own.in_words('time_to_diagnosis', 'years', at=-1)}.",
    ]


def _figure(own: Estimation, name: str, index: int = -1) -> str:
    return own.in_words(Estimate(*np.round(own.estimate(name, index))), "people")


def _trend(outlook: dict[str, Any]) -> str:
    if np.isnan(change := outlook["change"]):
        return ""
    fall = outlook["probability_of_fall"]
    verb, noun, chance = ("fell", "fall", fall) if change < 0 else ("rose", "rise", 1 - fall)
    return (
        f"{verb} by an estimated {abs(change):.0%} from {outlook['from_year']} to "
        f"{outlook['to_year']}{_chance(f'of a {noun}', chance)}"
    )


def _target(own: Estimation, outlook: dict[str, Any]) -> str:
    percent = Estimate(*100 * np.array(own.estimate("share_diagnosed", -1)))
    return (
        f"{own.in_words(percent, 'per cent')} were diagnosed, against a target of "
        f"{TARGET:.0%}{_chance('that it is met', outlook['probability_of_target'])}"
    )


def _chance(of_what: str, probability: float) -> str:
    if np.isnan(probability):
        return ""
    text = "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else ""
    return f"; the probability {of_what} is {text or f'{probability:.0%}'}"


def _as_text(frame: pd.DataFrame, key: str) -> pd.DataFrame:
    """The headline columns with their limits, narrow enough to print."""

    def text(row: np.ndarray, form: str) -> str | None:
        cells = [f"{x:{form}}" if x < np.inf else "unbounded" for x in row[~np.isnan(row)]]
        return "{} ({} to {})".format(*cells) if len(cells) == 3 else "".join(cells[:1]) or None

    columns = {key: list(frame[key])}
    for name, form in zip(HEADLINE, (",.0f", ",.0f", ",.0f", ".1%"), strict=False):
        rows = frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        columns[name] = [text(row, form) for row in rows]
    return pd.DataFrame(columns)
