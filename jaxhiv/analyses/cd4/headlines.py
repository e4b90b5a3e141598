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
_YEARS_IN_SUMMARY = 10
# The columns of the summary's tables, with the formats of their numbers.
_FORMATS = {"infections": ",.0f", "undiagnosed": ",.0f", "living": ",.0f", "share_diagnosed": ".1%"}


def headlines(plan: Plan, overall: Estimation, tables: Mapping[str, pd.DataFrame]) -> Presentation:
    """The opening sentences, the last year's estimates and the summary's tables."""
    years = tables.get("totals", tables["years"])
    last = plan.years[-1]
    shown = {name: overall.groups[name] for name in tables["years"]["group"].unique()}
    group_outlooks = pd.DataFrame(
        {"group": name} | _outlook(plan, group) for name, group in shown.items()
    )
    total_outlook = _outlook(plan, overall)
    findings = _opening(plan, overall, total_outlook)
    summaries = {"recent": _as_text(years.tail(_YEARS_IN_SUMMARY), "year")}
    titles = {"recent": "The last years"}
    if "totals" in tables:
        summaries["latest"] = _as_text(tables["years"].query(f"year == {last}"), "group")
        titles["latest"] = f"Each group in {last}"
    if 1 < len(shown) <= _MOST_GROUPS_IN_WORDS:
        findings += [_group_sentence(plan, name, group) for name, group in shown.items()]
    return Presentation(
        findings=findings + _last_year(plan, overall),
        estimates={
            name: overall.estimate(name, -1)
            for name in HEADLINE
            if not np.isnan(years[name].iloc[-1])
        },
        tables=summaries | {"outlook": group_outlooks},
        featured=titles,
        details={"outlook": total_outlook},
    )


def _outlook(plan: Plan, estimation: Estimation) -> dict[str, Any]:
    """The trend up to the last firm year, and the last year against the target."""

    def below(name: str, threshold: float, index: int) -> float:
        return float(
            probability_below(estimation[name], threshold, estimation.options, RANGES[name])[index]
        )

    from_year = plan.years[FIRM] - TREND_YEARS
    infections = estimation["infections"].value
    change = probability_of_fall = np.nan
    # A trend needs a first year that the data cover, and in which somebody was infected.
    if from_year >= plan.data_begin and infections[FIRM - TREND_YEARS] >= 0.5:
        change = infections[FIRM] / infections[FIRM - TREND_YEARS] - 1
        probability_of_fall = below("change_in_infections", 0, FIRM)
    share_diagnosed = probability_of_target = np.nan
    if plan.has_deaths:
        share_diagnosed = estimation["share_diagnosed"].value[-1]
        probability_of_target = 1 - below("share_diagnosed", TARGET, -1)
    return {
        "from_year": int(from_year),
        "to_year": int(plan.years[FIRM]),
        "change": change,
        "probability_of_fall": probability_of_fall,
        "share_diagnosed": share_diagnosed,
        "probability_of_target": probability_of_target,
    }


def _opening(plan: Plan, estimation: Estimation, outlook: dict[str, Any]) -> list[str]:
    where = ""
    if plan.settings.place:
        where = f" in {plan.settings.place}"
    elif plan.settings.migration:
        where = " locally"
    sentences = [
        f"An estimated {_people(estimation, 'infections', FIRM)} acquired HIV{where} in "
        f"{plan.years[FIRM]}, the latest year that the data show firmly. At its end, "
        f"{_people(estimation, 'undiagnosed', FIRM)} had HIV and were not diagnosed."
    ]
    if plan.settings.migration:
        sentences.append(
            f"A further {_people(estimation, 'imported_infections', FIRM)} arrived in that year "
            "with undiagnosed HIV that they had acquired abroad."
        )
    if trend := _trend(outlook):
        sentences.append(f"New infections {trend}.")
    if plan.has_deaths:
        sentences.append(
            f"At the end of {plan.years[-1]}, {_people(estimation, 'living')} were living with "
            f"HIV, of whom {_target(estimation, outlook)}."
        )
    return sentences


def _group_sentence(plan: Plan, name: str, estimation: Estimation) -> str:
    outlook = _outlook(plan, estimation)
    text = f"{name}: {_people(estimation, 'infections', FIRM)} infected in {plan.years[FIRM]}."
    if trend := _trend(outlook):
        text += f" Infections {trend}."
    if plan.has_deaths:
        text += f" In {plan.years[-1]}, {_target(estimation, outlook)}."
    return text


def _last_year(plan: Plan, estimation: Estimation) -> list[str]:
    year = plan.years[-1]
    # Primary infection and the two highest CD4 stages come first.
    by_stage = estimation["undiagnosed_by_stage"].value[-1]
    share_below_350 = by_stage[3:].sum() / max(by_stage.sum(), 1e-9)
    whom = "those infected locally" if plan.settings.migration else "them"
    return [
        f"The last {RECENT_YEARS} years are weakly informed, since most people infected then are "
        f"still to be diagnosed. An estimated {_people(estimation, 'infections')} acquired "
        f"HIV in {year}. At its end, {_people(estimation, 'undiagnosed')} were undiagnosed; "
        f"{share_below_350:.0%} of {whom} had a CD4 count below 350.",
        f"At the testing rates of {year}, the mean time from infection to diagnosis is "
        f"{estimation.in_words('time_to_diagnosis', 'years', at=-1)}.",
    ]


def _people(estimation: Estimation, name: str, index: int = -1) -> str:
    """A number of people with its limits, rounded to whole people."""
    return estimation.in_words(Estimate(*np.round(estimation.estimate(name, index))), "people")


def _trend(outlook: dict[str, Any]) -> str:
    if np.isnan(change := outlook["change"]):
        return ""
    fall = outlook["probability_of_fall"]
    verb, noun, chance = ("fell", "fall", fall) if change < 0 else ("rose", "rise", 1 - fall)
    return (
        f"{verb} by an estimated {abs(change):.0%} from {outlook['from_year']} to "
        f"{outlook['to_year']}{_chance(f'of a {noun}', chance)}"
    )


def _target(estimation: Estimation, outlook: dict[str, Any]) -> str:
    percent = Estimate(*100 * np.array(estimation.estimate("share_diagnosed", -1)))
    return (
        f"{estimation.in_words(percent, 'per cent')} were diagnosed, against a target of "
        f"{TARGET:.0%}{_chance('that it is met', outlook['probability_of_target'])}"
    )


def _chance(of_what: str, probability: float) -> str:
    if np.isnan(probability):
        return ""
    if probability > 0.99:
        text = "over 99%"
    elif probability < 0.01:
        text = "under 1%"
    else:
        text = f"{probability:.0%}"
    return f"; the probability {of_what} is {text}"


def _as_text(frame: pd.DataFrame, key: str) -> pd.DataFrame:
    """The headline columns with their limits, narrow enough to print."""

    def text(row: np.ndarray, form: str) -> str | None:
        cells = [f"{x:{form}}" if x < np.inf else "unbounded" for x in row[~np.isnan(row)]]
        if len(cells) == 3:
            value, lower, upper = cells
            return f"{value} ({lower} to {upper})"
        return cells[0] if cells else None

    columns = {key: list(frame[key])}
    for name, form in _FORMATS.items():
        rows = frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        columns[name] = [text(row, form) for row in rows]
    return pd.DataFrame(columns)
