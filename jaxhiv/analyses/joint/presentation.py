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


def curve_names(model: JointModel) -> dict[str, str]:
    """The derived name of the infections over time, for each part or sum that has them."""
    parts = model.parts | {total: model.parts[members[0]] for total, members in model.sums}
    return {n: f"{n}.{_CURVES[type(part)]}" for n, part in parts.items() if type(part) in _CURVES}


def headline_names(fitted: Fit[JointModel]) -> list[str]:
    """What gets profile intervals: single numbers, small parameters and the infections."""
    shapes = eqx.filter_eval_shape(lambda: fitted.model.derived(fitted.data))
    single = [name for name, array in shapes.items() if not array.shape]
    return [*_listed_parameters(fitted), *single, *curve_names(fitted.model).values()]


def present(joined: Estimation, alone: dict[str, Alone], known: Estimation | None) -> Presentation:
    """The joint fit. `known` has the intervals that separate fits would give."""
    model, level, method = joined.model, joined.options.level, joined.options.method
    tables = {"data_sets": _data_sets_table(joined.fit, alone)}
    estimates, findings, charts = _estimates(joined), [], []
    for part in curve_names(model):
        if (name := f"{part}.cumulative") in joined:
            last = len(joined.fit.data[_first_member(model, part)].counts) - 1
            estimates[name] = joined.estimate(name, last)
            people = joined.in_words(estimates[name], "people")
            findings.append(f"{part}: by the last count, {people} had been infected.")
    if curve_names(model):
        tables["infections"] = _infections_table(joined, known)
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
        tables=tables | array_tables(joined, partial(_place, joined)),
        featured={"data_sets": "Log-likelihood of each data set"},
        charts=charts,
        warnings=warnings,
    )


def _listed_parameters(fitted: Fit[JointModel]) -> list[str]:
    return [name for name in small_parameters(fitted) if not name.endswith(".components")]


def _estimates(joined: Estimation) -> dict[str, Estimate]:
    estimates = element_estimates(joined, _listed_parameters(joined.fit))
    # An incubation model repeats its duration's parameters under shorter names.
    repeats = {name.replace(".duration.", ".") for name in estimates} | set(estimates)
    repeats -= {f"{part}.median" for part in joined.model.parts}
    return estimates | joined.estimates(n for n in joined.single_numbers() if n not in repeats)


@jit
def _log_likelihoods(fitted: Fit[JointModel]) -> dict[str, jax.Array]:
    return {name: part.log_likelihood(own) for name, part, own in fitted.model.pairs(fitted.data)}


def _data_sets_table(fitted: Fit[JointModel], alone: dict[str, Alone]) -> pd.DataFrame:
    together = jax.device_get(_log_likelihoods(fitted))
    rows = [
        (part, each.result.model, float(own.log_likelihood), float(together[part]))
        for each in alone.values()
        for part, own in each.fits.items()
    ]
    return pd.DataFrame(rows, columns=["data_set", "model", "alone", "jointly"])


def _first_member(model: JointModel, owner: str) -> str:
    """The part itself, or the first of a sum of parts, which all have the same periods."""
    return dict(model.sums).get(owner, (owner,))[0]


def _place(joined: Estimation, name: str) -> tuple[str, str, Ticks]:
    """An array's part, its column and its axes, with the start of each period as its year."""
    owner = joined.model.owner(name)
    member = _first_member(joined.model, owner)
    part, data = joined.model.parts[member], joined.fit.data[member]
    labels = axis_ticks(joined.model, axes_of(joined.model, name), joined[name].value.shape)
    ticks: dict[str, Sequence] = {
        axis.removeprefix(f"{owner}."): own for axis, own in labels.items()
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


def _infections_table(joined: Estimation, known: Estimation | None) -> pd.DataFrame:
    parts = {
        part: {"year": _place(joined, name)[2]["year"]}
        | joined.columns(name, "infections")
        | ({} if known is None else interval_columns("separate", known[name]))
        for part, name in curve_names(joined.model).items()
    }
    return stacked(parts, "data_set")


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


def _chart(table: pd.DataFrame) -> Chart:
    years = Against("infections")
    return Chart(
        "infections",
        "Infections",
        "Year",
        "Infections in each period",
        [years.line("infections", "Joint fit"), years.points("separate", "Separate fits")],
        panels="data_set" if table["data_set"].nunique() > 1 else None,
        caption="Intervals are at {level}."
        + " Separate fits take what other data sets estimate as known." * ("separate" in table),
    )
