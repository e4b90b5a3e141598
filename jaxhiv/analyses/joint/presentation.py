"""The estimates, tables, findings and chart of a joint fit, whatever its parts."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxhiv.analyses.common import Estimation, Presentation, interval_columns
from jaxhiv.analyses.common.tables import (
    Ticks,
    array_tables,
    as_numbers,
    element_estimates,
    small_parameters,
    stacked,
    whole_if_possible,
)
from jaxhiv.analyses.joint.parts import Alone
from jaxhiv.errors import shortlist
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.models.backcalc import BackCalculation
from jaxhiv.models.cd4 import CD4Model
from jaxhiv.models.joint import JointModel
from jaxhiv.models.labels import axes_of, axis_ticks
from jaxhiv.models.transmission import Transmission
from jaxhiv.programs import jit
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import with_limits
from jaxhiv.result import Estimate

_CURVES = {BackCalculation: "infections", CD4Model: "infections", Transmission: "totals.infections"}
# Intervals are said to be wider than those of separate fits from this ratio on.
_NOTABLE_WIDENING = 1.05
_CONFLICT_P_VALUE = 0.01


def curve_names(model: JointModel) -> dict[str, str]:
    """The derived name of the infections over time, for each part or sum that has them."""
    parts = model.parts | {total: model.parts[members[0]] for total, members in model.sums}
    return {
        name: f"{name}.{_CURVES[type(part)]}"
        for name, part in parts.items()
        if type(part) in _CURVES
    }


def headline_names(fitted: Fit[JointModel]) -> list[str]:
    """What gets profile intervals: single numbers, small parameters and the infections."""
    shapes = eqx.filter_eval_shape(lambda: fitted.model.derived(fitted.data))
    single = [name for name, array in shapes.items() if not array.shape]
    return [*_listed_parameters(fitted), *single, *curve_names(fitted.model).values()]


def present(
    joint: Estimation, alone: dict[str, Alone], separate_fits: Estimation | None
) -> Presentation:
    """The joint fit. `known` has the intervals that separate fits would give."""
    model = joint.model
    level, method = joint.options.level, joint.options.method
    tables = {"data_sets": _data_sets_table(joint.fit, alone)}
    estimates = _estimates(joint)
    findings = []
    charts = []
    for part in curve_names(model):
        name = f"{part}.cumulative"
        if name in joint:
            last = len(joint.fit.data[_first_member(model, part)].counts) - 1
            estimates[name] = joint.estimate(name, last)
            people = joint.in_words(estimates[name], "people")
            findings.append(f"{part}: by the last count, {people} had been infected.")
    if curve_names(model):
        tables["infections"] = _infections_table(joint, separate_fits)
        findings += _widening(tables["infections"], level)
        charts = [_chart(tables["infections"])]
    if not model.links and len(model.parts) > 1:
        findings.append("These data sets share nothing, so each has the estimates it has alone.")
    warnings = _conflicts(tables["data_sets"], alone)
    if method == "profile":
        warnings.append("Beyond the estimates and the infections, the tables have Wald intervals.")
    if method == "wald" and model.curved:
        warnings.append(
            "Wald intervals follow the curvature at the best fit, and miss how much higher recent "
            "infections in a transmission model could be. Read them as a lower bound on the width."
        )
    return Presentation(
        findings=findings,
        estimates=estimates,
        tables=tables | array_tables(joint, partial(_table_layout, joint)),
        featured={"data_sets": "Log-likelihood of each data set"},
        charts=charts,
        warnings=warnings,
    )


def _listed_parameters(fitted: Fit[JointModel]) -> list[str]:
    return [name for name in small_parameters(fitted) if not name.endswith(".components")]


def _estimates(joint: Estimation) -> dict[str, Estimate]:
    estimates = element_estimates(joint, _listed_parameters(joint.fit))
    # An incubation model repeats its duration's parameters under shorter names.
    repeats = {name.replace(".duration.", ".") for name in estimates} | set(estimates)
    repeats -= {f"{part}.median" for part in joint.model.parts}
    return estimates | joint.estimates(
        name for name in joint.single_numbers() if name not in repeats
    )


@jit
def _log_likelihoods(fitted: Fit[JointModel]) -> dict[str, jax.Array]:
    return {name: part.log_likelihood(data) for name, part, data in fitted.model.pairs(fitted.data)}


def _data_sets_table(fitted: Fit[JointModel], alone: dict[str, Alone]) -> pd.DataFrame:
    together = jax.device_get(_log_likelihoods(fitted))
    rows = [
        (part, separate.result.model, float(separate_fit.log_likelihood), float(together[part]))
        for separate in alone.values()
        for part, separate_fit in separate.fits.items()
    ]
    return pd.DataFrame(rows, columns=["data_set", "model", "alone", "jointly"])


def _first_member(model: JointModel, owner: str) -> str:
    """The part itself, or the first of a sum of parts, which all have the same periods."""
    return dict(model.sums).get(owner, (owner,))[0]


def _table_layout(joint: Estimation, name: str) -> tuple[str, str, Ticks]:
    """An array's part, its column and its axes, with the start of each period as its year."""
    owner = joint.model.owner(name)
    member = _first_member(joint.model, owner)
    part, data = joint.model.parts[member], joint.fit.data[member]
    model_ticks = axis_ticks(joint.model, axes_of(joint.model, name), joint[name].value.shape)
    ticks: dict[str, Sequence] = {
        axis.removeprefix(f"{owner}."): values for axis, values in model_ticks.items()
    }
    if "year" in ticks:
        ticks["year"] = as_numbers("year", ticks["year"])
    if "period" in ticks and hasattr(data, "edges"):
        ticks = {"year": tuple(whole_if_possible(np.asarray(data.edges)[:-1]).tolist())}
    elif "time" in ticks and hasattr(part, "times"):
        ticks["time"] = tuple(np.asarray(part.times).tolist())
    elif name == f"{owner}.cdf" and hasattr(part, "curve_times"):
        ticks = {"time": tuple(np.asarray(part.curve_times).tolist())}
    return f"{owner}_", name.split(".")[-1], ticks


def _infections_table(joint: Estimation, separate_fits: Estimation | None) -> pd.DataFrame:
    parts = {}
    for part, name in curve_names(joint.model).items():
        _, _, ticks = _table_layout(joint, name)
        columns = {"year": ticks["year"]} | joint.columns(name, "infections")
        if separate_fits is not None:
            columns |= interval_columns("separate", separate_fits[name])
        parts[part] = columns
    return stacked(parts, "data_set")


def _widening(table: pd.DataFrame, level: float) -> list[str]:
    """Where taking the sources' estimates as known understates the uncertainty most."""
    if "separate" not in table:
        return []
    ratios = (table["upper"] - table["lower"]) / (table["separate_upper"] - table["separate_lower"])
    ratios = ratios[np.isfinite(ratios)]
    if ratios.empty or ratios.max() < _NOTABLE_WIDENING:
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
    """Warn of data sets whose own likelihood-ratio test rejects the joint estimates.

    2 (log L alone - log L jointly) is referred to chi-square, with as many degrees of freedom as
    the data set has parameters when fitted alone.
    """
    freedom = [
        parameter_count(fitted) for separate in alone.values() for fitted in separate.fits.values()
    ]
    statistics = 2 * (table["alone"] - table["jointly"]).clip(lower=0)
    rejected = chdtrc(freedom, statistics) < _CONFLICT_P_VALUE
    if not rejected.any():
        return []
    return [
        f"The data sets disagree: {shortlist(table['data_set'][rejected])} fit much worse jointly "
        "than alone. What they share may differ between their populations, and the joint "
        "intervals do not allow for that."
    ]


def _chart(table: pd.DataFrame) -> Chart:
    years = Against("infections")
    caption = "Intervals are at {level}."
    if "separate" in table:
        caption += " Separate fits take what other data sets estimate as known."
    return Chart(
        "infections",
        "Infections",
        "Year",
        "Infections in each period",
        [years.line("infections", "Joint fit"), years.points("separate", "Separate fits")],
        panels="data_set" if table["data_set"].nunique() > 1 else None,
        caption=caption,
    )
