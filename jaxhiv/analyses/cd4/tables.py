"""The result's tables."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.estimating import Estimated
from jaxhiv.analyses.cd4.knots import plausible
from jaxhiv.inference.options import Interval
from jaxhiv.inference.space import element_labels
from jaxhiv.io.cd4.groups import Group
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.models.cd4 import SERIES

# Few of those infected this recently have been diagnosed yet.
RECENT_YEARS = 3
HEADLINE = ("infections", "undiagnosed", "living", "share_diagnosed", "time_to_diagnosis")
_NEED_DEATHS = ("living", "diagnosed", "share_diagnosed")
CD4_LABELS = ("CD4 500+", "CD4 350-499", "CD4 200-349", "CD4 <200")
SERIES_LABELS = (*CD4_LABELS, "AIDS at diagnosis", "AIDS cases", "All diagnoses")
_UNDIAGNOSED_LABELS = ("Primary infection", *CD4_LABELS, "AIDS")


def make_tables(
    plan: Plan, groups: list[Estimated], totals: Mapping[str, Interval], has_deaths: bool
) -> dict[str, pd.DataFrame]:
    """Tables by group and, where there are several groups, tables of their totals."""
    shown = [each for each in groups if each.group.shown]
    by_group = [_group_tables(plan, each, has_deaths) for each in shown]
    tables = {
        name: _stacked(
            (each.group.name, own[name]) for each, own in zip(shown, by_group, strict=True)
        )
        for name in by_group[0]
    }
    if len(groups) > 1:
        tables["totals"] = _years(plan, totals, has_deaths)
        tables["total_undiagnosed"] = _undiagnosed(plan, totals)
        parts = [each.group for each in groups if each.group.in_total]
        tables["total_diagnoses"] = _diagnoses(plan, totals, parts)
    if not plan.settings.full_data:
        # The weights that were set to 0 would give these years intervals of almost no width.
        for table in tables.values():
            if "year" in table:
                limits = [name for name in table if name.endswith(("lower", "upper"))]
                table.loc[table["year"] < plan.data_begin, limits] = np.nan
    recent = tables.get("totals", tables["years"]).tail(min(10, len(plan.years)))
    tables["recent"] = _summary(recent, "year")
    if len(groups) > 1:
        tables["latest"] = _summary(tables["years"].query(f"year == {plan.years[-1]}"), "group")
    return tables


def _stacked(frames: Iterable[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    parts = [frame.assign(group=name) for name, frame in frames]
    whole = pd.concat(parts, ignore_index=True)
    return whole[list(dict.fromkeys([*(["year"] if "year" in whole else []), "group", *whole]))]


def _group_tables(plan: Plan, each: Estimated, has_deaths: bool) -> dict[str, pd.DataFrame]:
    found = each.found.by_name
    return {
        "years": _years(plan, found, has_deaths),
        "diagnoses": _diagnoses(plan, found, [each.group]),
        "undiagnosed": _undiagnosed(plan, found),
        "diagnosis_rates": _long(plan, "stage", CD4_LABELS, "rate", found["diagnosis_rates"]),
        "parameters": _parameters(each),
        "knots": _knots(each),
    }


def _years(plan: Plan, found: Mapping[str, Interval], has_deaths: bool) -> pd.DataFrame:
    quantities = {name: found[name] for name in (*HEADLINE, "diagnosed")}
    if "time_to_diagnosis_quartiles" in found:
        for place, name in enumerate(("p25", "p50", "p75")):
            parts = (part[:, place] for part in found["time_to_diagnosis_quartiles"])
            quantities[f"time_to_diagnosis_{name}"] = Interval(*parts)
        quantities["time_to_diagnosis_if_diagnosed"] = found["time_to_diagnosis_if_diagnosed"]
    columns = {"year": plan.years}
    for name, interval in quantities.items():
        known = 1.0 if has_deaths or name not in _NEED_DEATHS else np.nan
        columns[name] = known * interval.value
        columns |= {
            f"{name}_lower": known * interval.lower,
            f"{name}_upper": known * interval.upper,
        }
    weak = (plan.years < plan.data_begin) | (plan.years > plan.years[-1] - RECENT_YEARS)
    return pd.DataFrame(columns | {"weakly_informed": weak})


def _diagnoses(plan: Plan, found: Mapping[str, Interval], groups: list[Group]) -> pd.DataFrame:
    observed = np.sum([[group.counts[key] for key in SERIES] for group in groups], axis=0)
    fitted = np.any([[group.fitted[key] for key in SERIES] for group in groups], axis=0)
    frame = _long(plan, "series", SERIES_LABELS, "expected", found["expected"])
    frame.insert(2, "observed", observed.T.ravel())
    frame["left_out"] = ~fitted.T.ravel()
    # The model knows no treatment, so its AIDS cases mean nothing outside the fitted years.
    untrue = (frame["series"] == "AIDS cases") & frame["left_out"]
    # In a year without CD4 counts the model is silent about them, and does not expect 0.
    untrue |= frame["series"].isin(CD4_LABELS) & frame["left_out"] & (frame["expected"] == 0)
    frame.loc[untrue, ["expected", "lower", "upper"]] = np.nan
    return frame


def _undiagnosed(plan: Plan, found: Mapping[str, Interval]) -> pd.DataFrame:
    return _long(plan, "stage", _UNDIAGNOSED_LABELS, "undiagnosed", found["undiagnosed_by_stage"])


def _long(
    plan: Plan, axis: str, labels: Sequence[str], name: str, interval: Interval
) -> pd.DataFrame:
    keys = {"year": np.repeat(plan.years, len(labels)), axis: list(labels) * len(plan.years)}
    values = {name: interval.value, "lower": interval.lower, "upper": interval.upper}
    return pd.DataFrame(keys | {column: part.ravel() for column, part in values.items()})


def _parameters(each: Estimated) -> pd.DataFrame:
    fitted, rows = each.chosen.fit, []
    model = fitted.model
    found = {name: each.found[name] for name in fitted.space.names}
    if model.errors == "two-step":
        found["overdispersion"] = Interval.bare(np.asarray(model.overdispersion))
    padding = ~np.asarray(model.basis).any(axis=(1, 2))
    for name, interval in found.items():
        labels = element_labels(model, name, model.declarations()[name].axes, interval.value.shape)
        count = len(labels) - (padding.sum() if name == "incidence_weights" else 0)
        rows += list(zip(labels, *interval, strict=True))[:count]
    return pd.DataFrame(rows, columns=["parameter", *Interval._fields])


def _knots(each: Estimated) -> pd.DataFrame:
    mixed, weights = plausible(each.chosen, each.candidates)
    shares = {candidate.knots: weight for candidate, weight in zip(mixed, weights, strict=True)}
    return pd.DataFrame(
        {
            "knots": candidate.knots,
            "zero_weights": candidate.zero_weights,
            "parameters": candidate.parameters,
            "log_likelihood": candidate.log_likelihood,
            "aic": candidate.aic,
            "converged": candidate.fit.reason is None,
            "chosen": candidate is each.chosen,
            "weight": shares.get(candidate.knots, 0.0),
        }
        for candidate in each.candidates
    )


def _summary(frame: pd.DataFrame, key: str) -> pd.DataFrame:
    """The headline columns as text with their limits, narrow enough to print."""

    def text(name: str, form: str) -> list[str | None]:
        rows = frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        cells = [
            [f"{x:{form}}" if x < np.inf else "unbounded" for x in row[~np.isnan(row)]]
            for row in rows
        ]
        return [
            "{} ({} to {})".format(*row) if len(row) == 3 else "".join(row[:1]) or None
            for row in cells
        ]

    columns = {name: text(name, ",.0f") for name in ("infections", "undiagnosed", "living")}
    return pd.DataFrame(
        {key: list(frame[key]), **columns, "share_diagnosed": text("share_diagnosed", ".1%")}
    )
