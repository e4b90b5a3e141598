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
    "times": ("Gumbel times under treatment", "Years"),
    "uptake": ("Uptake of treatment", "Chance of starting"),
}


def present(
    cohort: Cohort, regressions: list[Regression], base: dict[str, Any] | None, overall: Estimation
) -> Presentation:
    """The estimates. If `base` holds a treatment file's content, a copy of it is given them too."""
    rows: dict[str, list[dict[str, Any]]] = {"times": [], "uptake": [], "fits": []}
    estimates: dict[str, Any] = {}
    warnings = []
    content = base
    for regression, estimation in zip(regressions, overall.groups.values(), strict=True):
        group, part = regression.group, regression.part
        key = {"group": group or "all"}
        named = {name: estimation.estimate(*cell) for name, cell in regression.cells.items()}
        for name, estimate in named.items():
            rows[part].append(key | {"quantity": name} | estimate._asdict())
        measures = {"log_likelihood": float(estimation.fit.log_likelihood), "aic": estimation.aic}
        rows["fits"].append(key | {"part": part} | measures)
        if not group:
            estimates |= named
        warnings += regression.warnings
        if base and content:
            section = regression.section(estimation)
            if part == "times":
                warnings += _leg_warnings(base, section, group)
            content = _updated(content, group, {part: section})

    tables = {name: pd.DataFrame(records) for name, records in rows.items() if records}
    panels = "group" if any(regression.group for regression in regressions) else None
    timed = cohort.people[cohort.timed].sum()
    asked = cohort.people[cohort.asked].sum()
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
    """The treatment file's content with the `change` made for one group, or else for everybody."""
    if group:
        return merged(content, {"groups": {group: change}})
    # A group's own values would hide estimates that are meant for everybody.
    others = {
        name: {key: value for key, value in overrides.items() if key not in change}
        for name, overrides in content.get("groups", {}).items()
    }
    return merged(content | ({"groups": others} if others else {}), change)


def _leg_warnings(base: dict[str, Any], times: dict[str, Any], group: str) -> list[str]:
    """A leg is one part of a pathway from treatment to AIDS, with a time of its own."""
    known, legs = set(base["times"]["intercepts"]), set(times["intercepts"])
    problems = {
        "There are no times of {}. Such a leg keeps the intercept of --base, beside the new scale "
        "and stage effects.": known - legs,
        "No pathway in --base has the leg {}. Check its spelling, or add a pathway.": legs - known,
    }
    prefix = f"{group}: " if group else ""
    return [
        prefix + text.format(shortlist(sorted(unmatched)))
        for text, unmatched in problems.items()
        if unmatched
    ]


def _chart(name: str, panels: str | None) -> Chart:
    points = Against(name, "quantity").points("value")
    caption = "Whiskers are {level} intervals."
    title, y_label = _CHART_WORDS[name]
    return Chart(
        name, title, "", y_label, [points], panels, caption=caption, percent=name == "uptake"
    )
