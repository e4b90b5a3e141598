"""One covariate of a table, as columns of numbers measured from a reference value."""

import shlex
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.tables import Table

_MOST_LEVELS, _MOST_CODES = 20, 10

Columns = dict[str, Float[np.ndarray, " row"]]
Rows = Int[np.ndarray, " row"]


def covariate_columns(
    table: Table,
    rows: Rows,
    name: str,
    at: Any = None,
    weights: Float[np.ndarray, " row"] | None = None,
) -> tuple[Columns, float | str]:
    """In the given rows, a column for a number or for each level but one; and the reference.

    Unless `at` gives it, the reference is a number's mean, the lower of two values, and the first
    of a factor's levels in order.
    """
    is_factor = table.is_factor(name)
    try:
        numbers = table.numbers(name, missing="allow")
    except InputError:
        labels = table.categories(name, missing="allow")[1]
        # Mostly numbers with a stray word is a slip, not a set of levels.
        if not is_factor and sum(_number(label) is not None for label in labels) > len(labels) / 2:
            raise
        is_factor = True
    if is_factor:
        codes, labels = table.categories(name, missing="allow")
        _refuse_empty(table, rows, name, np.array([not label for label in labels])[codes])
        return _levels(table, name, codes[rows], labels, at)
    _refuse_empty(table, rows, name, np.isnan(numbers))
    values = numbers[rows]
    levels = np.unique(values)
    if 2 < len(levels) <= _MOST_CODES and _are_codes(levels):
        table.warn(
            f"the covariate '{name}' has the values {shortlist(levels.astype(int), _MOST_CODES)}, "
            "and was fitted as a number with one slope. If these are codes of categories, give "
            f"--factor {shlex.quote(name)}."
        )
    least, most = values.min(), values.max()
    is_binary = np.isin(values, (least, most)).all()
    usual = least if is_binary else np.average(values, weights=weights)
    centre = usual if at is None else _number(at)
    if centre is None:
        raise InputError(f"--at {name}={at} is not a number, as that covariate is. Give a number.")
    if not least <= centre <= most:
        table.warn(
            f"'{name}' runs from {least:g} to {most:g}, so results at {centre:g} are an "
            "extrapolation."
        )
    return {name: values - centre}, float(centre)


def _are_codes(levels: np.ndarray) -> bool:
    """Small whole numbers, perhaps with a 99 for unknown."""
    return bool(np.isin(levels, [*range(_MOST_CODES + 1), 88, 98, 99, 999]).all())


def _levels(
    table: Table, name: str, codes: Rows, labels: tuple[str, ...], at: Any
) -> tuple[Columns, str]:
    levels = sorted(labels[code] for code in np.unique(codes))
    if None not in map(_number, levels):
        levels.sort(key=float)
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"{table.name}: the covariate '{name}' has {len(levels)} levels ({shortlist(levels)}). "
            f"Merge them into {_MOST_LEVELS} or fewer."
        )
    base = levels[0] if at is None else str(at)
    if base not in levels:
        raise InputError(f"--at {name}={at} is not a level of it. {suggestion(base, levels)}")
    others = [level for level in levels if level != base]
    return {
        f"{name}_{level}": (codes == labels.index(level)).astype(float) for level in others
    }, base


def _refuse_empty(table: Table, rows: Rows, name: str, empty: np.ndarray) -> None:
    table.reject(
        empty & (np.bincount(rows, minlength=len(table)) > 0),
        name,
        f"the covariate '{name}' is empty",
        "Fill it in, or give --drop-incomplete to leave out such rows.",
    )


def _number(text: Any) -> float | None:
    try:
        return float(text) if np.isfinite(float(text)) else None
    except (TypeError, ValueError):
        return None
