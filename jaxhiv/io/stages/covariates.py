"""The covariates of a staged model: which moves each acts on, and where results are reported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.stages.structure import Names, StageStructure, listed, read_move
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.covariates import Columns, covariate_columns


class Covariates(NamedTuple):
    """A column for each number and for each level but one, measured from `reference`."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "step covariate"]
    acts_on: Bool[np.ndarray, "covariate move"]
    reference: dict[str, float | str]


def complete_visits(table: Table, covariates: Names, structure: StageStructure) -> Table:
    """The visits that lack nothing. Covariates act from a visit on, so a last one needs none."""
    table = table.complete("subject", "time", "state")
    if not (names := _moves_by_name(covariates, structure)):
        return table
    subject, _ = table.categories("subject")
    time = table.spans("time").start
    latest = np.full(subject.max() + 1, -np.inf)
    np.maximum.at(latest, subject, time)
    ended = np.isin(table.labels("state"), structure.named(structure.final()))
    return table.complete(*names, among=(time < latest[subject]) & ~ended)


def read_covariates(
    table: Table,
    rows: Int[np.ndarray, " step"],
    wanted: Names,
    at: Mapping[str, Any],
    structure: StageStructure,
) -> Covariates:
    """Read `wanted`, such as "sex,age:1-2", in the given rows."""
    acts_on = _moves_by_name(wanted, structure)
    for name in at:
        if name not in acts_on:
            hint = suggestion(name, acts_on) if acts_on else "Name it in --covariates too."
            raise InputError(f"--at names '{name}', which is not a covariate. {hint}")
    columns: Columns = {}
    masks, reference = [], {}
    for name, mask in acts_on.items():
        new_columns, reference[name] = covariate_columns(table, rows, name, at.get(name))
        if not new_columns or not all(np.ptp(values) for values in new_columns.values()):
            raise InputError(
                f"{table.name}: the covariate '{name}' is the same at every visit that has "
                "follow-up, so it can have no effect. Leave it out of --covariates."
            )
        columns |= new_columns
        masks += [mask] * len(new_columns)
    table.refuse_unused()
    return Covariates(
        tuple(columns),
        np.reshape(list(columns.values()), (len(columns), len(rows))).T,
        np.reshape(masks, (len(columns), len(structure.moves))).astype(bool),
        reference,
    )


def _moves_by_name(wanted: Names, structure: StageStructure) -> dict[str, np.ndarray]:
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
