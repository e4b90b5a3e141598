"""A model file's parameters as arrays: constants, tables by year and smooth curves."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.compartments.schema import CompartmentSettings, Parameter, listed
from jaxhiv.io.compartments.sizes import MAX_KNOTS, MAX_TABLE_YEARS, check_count
from jaxhiv.io.tables import read_table
from jaxhiv.models.compartments import formulas
from jaxhiv.models.compartments.formulas import SIGNED, TIME, Node
from jaxhiv.models.compartments.names import Names
from jaxhiv.models.compartments.ranges import Range
from jaxhiv.models.compartments.structure import KnotCurve, Stratification
from jaxhiv.parameters import check_value

# The time within its year at which a table's value stands, by `interpolate`.
_OFFSETS = {None: 0.0, "start": 0.0, "middle": 0.5, "end": 1.0}


class ParameterValues(NamedTuple):
    """A parameter's values and range, the names of their axes, and how formulas see it."""

    value: np.ndarray
    value_range: Range
    axes: tuple[str, ...]
    leaf: Node
    curve: KnotCurve | None = None


def read_parameter(
    name: str, entry: Parameter, names: Names, settings: CompartmentSettings
) -> ParameterValues:
    """The parameter, with its strata in the model's order."""
    by, axes = listed(entry.by), names.axes(entry.by)
    places = [min(names.axes(stratification)) for stratification in by]
    strata = [names.strata[place] for place in places]
    value_range = Range(entry.range)
    uses = [SIGNED] if entry.range == "any" else []
    is_matrix = len(axes) < len(by)
    if is_matrix:
        if len(by) != 2 or entry.value is None or entry.smooth is not None:
            raise InputError("a matrix has one stratification twice in by, and a constant value.")
        matrix = by_strata(entry.value, strata)
        check_value("each value", matrix, value_range.constraint())  # type: ignore[arg-type]
        leaf = formulas.leaf("matrix", name, axes, uses)
        return ParameterValues(matrix, value_range, (by[0], f"partner_{by[0]}"), leaf)
    curve = None
    if entry.smooth is not None:
        value, curve = _smooth(entry, strata, settings)
    elif entry.value is None:
        value, curve = _by_year(name, entry, strata, settings.first_year)
    else:
        value = by_strata(entry.value, strata)
    try:
        check_value("each value", value, value_range.constraint())  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f'{error} Correct it, or give it range = "any".') from None
    order = np.argsort(places)
    axis_names = tuple(by[place] for place in order)
    if curve is None:
        leaf = formulas.leaf("parameter", name, axes, uses)
        return ParameterValues(value.transpose(order), value_range, axis_names, leaf)
    leaf = formulas.leaf("curve", name, axes, [TIME, *uses])
    by_knot = value.transpose(0, *(order + 1))
    return ParameterValues(by_knot, value_range, (f"{name}_year", *axis_names), leaf, curve)


def each_stratum(value: Any, stratification: Stratification) -> list[Any]:
    """One entry for each stratum, from a single one, a list or a table by label."""
    name, labels, _ = stratification
    if isinstance(value, Mapping):
        value = {str(label): entry for label, entry in value.items()}
        if unknown := [label for label in value if label not in (*labels, "default")]:
            raise InputError(f"there is no {name} '{unknown[0]}'. {suggestion(unknown[0], labels)}")
        missing = [label for label in labels if label not in value]
        if missing and "default" not in value:
            raise InputError(f"there is no value for {shortlist(missing)}. Add one, or a default.")
        return [value.get(label, value.get("default")) for label in labels]
    if not isinstance(value, list | tuple):
        return [value] * len(labels)
    if len(value) != len(labels):
        raise InputError(
            f"there are {len(value)} values for the {len(labels)} strata of {name}. Give one for "
            f"each of {shortlist(labels)}."
        )
    return list(value)


def by_strata(value: Any, strata: Sequence[Stratification]) -> np.ndarray:
    """Numbers that are nested in the order of `strata`, as an array."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if strata:
        rows = each_stratum(value, strata[0])
        return np.array([by_strata(row, strata[1:]) for row in rows])
    if isinstance(value, list | tuple | Mapping):
        raise InputError("there are several values where one belongs. Name their strata in by.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{value!r} is not a number. Give a formula as a parameter of its own.")
    return np.array(value, float)


def _smooth(
    entry: Parameter, strata: Sequence[Stratification], settings: CompartmentSettings
) -> tuple[np.ndarray, KnotCurve]:
    start = settings.first_year if entry.start is None else entry.start
    end = settings.last_year + 1 if entry.end is None else entry.end
    assert entry.smooth is not None and entry.change_sd is not None
    if not 0 < (end - start) / entry.smooth < MAX_KNOTS:
        raise InputError(
            f"a smooth curve needs start before end, and at most {MAX_KNOTS} knots. Correct "
            "start, end or smooth, the years between knots."
        )
    # The margin keeps rounding from adding an interval.
    intervals = math.ceil((end - start) / entry.smooth - 1e-9)
    knots = np.linspace(start, end, intervals + 1)
    rows = entry.knots or [entry.value] * len(knots)
    if len(rows) != len(knots):
        raise InputError(f"the curve has {len(knots)} knots, not {len(rows)}. Give one for each.")
    value = np.array([by_strata(row, strata) for row in rows])
    value_range = Range(entry.range)
    if entry.range != "any" and np.isin(value, value_range.ends()).any():
        raise InputError("a smooth curve cannot reach the end of its range. Start it inside.")
    return value, KnotCurve("spline", tuple(knots.tolist()), value_range, entry.change_sd)


def _by_year(
    name: str, entry: Parameter, strata: Sequence[Stratification], first_year: int
) -> tuple[np.ndarray, KnotCurve]:
    if entry.table is None:
        rows = _from_file(entry.column or name, entry, strata)
    else:
        _check_years("table", len(entry.table))
        rows = {year: by_strata(row, strata) for year, row in entry.table.items()}
    years = sorted(rows)
    if entry.interpolate is None:
        for year, following in itertools.pairwise(years):
            if following > year + 1:
                raise InputError(
                    f"the table has no value for {year + 1}. Add one, or give interpolate = "
                    '"start", "middle" or "end" to join the years by lines.'
                )
    knots = [year + _OFFSETS[entry.interpolate] for year in years]
    values = [rows[year] for year in years]
    if years[0] > first_year:
        if entry.before is None:
            raise InputError(
                f"the table begins in {years[0]}, and the model in {first_year}. Add the years "
                "between, or give before, the value until then."
            )
        knots.insert(0, knots[0] - 1)
        values.insert(0, by_strata(entry.before, strata))
    return np.array(values), KnotCurve("lines" if entry.interpolate else "steps", tuple(knots))


def _check_years(where: str, count: int) -> None:
    check_count(where, count, MAX_TABLE_YEARS, "Keep those that the model simulates.", "years")


def _from_file(
    column: str, entry: Parameter, strata: Sequence[Stratification]
) -> dict[int, np.ndarray]:
    """From rows of `year`, the strata and the value. An empty value is a year left out."""
    assert entry.file is not None
    table = read_table(entry.file)
    table.require("year", column, *(stratification.name for stratification in strata))
    years, values = table.numbers("year"), table.numbers(column, missing="allow")
    table.reject(years != np.rint(years), "year", "is not a whole year", "Give one row a year.")
    _check_years(str(entry.file), len(np.unique(years[~np.isnan(values)])))
    places_by_axis = []
    for name, known, _ in strata:
        labels = np.asarray(table.labels(name), str)
        hint = f"Use one of {shortlist(known)}."
        table.reject(~np.isin(labels, known), name, "is no stratum of the model", hint)
        places_by_axis.append([known.index(label) for label in labels])
    shape = [len(stratification.labels) for stratification in strata]
    rows: dict[int, np.ndarray] = {}
    for row in np.flatnonzero(~np.isnan(values)):
        cells = rows.setdefault(int(years[row]), np.full(shape, np.nan))
        place = tuple(places[row] for places in places_by_axis)
        if not np.isnan(cells[place]):
            is_repeat = np.arange(len(years)) == row
            table.reject(
                is_repeat, "year", "comes twice", "Keep one row, or name the strata in by."
            )
        cells[place] = values[row]
    if not rows:
        raise InputError(f"{entry.file} has no values of {column}. Add them.")
    for year, cells in rows.items():
        if np.isnan(cells).any():
            lacking = zip(strata, np.argwhere(np.isnan(cells))[0], strict=True)
            who = ", ".join(stratification.labels[index] for stratification, index in lacking)
            raise InputError(f"{entry.file} has no {column} for {who} in {year}. Add that row.")
    return rows
