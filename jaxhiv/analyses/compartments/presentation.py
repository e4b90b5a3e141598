"""The tables, charts and sentences of a compartment model, simulated or calibrated."""

import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.estimation import Ticks
from jaxhiv.analyses.common.tables import grid, ticks_of
from jaxhiv.analyses.compartments.diagram import flow_diagram
from jaxhiv.io.compartments.loading import Loaded
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.compartments.model import BASELINE
from jaxhiv.models.compartments.observing import is_ratio
from jaxhiv.models.compartments.outputs import reported
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import spoken, titled
from jaxhiv.result import Estimate


def present(loaded: Loaded, estimation: Estimation) -> Presentation:
    """Headlines, each quantity by year and by each stratification, and the scenarios."""
    model = loaded.model
    years = {"year": model.years}

    def table(name: str, ticks: Ticks) -> pd.DataFrame:
        key = f"{name}.{{}}"
        return estimation.table(ticks, reported(model.structure), key, limits=estimation.has_limits)

    tables = {"totals": table("totals", years)}
    for name, labels, _ in model.structure.strata:
        tables[f"by_{name}"] = table(f"by_{name}", years | {name: labels})
    if model.scenarios:
        scenarios = table("scenarios", {"scenario": model.scenarios} | years)
        baseline = tables["totals"].assign(scenario=BASELINE)[list(scenarios)]
        tables["scenarios"] = pd.concat([baseline, scenarios], ignore_index=True)
    charts = [_chart(model, name, estimation) for name in model.structure.shown]
    return (
        _headlines(model, estimation)
        + _scenario_findings(model, estimation)
        + Presentation(tables=tables, charts=charts + _by_stratum(model))
        + flow_diagram(loaded.file)
    )


def parameter_table(estimation: Estimation) -> Presentation:
    """The table `parameters`: every fitted number."""
    frames = []
    for name in estimation.fit.space.names:
        labels = grid(ticks_of(estimation, name)).astype(str).agg(", ".join, axis=1)
        at = list(labels) if estimation[name].value.shape else [""]
        frames.append(
            pd.DataFrame({"parameter": name, "at": at} | estimation.columns(name, "value"))
        )
    return Presentation(tables={"parameters": pd.concat(frames, ignore_index=True)})


def _is_share(model: Compartments, name: str, estimation: Estimation) -> bool:
    values = estimation[f"totals.{name}"].value
    return is_ratio(reported(model.structure)[name]) and bool(((values >= 0) & (values <= 1)).all())


def _headlines(model: Compartments, estimation: Estimation) -> Presentation:
    """The total of each flow that is shown, and the last value of every other quantity."""
    first, last = model.years[0], model.years[-1]
    estimates, flows, stocks = {}, [], []
    for name in model.structure.shown:
        if f"total_{name}" in estimation:
            key = f"total_{name}"
            flows.append(f"{estimation.in_words(key)} {spoken(name)}")
        else:
            key = f"final_{name}"
            unit = "%" if _is_share(model, name, estimation) else ""
            stocks.append(f"{spoken(name)} is {estimation.in_words(key, unit)}")
        estimates[key] = estimation.estimate(key)
    findings = []
    if flows:
        findings.append(f"From {first} to {last} there are {_joined(flows)}.")
    if stocks:
        findings.append(f"At the end of {last}, {_joined(stocks)}.")
    return Presentation(findings=findings, estimates=estimates)


def _scenario_findings(model: Compartments, estimation: Estimation) -> Presentation:
    """What each scenario averts of the flows that are shown."""
    flows = [name for name in model.structure.shown if f"{name}_averted" in estimation]
    if not flows:
        return Presentation()
    estimates, findings = {}, []
    for place, scenario in enumerate(model.scenarios):
        changes = []
        for name in flows:
            averted = estimation.estimate(f"{name}_averted", place)
            estimates[f"{name}_averted[{scenario}]"] = averted
            value, se, lower, upper = averted
            if value >= 0:
                changes.append(f"{estimation.in_words(averted)} fewer {spoken(name)}")
            else:
                added = Estimate(-value, se, -upper, -lower)
                changes.append(f"{estimation.in_words(added)} more {spoken(name)}")
        findings.append(
            f"With {spoken(scenario)} there are {_joined(changes)} by the end of {model.years[-1]}."
        )
    return Presentation(findings=findings, estimates=estimates)


def _joined(parts: list[str]) -> str:
    """As in "a, b and c"."""
    *earlier, last = parts
    return f"{', '.join(earlier)} and {last}" if earlier else last


def _chart(model: Compartments, name: str, estimation: Estimation) -> Chart:
    caption = ""
    if estimation.has_limits:
        of_what = " of the baseline" if model.scenarios else ""
        caption = f"The band is the {{level}} interval{of_what}."
    baseline = Against("totals").line(name, BASELINE if model.scenarios else "")
    return Chart(
        name,
        titled(name),
        "Year",
        titled(name),
        # The baseline comes last, so that it covers the scenarios before they part from it.
        [Against("scenarios").line(name, by="scenario").bare(), baseline],
        caption=caption,
        colours={scenario: place for place, scenario in enumerate([BASELINE, *model.scenarios])},
        percent=_is_share(model, name, estimation),
    )


def _by_stratum(model: Compartments) -> list[Chart]:
    """The first quantity that is shown, by each stratification that it has."""
    name = model.structure.shown[0]
    return [
        Chart(
            f"{name}_by_{stratification}",
            f"{titled(name)} by {spoken(stratification)}",
            "Year",
            titled(name),
            [Against(f"by_{stratification}").line(name, by=stratification)],
        )
        for stratification, _, _ in model.structure.strata
    ]
