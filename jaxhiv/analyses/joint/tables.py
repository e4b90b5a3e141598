"""The tables of a joint fit, whatever its parts."""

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
from jaxhiv.inference.space import axis_ticks
from jaxhiv.models.backcalc import BackCalculation
from jaxhiv.models.cd4 import CD4Model
from jaxhiv.models.joint import JointModel
from jaxhiv.models.transmission import Transmission

JointFit = Fit[JointModel]

_CURVES = {BackCalculation: "infections", CD4Model: "infections", Transmission: "totals.infections"}


def curve_names(fitted: JointFit) -> dict[str, str]:
    """The derived name of the infections over time, for each part or sum that has them."""
    model = fitted.model
    parts = model.parts | {total: model.parts[members[0]] for total, members in model.sums}
    return {n: f"{n}.{_CURVES[type(part)]}" for n, part in parts.items() if type(part) in _CURVES}


@eqx.filter_jit
def _log_likelihoods(fitted: JointFit) -> dict[str, jax.Array]:
    return {name: part.log_likelihood(own) for name, part, own in fitted.model.pairs(fitted.data)}


def data_sets_table(fitted: JointFit, alone: dict[str, Alone]) -> pd.DataFrame:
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


def first_member(fitted: JointFit, owner: str) -> str:
    """The part itself, or the first of a sum of parts, which all have the same periods."""
    return dict(fitted.model.sums).get(owner, (owner,))[0]


def _axes(fitted: JointFit, name: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """The labels along each axis of an array, with the start of each period as its year."""
    model, owner = fitted.model, fitted.model.owner(name)
    declared = model.declarations()
    ticks = axis_ticks(
        model, declared[name].axes if name in declared else model.derived_axes(name), shape
    )
    axes: dict[str, Any] = {axis.removeprefix(f"{owner}."): each for axis, each in ticks.items()}
    part, data = model.parts[first_member(fitted, owner)], fitted.data[first_member(fitted, owner)]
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


def array_tables(fitted: JointFit, found: Intervals) -> dict[str, pd.DataFrame]:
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


def infections_table(fitted: JointFit, found: Intervals, known: Intervals | None) -> pd.DataFrame:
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
