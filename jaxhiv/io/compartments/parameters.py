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

_OFFSETS = {None: 0.0, "start": 0.0, "middle": 0.5, "end": 1.0}


class Given(NamedTuple):
    """A parameter's values and range, the names of their axes, and how formulas see it."""

    value: np.ndarray
    limits: Range
    axes: tuple[str, ...]
    leaf: Node
    curve: KnotCurve | None = None


def read_parameter(
    name: str, given: Parameter, names: Names, settings: CompartmentSettings
) -> Given:
    """The parameter, with its strata in the model's own order."""
    by, axes = listed(given.by), names.axes(given.by)
    strata = [names.strata[min(names.axes(one))] for one in by]
    limits, uses = Range(given.range), [SIGNED] * (given.range == "any")
    if len(axes) < len(by):
        if len(by) != 2 or given.value is None or given.smooth is not None:
            raise InputError("a matrix has one stratification twice in by, and a constant value.")
        matrix, leaf = by_strata(given.value, strata), formulas.leaf("matrix", name, axes, uses)
        check_value("each value", matrix, limits.constraint())  # type: ignore[arg-type]
        return Given(matrix, limits, (by[0], f"partner_{by[0]}"), leaf)
    curve = None
    if given.smooth is not None:
        value, curve = _smooth(given, strata, settings)
    elif given.value is None:
        value, curve = _by_year(name, given, strata, settings.first_year)
    else:
        value = by_strata(given.value, strata)
    try:
        check_value("each value", value, limits.constraint())  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f'{error} Correct it, or give it range = "any".') from None
    order = np.argsort([names.strata.index(one) for one in strata])
    labels = tuple(by[place] for place in order)
    if curve is None:
        return Given(
            value.transpose(order), limits, labels, formulas.leaf("parameter", name, axes, uses)
        )
    leaf = formulas.leaf("curve", name, axes, [TIME, *uses])
    return Given(value.transpose(0, *order + 1), limits, (f"{name}_year", *labels), leaf, curve)


def each_stratum(value: Any, stratification: Stratification) -> list[Any]:
    """One entry for each stratum, from a single one, a list or a table by label."""
    name, labels, _ = stratification
    if isinstance(value, Mapping):
        value = {str(label): entry for label, entry in value.items()}
        if unknown := [label for label in value if label not in (*labels, "default")]:
            raise InputError(f"there is no {name} '{unknown[0]}'. {suggestion(unknown[0], labels)}")
        if "default" not in value and (missing := [one for one in labels if one not in value]):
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
        return np.array([by_strata(one, strata[1:]) for one in each_stratum(value, strata[0])])
    if isinstance(value, list | tuple | Mapping):
        raise InputError("there are several values where one belongs. Name their strata in by.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{value!r} is not a number. Give a formula as a parameter of its own.")
    return np.array(value, float)


def _smooth(
    given: Parameter, strata: Sequence[Stratification], settings: CompartmentSettings
) -> tuple[np.ndarray, KnotCurve]:
    start = settings.first_year if given.start is None else given.start
    end = settings.last_year + 1 if given.end is None else given.end
    assert given.smooth is not None and given.change_sd is not None
    if not 0 < (end - start) / given.smooth < MAX_KNOTS:
        raise InputError(
            f"a smooth curve needs start before end, and at most {MAX_KNOTS} knots. Correct "
            "start, end or smooth, the years between knots."
        )
    knots = np.linspace(start, end, math.ceil((end - start) / given.smooth - 1e-9) + 1)
    rows = given.knots or [given.value] * len(knots)
    if len(rows) != len(knots):
        raise InputError(f"the curve has {len(knots)} knots, not {len(rows)}. Give one for each.")
    value, limits = np.array([by_strata(row, strata) for row in rows]), Range(given.range)
    if given.range != "any" and ((value == 0) | ((value == 1) & (given.range == "share"))).any():
        raise InputError("a smooth curve cannot reach the end of its range. Start it inside.")
    return value, KnotCurve("spline", tuple(knots.tolist()), limits, given.change_sd)


def _by_year(
    name: str, given: Parameter, strata: Sequence[Stratification], first_year: int
) -> tuple[np.ndarray, KnotCurve]:
    if given.table is None:
        rows = _from_file(given.column or name, given, strata)
    else:
        _check_years("table", len(given.table))
        rows = {year: by_strata(row, strata) for year, row in given.table.items()}
    years = sorted(rows)
    if given.interpolate is None:
        for year, following in itertools.pairwise(years):
            if following > year + 1:
                raise InputError(
                    f"the table has no value for {year + 1}. Add one, or give interpolate = "
                    '"start", "middle" or "end" to join the years by lines.'
                )
    knots = [year + _OFFSETS[given.interpolate] for year in years]
    values = [rows[year] for year in years]
    if years[0] > first_year:
        if given.before is None:
            raise InputError(
                f"the table begins in {years[0]}, and the model in {first_year}. Add the years "
                "between, or give before, the value until then."
            )
        knots, values = [knots[0] - 1, *knots], [by_strata(given.before, strata), *values]
    return np.array(values), KnotCurve("lines" if given.interpolate else "steps", tuple(knots))


def _check_years(where: str, count: int) -> None:
    check_count(where, count, MAX_TABLE_YEARS, "Keep those that the model simulates.", "years")


def _from_file(
    column: str, given: Parameter, strata: Sequence[Stratification]
) -> dict[int, np.ndarray]:
    """From rows of `year`, the strata and the value. An empty value is a year left out."""
    assert given.file is not None
    table = read_table(given.file)
    table.require("year", column, *(one.name for one in strata))
    years, values = table.numbers("year"), table.numbers(column, missing="allow")
    table.reject(years != np.rint(years), "year", "is not a whole year", "Give one row a year.")
    _check_years(str(given.file), len(np.unique(years[~np.isnan(values)])))
    places = []
    for one in strata:
        labels = np.asarray(table.labels(one.name), str)
        hint = f"Use one of {shortlist(one.labels)}."
        table.reject(~np.isin(labels, one.labels), one.name, "is no stratum of the model", hint)
        places.append([one.labels.index(label) for label in labels])
    rows: dict[int, np.ndarray] = {}
    for row in np.flatnonzero(~np.isnan(values)):
        cells = rows.setdefault(int(years[row]), np.full([len(s.labels) for s in strata], np.nan))
        place = tuple(own[row] for own in places)
        if not np.isnan(cells[place]):
            again = np.arange(len(years)) == row
            table.reject(again, "year", "comes twice", "Keep one row, or name the strata in by.")
        cells[place] = values[row]
    if not rows:
        raise InputError(f"{given.file} has no values of {column}. Add them.")
    for year, cells in rows.items():
        if np.isnan(cells).any():
            lacking = zip(strata, np.argwhere(np.isnan(cells))[0], strict=True)
            who = ", ".join(one.labels[place] for one, place in lacking)
            raise InputError(f"{given.file} has no {column} for {who} in {year}. Add that row.")
    return rows
