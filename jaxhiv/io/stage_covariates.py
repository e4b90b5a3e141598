"""The covariates of a staged model: which moves each acts on, and where results are reported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.stage_structure import Names, Structure, listed, read_move
from jaxhiv.io.tables import Table

_MOST_LEVELS = 20

Columns = dict[str, Float[np.ndarray, " step"]]


class Covariates(NamedTuple):
    """A column for each number and for each level but one, measured from `reference`."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "step covariate"]
    acts_on: Bool[np.ndarray, "covariate move"]
    reference: dict[str, float | str]


def read_covariates(
    table: Table,
    rows: Int[np.ndarray, " step"],
    wanted: Names,
    at: Mapping[str, Any],
    structure: Structure,
) -> Covariates:
    """Read `wanted`, such as "sex,age:1-2", in the given rows.

    Unless `at` says otherwise, the reference is a number's mean, the lower of two values, and
    the first of a text's levels in alphabetical order.
    """
    acts_on = _moves_by_name(wanted, structure)
    for name in at:
        if name not in acts_on:
            hint = suggestion(name, acts_on) if acts_on else "Name it in --covariates too."
            raise InputError(f"--at names '{name}', which is not a covariate. {hint}")
    columns: Columns = {}
    masks, reference = [], {}
    for name, mask in acts_on.items():
        found, reference[name] = _columns(table, rows, name, at.get(name))
        if not found or not all(np.ptp(values) for values in found.values()):
            raise InputError(
                f"{table.name}: the covariate '{name}' is the same at every visit that has "
                "follow-up, so it can have no effect. Leave it out of --covariates."
            )
        columns |= found
        masks += [mask] * len(found)
    return Covariates(
        tuple(columns),
        np.reshape(list(columns.values()), (len(columns), len(rows))).T,
        np.reshape(masks, (len(columns), len(structure.moves))).astype(bool),
        reference,
    )


def _moves_by_name(wanted: Names, structure: Structure) -> dict[str, np.ndarray]:
    acts_on: dict[str, np.ndarray] = {}
    for item in listed(wanted):
        name, colon, move = (part.strip() for part in item.partition(":"))
        mask = acts_on.setdefault(name, np.zeros(len(structure.moves), bool))
        if not colon:
            mask[:] = True
        elif (pair := structure.places(read_move(move), "--covariates")) in structure.moves:
            mask[structure.moves.index(pair)] = True
        else:
            raise InputError(
                f"--covariates {item} names a move that is not in --transitions. Add it there, "
                "or name another."
            )
    return acts_on


def _columns(table: Table, rows: np.ndarray, name: str, at: Any) -> tuple[Columns, float | str]:
    try:
        numbers = table.numbers(name, missing="allow")
    except InputError:
        codes, labels = table.categories(name, missing="allow")
        # Mostly numbers with a stray word is a slip, not a set of levels.
        if sum(_number(label) is not None for label in labels) > len(labels) / 2:
            raise
        _refuse_empty(table, rows, name, np.array([not label for label in labels])[codes])
        return _levels(table, name, codes[rows], labels, at)
    _refuse_empty(table, rows, name, np.isnan(numbers))
    values = numbers[rows]
    two_values = np.isin(values, (values.min(), values.max())).all()
    centre = _number(at) if at is not None else values.min() if two_values else values.mean()
    if centre is None:
        raise InputError(f"--at {name}={at} is not a number, as that covariate is. Give a number.")
    if not values.min() <= centre <= values.max():
        table.warn(
            f"'{name}' runs from {values.min():g} to {values.max():g}, so results at {centre:g} "
            "are an extrapolation."
        )
    return {name: values - centre}, float(centre)


def _levels(
    table: Table, name: str, codes: np.ndarray, labels: tuple[str, ...], at: Any
) -> tuple[Columns, str]:
    levels = sorted(labels[code] for code in np.unique(codes))
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"{table.name}: the covariate '{name}' has {len(levels)} levels ({shortlist(levels)}). "
            f"Merge them into {_MOST_LEVELS} or fewer."
        )
    base = levels[0] if at is None else str(at)
    if base not in levels:
        raise InputError(f"--at {name}={at} is not a level of it. {suggestion(base, levels)}")
    others = [level for level in levels if level != base]
    return {f"{name}_{level}": 1.0 * (codes == labels.index(level)) for level in others}, base


def _refuse_empty(table: Table, rows: np.ndarray, name: str, empty: np.ndarray) -> None:
    table.reject(
        empty & (np.bincount(rows, minlength=len(table)) > 0),
        ("subject", name),
        f"the covariate '{name}' is empty at a visit that has follow-up",
        "Fill it in, or leave the subject out.",
    )


def _number(text: Any) -> float | None:
    try:
        return float(text) if np.isfinite(float(text)) else None
    except (TypeError, ValueError):
        return None
