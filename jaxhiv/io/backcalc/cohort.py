"""A cohort from which the inputs of the treatment era are estimated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.incubation.layouts import TimeFrame, read_layout
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Mask, Values
from jaxhiv.io.times.units import unit_factor
from jaxhiv.limits import check_size

# The least CD4 count of each of the paper's stages but the last.
CD4_LIMITS = (900, 700, 500, 350, 200)
_MOST_LEGS = 20


class Cohort(NamedTuple):
    """By row. A row without a time has the `leg` "", and one silent on uptake has `treated` NaN.

    `stage` counts from 0. `times` holds the arguments of `observations`, in years.
    """

    group: Shaped[np.ndarray, " row"]
    stage: Int[np.ndarray, " row"]
    people: Values
    leg: Shaped[np.ndarray, " row"]
    times: dict[str, Values]
    year: Values
    treated: Values

    @property
    def timed(self) -> Bool[np.ndarray, " row"]:
        return self.leg != ""

    @property
    def asked(self) -> Bool[np.ndarray, " row"]:
        return ~np.isnan(self.treated)


def check_header(table: Table) -> None:
    """Refuse a table that has neither times nor uptake."""
    if not table.has("leg") and not table.has("treated"):
        raise InputError(
            f"{table.name} needs 'leg' with 'lower' and 'upper' for the times to AIDS, or 'year' "
            f"and 'treated' for uptake. Its headers are {shortlist(table.headers, 20)}. Name yours "
            "with --column NAME=HEADER."
        )


def read_cohort(table: Table, stages: int, unit: str, max_groups: int) -> Cohort:
    """Read times by `leg` (or `pathway`), whether people were `treated` by `year`, or both."""
    check_header(table)
    size = len(table)
    count = table.counts("count", whole=True) if table.has("count") else np.ones(size)
    group = table.labels("group") if table.has("group") else np.full(size, "", object)
    check_size(table.name, groups=len(set(group)), max_groups=max_groups)
    stated_leg = table.labels("leg", missing="allow") if table.has("leg") else ""
    leg = np.where(count > 0, stated_leg, "")
    if len(set(leg)) > _MOST_LEGS:
        raise InputError(
            f"{table.name} names more than {_MOST_LEGS} legs. Check the column 'leg', which "
            "should say what each time runs from and to, such as haart_to_aids."
        )
    timed = leg != ""
    times = _times(table, timed, unit) if timed.any() else {}
    year, treated = _uptake(table, count > 0)
    used = timed | ~np.isnan(treated)
    if not used.any():
        raise InputError(f"{table.name} has no row with a leg or with 'treated'. Fill those in.")
    if idle := np.count_nonzero(~used & (count > 0)):
        table.warn(f"{idle:,} rows have neither a leg nor 'treated', and were left out.")
    stage = _stages(table, stages, used)
    table.refuse_unused()
    return Cohort(group, stage, count, leg, times, year, treated)


def _times(table: Table, used: Mask, unit: str) -> dict[str, Values]:
    factor = unit_factor(unit, "years")
    rows = read_layout(table, TimeFrame(unit), used)
    for wrong, problem in (
        ((rows.lower > rows.upper), "the interval ends before it begins"),
        ((rows.upper < 0) | ((rows.lower < 0) & np.isfinite(rows.lower)), "a time is negative"),
        (~np.isfinite(rows.lower) & ~np.isfinite(rows.upper), "the leg has no time"),
    ):
        table.reject(used & wrong, rows.columns, problem, "Correct it, or empty the row's leg.")
    return {
        "lower": factor * rows.lower,
        "upper": factor * rows.upper,
        "truncated_below": factor * rows.below,
        "truncated_above": factor * rows.above,
        "window": factor * rows.window,
    }


def _uptake(table: Table, used: Mask) -> tuple[Values, Values]:
    if not table.has("treated"):
        return np.full(len(table), np.nan), np.full(len(table), np.nan)
    treated = table.flags("treated", missing=False)
    # A cell is stated if it reads the same whatever stands in for empty ones.
    used = used & (treated == table.flags("treated", missing=True))
    year = table.times("year", missing="allow")
    wrong = used & ~((year > 1800) & (year < 2400))
    table.reject(wrong, "year", "this is not a calendar year or a date", "Write it as 1997.")
    # Whole numbers throughout name years, and people arrive all through a year.
    if not (year[used] % 1).any():
        year = year + 0.5
    return year, np.where(used, treated, np.nan)


def _stages(table: Table, stages: int, used: Mask) -> Int[np.ndarray, " row"]:
    if table.has("stage"):
        stage = table.numbers("stage", missing="allow")
        wrong = used & ~np.isin(stage, np.arange(1, stages + 1))
        remedy = "Number the stages from 1, the highest CD4 count."
        table.reject(wrong, "stage", f"the stage is not one of 1 to {stages}", remedy)
        return np.where(used, stage - 1, 0).astype(int)
    if not table.has("cd4") or stages != len(CD4_LIMITS) + 1:
        raise InputError(
            f"{table.name} needs the column 'stage', from 1 to {stages}. With six stages the count "
            "'cd4' will do instead. Name yours with --column stage=HEADER."
        )
    cd4 = table.numbers("cd4", missing="allow")
    wrong = used & ~(cd4 >= 0)
    table.reject(wrong, "cd4", "the CD4 count is missing or negative", "Correct or remove the row.")
    return (cd4[:, None] < np.array(CD4_LIMITS)).sum(axis=1)
