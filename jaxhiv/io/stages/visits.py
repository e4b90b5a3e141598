"""A table of visits into the steps between them, refusing histories that cannot happen."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.stages.structure import StageStructure
from jaxhiv.io.tables import Table
from jaxhiv.io.times.calendar import Calendar
from jaxhiv.io.times.ties import tied

_COLUMNS = ("subject", "time", "state")
# The fields of `Visits` that have a value for each step.
_BY_STEP = ("earlier", "subject", "before", "seen", "exact", "gap")


class Visits(NamedTuple):
    """Pairs of successive visits. `earlier` is the first one's place in the table.

    `before` and `seen` are what was recorded at the earlier and the later visit, as places among
    `sightings`: the states, then the codes of censored ones. `possible` gives the states that each
    of those allows.
    """

    earlier: Int[np.ndarray, " step"]
    subject: Int[np.ndarray, " step"]
    before: Int[np.ndarray, " step"]
    seen: Int[np.ndarray, " step"]
    exact: Bool[np.ndarray, " step"]
    gap: Float[np.ndarray, " step"]
    possible: Bool[np.ndarray, "sighting state"]
    sightings: tuple[str, ...]
    unit: str

    @property
    def follow_up(self) -> float:
        """The longest time for which anyone was followed."""
        return float(np.bincount(self.subject, self.gap).max())


def read_visits(
    table: Table,
    structure: StageStructure,
    exact_entry: tuple[int, ...],
    censored: Mapping[str, tuple[int, ...]],
    unit: str,
) -> Visits:
    """Rows may come in any order. Those that say nothing of the rates are left out."""
    state_count = len(structure.states)
    sightings = (*structure.states, *censored)
    possible = np.eye(len(sightings), state_count, dtype=bool)
    for row, places in enumerate(censored.values(), state_count):
        possible[row, list(places)] = True
    subject, _ = table.categories("subject")
    time = table.times("time", unit=unit)
    recorded = _sightings(table, sightings)
    calendar = Calendar(table, ["time"], unit)
    if calendar.is_dated:
        time = calendar.step * calendar.column("time").at("middle")
    # Calendar times are large beside their differences, so only the last digits may differ.
    time = tied(time, tolerance=1e-13)

    # At equal times an exact entry comes last: one may be seen alive on the day of death.
    order = np.lexsort((np.isin(recorded, exact_entry), time, subject))
    order = _from_first_known(table, order, subject[order], recorded[order] < state_count)
    same = subject[order[1:]] == subject[order[:-1]]
    earlier, later = order[:-1][same], order[1:][same]
    visits = Visits(
        earlier,
        subject[earlier],
        recorded[earlier],
        recorded[later],
        np.isin(recorded[later], exact_entry) & (recorded[later] != recorded[earlier]),
        time[later] - time[earlier],
        possible,
        sightings,
        unit,
    )
    _refuse_impossible(table, structure, visits, later)

    is_absorbing = np.append(~structure.direct().any(axis=1), np.zeros(len(censored), bool))
    repeated = (visits.gap == 0) & (visits.before == visits.seen)
    if repeated.any():
        table.warn(
            f"{repeated.sum():,} rows repeat a subject's time and state, the first in row "
            f"{table.row_numbers[later[repeated][0]]}, and were counted once."
        )
    keep = ~repeated & ~(is_absorbing[visits.before] & (visits.before == visits.seen))
    if not visits.gap[keep].any():
        raise InputError(
            f"{table.name}: no subject is seen at two different times in a state that can be left, "
            "so there is nothing to fit. Give one row for each visit, with the subject repeated."
        )
    if lone := len(np.unique(subject)) - len(np.unique(visits.subject[keep])):
        table.warn(f"{lone:,} subjects have no follow-up and say nothing of the rates.")
    steps = {name: getattr(visits, name)[keep] for name in _BY_STEP}
    return visits._replace(**steps)


def _sightings(table: Table, sightings: tuple[str, ...]) -> Int[np.ndarray, " row"]:
    codes, labels = table.categories("state")
    names = [label if label in sightings else label.removesuffix(".0") for label in labels]
    recorded = np.array([sightings.index(name) if name in sightings else -1 for name in names])[
        codes
    ]
    table.reject(
        recorded < 0,
        _COLUMNS,
        f"the state is none of {shortlist(sightings, 20)}",
        "Add its moves to --transitions or, if it stands for several states, give --censored "
        "CODE=STATE,STATE.",
    )
    return recorded


def _from_first_known(
    table: Table, order: np.ndarray, subject: np.ndarray, known: np.ndarray
) -> Int[np.ndarray, " row"]:
    """The likelihood is conditional on a first state, so a history must begin with a known one."""
    latest = np.maximum.accumulate(np.where(known, np.arange(len(order)), -1))
    begun = (latest >= 0) & (subject[latest] == subject)
    if not begun.all():
        table.warn(
            f"{(~begun).sum():,} censored rows come before the subject's first known state, the "
            f"first in row {table.row_numbers[order[~begun][0]]}, and were left out."
        )
    return order[begun]


def _refuse_impossible(
    table: Table, structure: StageStructure, visits: Visits, later: Int[np.ndarray, " step"]
) -> None:
    state_count = len(structure.states)
    reachable, direct = structure.reachable(), structure.direct()
    feasible = visits.possible[visits.before]
    impossible = np.zeros(len(later), bool)
    # What a censored state may be depends on the visits before it, so those are taken in turn.
    pending = np.flatnonzero(visits.before < state_count)
    next_is_censored = np.append(visits.before[1:], 0) >= state_count
    while len(pending):
        states = np.where(
            visits.gap[pending, None] > 0, feasible[pending] @ reachable, feasible[pending]
        )
        states = np.where(visits.exact[pending, None], states @ direct, states)
        states &= visits.possible[visits.seen[pending]]
        impossible[pending] = ~states.any(axis=1)
        goes_on = ~impossible[pending] & next_is_censored[pending]
        pending = pending[goes_on] + 1
        feasible[pending] = states[goes_on]
    if not impossible.any():
        return
    first = np.flatnonzero(impossible)[np.argmin(later[impossible])]
    before, after = (visits.sightings[codes[first]] for codes in (visits.before, visits.seen))
    where = f"state {before} in row {table.row_numbers[visits.earlier[first]]}"
    subject = table.labels("subject")[later[first]]
    if visits.gap[first] == 0:
        problem = f"subject {subject} is in state {after} here and, at the same time, in {where}"
        remedy = "Correct the time or the state."
    else:
        problem = (
            f"subject {subject} moves from {where} to state {after}, which the transitions forbid"
        )
        remedy = "Correct the row, or allow the move in --transitions."
    marked = np.zeros(len(table), bool)
    marked[later[impossible]] = True
    table.reject(marked, _COLUMNS, problem, remedy)
