"""The estimates, findings, warnings and chart of a joint fit."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxhiv.analyses.joint.parts import Alone
from jaxhiv.analyses.joint.tables import (
    JointFit,
    array_tables,
    curve_names,
    data_sets_table,
    first_member,
    infections_table,
)
from jaxhiv.errors import shortlist
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.inference.options import Intervals
from jaxhiv.inference.space import element_labels
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import with_limits
from jaxhiv.result import Estimate, Result

# Larger parameters are curves, which belong in tables.
_MOST_ELEMENTS = 8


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
    tables = {"data_sets": data_sets_table(fitted, alone)}
    estimates, findings, charts = _estimates(fitted, found), [], []
    if curve_names(fitted):
        tables["infections"] = infections_table(fitted, found, known)
        charts = [_chart(tables["infections"], level)]
    for part in curve_names(fitted):
        if (name := f"{part}.cumulative") in found.by_name:
            last = len(fitted.data[first_member(fitted, part)].counts) - 1
            total = estimates[name] = Estimate.of(found[name], last)
            people = with_limits(total.value, total.lower, total.upper, level, "people")
            findings.append(f"{part}: by the last count, {people} had been infected.")
    findings += _widening(tables.get("infections", pd.DataFrame()), level)
    if not fitted.model.links and len(fitted.model.parts) > 1:
        findings.append("These data sets share nothing, so each has the estimates it has alone.")
    warnings = result.warnings + found.warnings + _conflicts(tables["data_sets"], alone)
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
        tables=tables | array_tables(fitted, found),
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
    model = fitted.model
    estimates: dict[str, Estimate] = {}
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


def _widening(table: pd.DataFrame, level: float) -> list[str]:
    """Where taking the sources' estimates as known understates the uncertainty most."""
    if "separate" not in table:
        return []
    ratios = (table["upper"] - table["lower"]) / (table["separate_upper"] - table["separate_lower"])
    if not (ratios := ratios[np.isfinite(ratios)]).size or ratios.max() < 1.05:
        return []
    row = table.loc[ratios.idxmax()]
    together = with_limits(row["infections"], row["lower"], row["upper"], level)
    apart = with_limits(row["separate"], row["separate_lower"], row["separate_upper"], level)
    return [
        f"Intervals for infections are up to {ratios.max():.1f} times as wide as separate fits "
        f"would claim. For {row['data_set']} in {row['year']:g} the joint fit gives {together}, "
        f"against {apart}."
    ]


def _conflicts(table: pd.DataFrame, alone: dict[str, Alone]) -> list[str]:
    """The data sets whose own likelihood-ratio test rejects the joint estimates."""
    sizes = [parameter_count(own) for each in alone.values() for own in each.fits.values()]
    rejected = chdtrc(sizes, 2 * (table["alone"] - table["jointly"]).clip(lower=0)) < 0.01
    if not rejected.any():
        return []
    return [
        f"The data sets disagree: {shortlist(table['data_set'][rejected])} fit much worse jointly "
        "than alone. What they share may differ between their populations, and the joint "
        "intervals do not allow for that."
    ]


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
