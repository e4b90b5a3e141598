"""The tables, findings and charts of a joint fit, whatever its parts."""

import dataclasses
import itertools
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxhiv.analyses.joint.parts import Alone
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals
from jaxhiv.inference.space import axis_ticks, element_labels
from jaxhiv.models.backcalc import BackCalculation
from jaxhiv.models.cd4 import CD4Model
from jaxhiv.models.joint import JointModel
from jaxhiv.models.transmission import Transmission
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import with_limits
from jaxhiv.result import Estimate, Result

JointFit = Fit[JointModel]

# Larger parameters are curves, which belong in tables.
_MOST_ELEMENTS = 8
_CURVES = {BackCalculation: "infections", CD4Model: "infections", Transmission: "totals.infections"}


def curve_names(fitted: JointFit) -> dict[str, str]:
    """The derived name of the infections over time, for each part or sum that has them."""
    model = fitted.model
    parts = model.parts | {total: model.parts[members[0]] for total, members in model.sums}
    return {n: f"{n}.{_CURVES[type(part)]}" for n, part in parts.items() if type(part) in _CURVES}


def headline_names(fitted: JointFit) -> list[str]:
    """What gets profile intervals: single numbers, small parameters and the infections."""
    shapes = eqx.filter_eval_shape(lambda: fitted.model.derived(fitted.data))
    single = [name for name, found in shapes.items() if not found.shape]
    return [*_small_parameters(fitted), *single, *curve_names(fitted).values()]


def filled(
    result: Result,
    fitted: JointFit,
    alone: dict[str, Alone],
    found: Intervals,
    known: Intervals | None,
) -> Result:
    """The result with its numbers. `known` has the intervals that separate fits would give."""
    level, method = result.settings["level"], result.settings["uncertainty"]
    tables = {"data_sets": _data_sets(fitted, alone)}
    estimates, findings, charts = _estimates(fitted, found), [], []
    if curve_names(fitted):
        tables["infections"] = _infections(fitted, found, known)
        charts = [_chart(tables["infections"], level)]
    for part in curve_names(fitted):
        if f"{part}.cumulative" in found.by_name:
            estimates[f"{part}.cumulative"], finding = _cumulative(
                fitted, part, found, known, level
            )
            findings.append(finding)
    if not fitted.model.links and len(fitted.model.parts) > 1:
        findings.append("These data sets share nothing, so each has the estimates it has alone.")
    warnings = result.warnings + found.warnings
    if method == "profile":
        warnings.append("Beyond the estimates and the infections, the tables have Wald intervals.")
    if method == "wald" and fitted.model.curved:
        warnings.append(
            "Wald intervals follow the curvature at the best fit, and miss how much higher recent "
            "infections in a transmission model could be. Read them as a lower bound on the width."
        )
    return dataclasses.replace(
        result,
        log_likelihood=None if fitted.reason else float(fitted.log_likelihood),
        findings=findings,
        estimates=estimates,
        tables=tables | _arrays(fitted, found),
        featured={"data_sets": "Log-likelihood of each data set"},
        charts=charts,
        warnings=warnings,
        fit=fitted,
    )


def _small_parameters(fitted: JointFit) -> list[str]:
    shapes = zip(fitted.space.names, fitted.space.shapes, strict=True)
    return [
        name
        for name, shape in shapes
        if np.prod(shape) <= _MOST_ELEMENTS and not name.endswith(".components")
    ]


def _estimates(fitted: JointFit, found: Intervals) -> dict[str, Estimate]:
    model, estimates = fitted.model, {}
    for name in _small_parameters(fitted):
        shape = found[name].value.shape
        labels = element_labels(model, name, model.declarations()[name].axes, shape)
        estimates |= {
            label: Estimate.of(found[name], index)
            for label, index in zip(labels, np.ndindex(shape), strict=True)
        }
    # An incubation model repeats its duration's parameters under shorter names.
    repeats = {name.replace(".duration.", ".") for name in estimates} | set(estimates)
    repeats -= {f"{part}.median" for part in model.parts}
    return estimates | {
        name: Estimate.of(interval)
        for name, interval in found.by_name.items()
        if not interval.value.shape and name not in repeats
    }


@eqx.filter_jit
def _log_likelihoods(fitted: JointFit) -> dict[str, jax.Array]:
    return {name: part.log_likelihood(own) for name, part, own in fitted.model.pairs(fitted.data)}


def _data_sets(fitted: JointFit, alone: dict[str, Alone]) -> pd.DataFrame:
    """A data set that fits much worse jointly than alone disagrees with the others."""
    together = jax.device_get(_log_likelihoods(fitted))
    return pd.DataFrame(
        {
            "data_set": part,
            "model": each.result.model,
            "alone": float(own.log_likelihood),
            "jointly": float(together[part]),
        }
        for each in alone.values()
        for part, own in each.fits.items()
    )


def _member(fitted: JointFit, owner: str) -> str:
    return dict(fitted.model.sums).get(owner, (owner,))[0]


def _axes(fitted: JointFit, name: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """The labels along each axis of an array, with the start of each period as its year."""
    model, owner = fitted.model, fitted.model.owner(name)
    declared = model.declarations()
    ticks = axis_ticks(
        model, declared[name].axes if name in declared else model.derived_axes(name), shape
    )
    axes: dict[str, Any] = {axis.removeprefix(f"{owner}."): each for axis, each in ticks.items()}
    part, data = model.parts[_member(fitted, owner)], fitted.data[_member(fitted, owner)]
    if "period" in axes:
        starts = np.asarray(data.edges)[:-1]
        return {"year": tuple((starts if (starts % 1).any() else starts.astype(int)).tolist())}
    if "year" in axes:
        axes["year"] = tuple(map(int, axes["year"]))
    if "time" in axes:
        axes["time"] = tuple(np.asarray(part.times).tolist())  # type: ignore[attr-defined]
    if name == f"{owner}.cdf":
        return {"time": tuple(np.asarray(part.curve_times).tolist())}  # type: ignore[attr-defined]
    return axes


def _arrays(fitted: JointFit, found: Intervals) -> dict[str, pd.DataFrame]:
    """One table for the arrays of a part that have the same axes."""
    tables: dict[str, pd.DataFrame] = {}
    titles: dict[tuple, str] = {}
    for name, interval in found.by_name.items():
        if not interval.value.shape or not interval.value.size:
            continue
        owner, axes = fitted.model.owner(name), _axes(fitted, name, interval.value.shape)
        column, key = name.removeprefix(f"{owner}.").split(".")[-1], (owner, *axes.items())
        if key not in titles:
            title = re.sub(r"[^\w-]", "_", f"{owner}_by_{'_'.join(axes)}", flags=re.ASCII)
            titles[key] = f"{title}_{len(tables)}" if title in tables else title
            tables[titles[key]] = pd.DataFrame(
                itertools.product(*axes.values()), columns=list(axes)
            )
        columns = (column, f"{column}_lower", f"{column}_upper")
        for header, values in zip(columns, (interval.value, *interval[2:]), strict=True):
            tables[titles[key]][header] = values.ravel()
    return tables


def _infections(fitted: JointFit, found: Intervals, known: Intervals | None) -> pd.DataFrame:
    frames = []
    for part, name in curve_names(fitted).items():
        value, _, lower, upper = found[name]
        columns = {"data_set": part, "year": _axes(fitted, name, value.shape)["year"]}
        columns |= {"infections": value, "lower": lower, "upper": upper}
        if known is not None:
            value, _, lower, upper = known[name]
            columns |= {"separate": value, "separate_lower": lower, "separate_upper": upper}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _cumulative(
    fitted: JointFit, part: str, found: Intervals, known: Intervals | None, level: float
) -> tuple[Estimate, str]:
    last = len(fitted.data[_member(fitted, part)].counts) - 1
    total = Estimate.of(found[f"{part}.cumulative"], last)
    finding = (
        f"{part}: by the last count, {with_limits(total.value, total.lower, total.upper, level)} "
        "people had been infected."
    )
    if known is not None:
        value, _, lower, upper = Estimate.of(known[f"{part}.cumulative"], last)
        finding += (
            " Taking the other data sets' estimates as known would give "
            f"{with_limits(value, lower, upper, level)}."
        )
    return total, finding


def _chart(table: pd.DataFrame, level: float) -> Chart:
    layers = [Layer("line", "infections", "year", "infections", "Joint fit", "lower", "upper")]
    if "separate" in table:
        label, limits = "Separate fits", ("separate_lower", "separate_upper")
        layers.append(Layer("points", "infections", "year", "separate", label, *limits))
    return Chart(
        "infections",
        "Infections",
        "Year",
        "Infections in each period",
        tuple(layers),
        panels="data_set" if table["data_set"].nunique() > 1 else None,
        caption=f"Intervals are at {100 * level:g}%."
        + " Separate fits take what other data sets estimate as known." * ("separate" in table),
    )
