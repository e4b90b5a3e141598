"""Estimates and tables of any model, laid out by the axes that it declares."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.common.estimation import Estimation, Ticks, grid, interval_columns
from jaxhiv.models.labels import axes_of, axis_ticks, element_labels
from jaxhiv.result import Estimate

# Larger parameters are curves, which belong in tables.
_MOST_ELEMENTS = 8
_CURVE_STEPS = 40
_NAMED_AXES = ("group", "source", "state", "transient", "stage", "stage_pair")


def small_parameters(fitted: Any) -> list[str]:
    """The free parameters that are few enough numbers to list one by one."""
    shapes = zip(fitted.space.names, fitted.space.shapes, strict=True)
    return [name for name, shape in shapes if np.prod(shape) <= _MOST_ELEMENTS]


def element_estimates(estimation: Estimation, names: Iterable[str]) -> dict[str, Estimate]:
    """Every element of those of these quantities that there are, as in "rates[men]"."""
    model = estimation.model
    estimates = {}
    for name in names:
        if name not in estimation:
            continue
        shape = estimation[name].value.shape
        labels = element_labels(model, name, axes_of(model, name), shape, estimation.fit.data)
        for label, index in zip(labels, np.ndindex(shape), strict=True):
            estimates[label] = estimation.estimate(name, index)
    return estimates


def ticks_of(estimation: Estimation, name: str) -> Ticks:
    """The labels along each axis of a quantity, as numbers where all of them are."""
    model, shape = estimation.model, estimation[name].value.shape
    ticks = axis_ticks(model, axes_of(model, name), shape, estimation.fit.data)
    return {axis: as_numbers(axis, labels) for axis, labels in ticks.items()}


def as_numbers(axis: str, labels: Sequence[str]) -> tuple[Any, ...]:
    """Labels such as years as numbers. Those of groups and states stay names, even if "1"."""
    if axis.endswith(_NAMED_AXES):
        return tuple(labels)
    for kind in (int, float):
        try:
            return tuple(map(kind, labels))
        except ValueError:
            continue
    return tuple(labels)


def curve_times(longest: float, multiples: Sequence[float]) -> np.ndarray:
    """Even steps from 0 to a round time past `longest`: one of `multiples` of a power of 10."""
    spans = 10 ** np.floor(np.log10(longest)) * np.array(multiples)
    return np.arange(_CURVE_STEPS + 1) * spans[spans >= longest][0] / _CURVE_STEPS


def whole_if_possible(times: np.ndarray) -> np.ndarray:
    """Calendar times for a table, as whole years if all of them are."""
    return times if (times % 1).any() else times.astype(int)


def stacked(parts: Mapping[Any, Any], column: str) -> pd.DataFrame:
    """Tables, or their columns, one below the other, with each one's key in a first `column`."""
    frames = {key: pd.DataFrame(part) for key, part in parts.items()}
    return pd.concat(frames, names=[column]).reset_index(0).reset_index(drop=True)


def records(parts: Mapping[Any, Any], column: str) -> pd.DataFrame:
    """A row for each named tuple, such as an estimate or a test, with its key in `column`."""
    return pd.DataFrame({column: key} | part._asdict() for key, part in parts.items())


def array_tables(
    estimation: Estimation, place: Callable[[str], tuple[str, str, Ticks]] | None = None
) -> dict[str, pd.DataFrame]:
    """One table, such as "by_year_group", for the arrays that have the same axes.

    `place` gives an array's prefix for the table's name, its column, and its axes.
    """
    tables: dict[str, pd.DataFrame] = {}
    titles: dict[tuple, str] = {}
    for name, interval in estimation.intervals.by_name.items():
        if not interval.value.shape or not interval.value.size:
            continue
        prefix, column, ticks = place(name) if place else ("", name, ticks_of(estimation, name))
        key = (prefix, *ticks.items())
        if key not in titles:
            title = re.sub(r"[^\w-]", "_", f"{prefix}by_{'_'.join(ticks)}", flags=re.ASCII)
            # Axes of the same names may have other labels, and then need a table apart.
            titles[key] = f"{title}_{len(tables)}" if title in tables else title
            tables[titles[key]] = grid(ticks)
        column = f"{column}_value" if column in ticks else column
        tables[titles[key]] = tables[titles[key]].assign(**interval_columns(column, interval))
    return tables
