"""The tables, charts and sentences of a compartment model, simulated or calibrated."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import Estimation, Presentation, interval_columns
from jaxhiv.analyses.common.tables import grid, ticks_of
from jaxhiv.analyses.compartments.diagram import flow_diagram
from jaxhiv.inference.options import Interval
from jaxhiv.io.compartments.loading import Loaded
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.compartments.model import BASELINE
from jaxhiv.models.compartments.observing import is_ratio
from jaxhiv.models.compartments.outputs import reported
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import spoken, with_limits
from jaxhiv.result import Estimate

Quantities = Mapping[str, Interval]


def present(loaded: Loaded, quantities: Quantities, level: float) -> Presentation:
    """Headlines, each quantity by year and by each stratification, and the scenarios."""
    model = loaded.model
    years = {"year": model.years}
    tables = {"totals": _table(model, quantities, "totals", years)}
    for one in model.structure.strata:
        name = f"by_{one.name}"
        tables[name] = _table(model, quantities, name, years | {one.name: one.labels})
    if model.scenarios:
        own = _table(model, quantities, "scenarios", {"scenario": model.scenarios} | years)
        baseline = tables["totals"].assign(scenario=BASELINE)[list(own)]
        tables["scenarios"] = pd.concat([baseline, own], ignore_index=True)
    charts = [_chart(model, name, tables, level) for name in model.structure.shown]
    headlines = _headlines(model, quantities, level)
    own_part = Presentation(tables=tables, charts=charts + _by_stratum(model, tables))
    return headlines + own_part + flow_diagram(loaded.file)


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


def _table(model: Compartments, quantities: Quantities, table: str, ticks: Mapping) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for name in reported(model.structure):
        if (interval := quantities.get(f"{table}.{name}")) is not None:
            has_limits = not np.isnan(quantities["totals.everyone"].lower).all()
            columns |= (
                interval_columns(name, interval) if has_limits else {name: interval.value.ravel()}
            )
    return pd.concat([grid(dict(ticks)), pd.DataFrame(columns)], axis=1)


def _is_share(model: Compartments, name: str, values: np.ndarray) -> bool:
    return is_ratio(reported(model.structure)[name]) and bool(((values >= 0) & (values <= 1)).all())


def _headlines(model: Compartments, quantities: Quantities, level: float) -> Presentation:
    def words(estimate: Estimate, percent: bool = False) -> str:
        value, _, lower, upper = (part * (100 if percent else 1) for part in estimate)
        return with_limits(value, lower, upper, level, "%" * percent).replace(" %", "%")

    first, last = model.years[0], model.years[-1]
    estimates, flows, stocks = {}, [], []
    for name in model.structure.shown:
        if (key := f"total_{name}") in quantities:
            estimates[key] = Estimate.of(quantities[key])
            flows.append(f"{words(estimates[key])} {spoken(name)}")
        else:
            key = f"final_{name}"
            estimates[key] = Estimate.of(quantities[key])
            percent = _is_share(model, name, quantities[f"totals.{name}"].value)
            stocks.append(f"{spoken(name)} is {words(estimates[key], percent)}")
    findings = [f"From {first} to {last} there are {_and(flows)}."] * bool(flows)
    findings += [f"At the end of {last}, {_and(stocks)}."] * bool(stocks)
    averted = [name for name in model.structure.shown if f"{name}_averted" in quantities]
    for place, scenario in enumerate(model.scenarios if averted else ()):
        changes = []
        for name in averted:
            estimate = Estimate.of(quantities[f"{name}_averted"], place)
            estimates[f"{name}_averted[{scenario}]"] = estimate
            value, se, lower, upper = estimate
            more = Estimate(-value, se, -upper, -lower)
            fewer = f"{words(estimate)} fewer" if value >= 0 else f"{words(more)} more"
            changes.append(f"{fewer} {spoken(name)}")
        findings.append(f"With {spoken(scenario)} there are {_and(changes)} by the end of {last}.")
    return Presentation(findings=findings, estimates=estimates)


def _and(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _title(name: str) -> str:
    words = spoken(name)
    return words[:1].upper() + words[1:]


def _limits(table: pd.DataFrame, name: str) -> tuple[str | None, str | None]:
    return (f"{name}_lower", f"{name}_upper") if f"{name}_lower" in table else (None, None)


def _chart(model: Compartments, name: str, tables: dict[str, pd.DataFrame], level: float) -> Chart:
    totals = tables["totals"]
    lower, upper = _limits(totals, name)
    # The baseline comes last, so that it covers the scenarios before they part from it.
    layers = [Layer("line", "scenarios", "year", name, by="scenario")] * bool(model.scenarios)
    layers.append(Layer("line", "totals", "year", name, "", lower, upper))
    band = f"The band is the {100 * level:g}% interval" + " of the baseline" * bool(model.scenarios)
    return Chart(
        name,
        _title(name),
        "Year",
        _title(name),
        tuple(layers),
        caption=f"{band}." * bool(lower),
        colours={own: place for place, own in enumerate([BASELINE, *model.scenarios])},
        percent=_is_share(model, name, totals[name].to_numpy()),
    )


def _by_stratum(model: Compartments, tables: dict[str, pd.DataFrame]) -> list[Chart]:
    """The first quantity that is shown, by each stratification that it has."""
    name = model.structure.shown[0]
    return [
        Chart(
            f"{name}_by_{one.name}",
            f"{_title(name)} by {spoken(one.name)}",
            "Year",
            _title(name),
            (
                Layer(
                    "line", f"by_{one.name}", "year", name, "", *_limits(table, name), by=one.name
                ),
            ),
        )
        for one in model.structure.strata
        if name in (table := tables[f"by_{one.name}"])
    ]
