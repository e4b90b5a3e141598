"""The estimates of a treated cohort, as tables and as a treatment file."""

from typing import Any

import pandas as pd
import tomli_w

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.treatment.regressions import Regression
from jaxhiv.errors import shortlist
from jaxhiv.io.backcalc.cohort import Cohort
from jaxhiv.io.backcalc.treatment_file import merged
from jaxhiv.report.charts import Against, Chart

_CHART_WORDS = {
    "times": ("Gumbel times under treatment", "", "Years"),
    "uptake": ("Uptake of treatment", "", "Chance of starting"),
}


def present(
    cohort: Cohort, regressions: list[Regression], base: dict[str, Any] | None, whole: Estimation
) -> Presentation:
    """With `base`, the content of a treatment file, a copy of that takes the estimates."""
    rows: dict[str, list[dict[str, Any]]] = {"times": [], "uptake": [], "fits": []}
    estimates: dict[str, Any] = {}
    warnings, content = [], base
    for one, own in zip(regressions, whole.groups.values(), strict=True):
        key = {"group": one.group or "all"}
        named = {name: own.estimate(*cell) for name, cell in one.cells.items()}
        rows[one.part] += [key | {"quantity": name} | e._asdict() for name, e in named.items()]
        measures = {"log_likelihood": float(own.fit.log_likelihood), "aic": own.aic}
        rows["fits"].append(key | {"part": one.part} | measures)
        estimates |= {} if one.group else named
        warnings += one.warnings
        if base and content:
            section = one.section(own)
            warnings += _leg_warnings(base, section, one.group) if one.part == "times" else []
            content = _updated(content, one.group, {one.part: section})
    tables = {name: pd.DataFrame(own) for name, own in rows.items() if own}
    panels = "group" if any(one.group for one in regressions) else None
    timed, asked = (cohort.people[rows].sum() for rows in (cohort.timed, cohort.asked))
    return Presentation(
        findings=[
            f"{timed:,.0f} times give the Gumbel distributions, in years, and {asked:,.0f} chances "
            "to start treatment give the uptake.",
            "With --out, treatment.toml holds these estimates, for backcalc --treatment."
            if base
            else "Give --base with a treatment file to have these estimates written into it.",
        ],
        estimates=estimates,
        tables=tables,
        featured={name: name.capitalize() for name in tables if panels or name == "fits"},
        charts=[_chart(name, panels) for name in _CHART_WORDS],
        files={"treatment.toml": tomli_w.dumps(content)} if content else {},
        warnings=warnings,
    )


def _updated(content: dict[str, Any], group: str, change: dict[str, Any]) -> dict[str, Any]:
    if group:
        return merged(content, {"groups": {group: change}})
    # A group's own values would hide estimates that are meant for everybody.
    others = {
        name: {key: value for key, value in own.items() if key not in change}
        for name, own in content.get("groups", {}).items()
    }
    return merged(content | ({"groups": others} if others else {}), change)


def _leg_warnings(base: dict[str, Any], times: dict[str, Any], group: str) -> list[str]:
    known, legs = set(base["times"]["intercepts"]), set(times["intercepts"])
    problems = {
        "There are no times of {}. Such a leg keeps the intercept of --base, beside the new scale "
        "and stage effects.": known - legs,
        "No pathway in --base has the leg {}. Check its spelling, or add a pathway.": legs - known,
    }
    start = f"{group}: " * bool(group)
    return [start + text.format(shortlist(sorted(odd))) for text, odd in problems.items() if odd]


def _chart(name: str, panels: str | None) -> Chart:
    points, caption = Against(name, "quantity").points("value"), "Whiskers are {level} intervals."
    words = _CHART_WORDS[name]
    return Chart(name, *words, [points], panels, caption=caption, percent=name == "uptake")
