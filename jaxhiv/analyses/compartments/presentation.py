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
    model, years = loaded.model, {"year": loaded.model.years}

    def table(name: str, ticks: Ticks) -> pd.DataFrame:
        key = f"{name}.{{}}"
        return estimation.table(ticks, reported(model.structure), key, limits=estimation.has_limits)

    tables = {"totals": table("totals", years)}
    for one in model.structure.strata:
        tables[f"by_{one.name}"] = table(f"by_{one.name}", years | {one.name: one.labels})
    if model.scenarios:
        own = table("scenarios", {"scenario": model.scenarios} | years)
        baseline = tables["totals"].assign(scenario=BASELINE)[list(own)]
        tables["scenarios"] = pd.concat([baseline, own], ignore_index=True)
    charts = [_chart(model, name, estimation) for name in model.structure.shown]
    own_part = Presentation(tables=tables, charts=charts + _by_stratum(model))
    return _headlines(model, estimation) + own_part + flow_diagram(loaded.file)


def curves(estimation: Estimation) -> Presentation:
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
    first, last, words = model.years[0], model.years[-1], estimation.in_words
    estimates, flows, stocks = {}, [], []
    for name in model.structure.shown:
        if (key := f"total_{name}") in estimation:
            flows.append(f"{words(key)} {spoken(name)}")
        else:
            key, unit = f"final_{name}", "%" * _is_share(model, name, estimation)
            stocks.append(f"{spoken(name)} is {words(key, unit)}")
        estimates[key] = estimation.estimate(key)
    findings = [f"From {first} to {last} there are {_and(flows)}."] * bool(flows)
    findings += [f"At the end of {last}, {_and(stocks)}."] * bool(stocks)
    averted = [name for name in model.structure.shown if f"{name}_averted" in estimation]
    for place, scenario in enumerate(model.scenarios if averted else ()):
        changes = []
        for name in averted:
            estimate = estimation.estimate(f"{name}_averted", place)
            estimates[f"{name}_averted[{scenario}]"] = estimate
            value, se, lower, upper = estimate
            more = Estimate(-value, se, -upper, -lower)
            fewer = f"{words(estimate)} fewer" if value >= 0 else f"{words(more)} more"
            changes.append(f"{fewer} {spoken(name)}")
        findings.append(f"With {spoken(scenario)} there are {_and(changes)} by the end of {last}.")
    return Presentation(findings=findings, estimates=estimates)


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _chart(model: Compartments, name: str, estimation: Estimation) -> Chart:
    band = "The band is the {level} interval" + " of the baseline" * bool(model.scenarios)
    baseline = Against("totals").line(name, BASELINE * bool(model.scenarios))
    return Chart(
        name,
        titled(name),
        "Year",
        titled(name),
        # The baseline comes last, so that it covers the scenarios before they part from it.
        [Against("scenarios").line(name, by="scenario").bare(), baseline],
        caption=f"{band}." * estimation.has_limits,
        colours={own: place for place, own in enumerate([BASELINE, *model.scenarios])},
        percent=_is_share(model, name, estimation),
    )


def _by_stratum(model: Compartments) -> list[Chart]:
    """The first quantity that is shown, by each stratification that it has."""
    name = model.structure.shown[0]
    return [
        Chart(
            f"{name}_by_{one.name}",
            f"{titled(name)} by {spoken(one.name)}",
            "Year",
            titled(name),
            [Against(f"by_{one.name}").line(name, by=one.name)],
        )
        for one in model.structure.strata
    ]
