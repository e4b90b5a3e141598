"""A table of couples into checked arrays."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.tables import Table
from jaxhiv.io.times.ties import tied

ByCouple = Float[np.ndarray, " couple"]

_EXPOSURES = ("exposure_before", "exposure_after")
_TESTS = ("last_negative", "first_positive")
_TIMES = (*_EXPOSURES, *_TESTS)


class CoupleRows(NamedTuple):
    """Months from the index case's diagnosis; -inf and inf stand for no such test.

    The first of `groups` is the reference. `contact_rate` is None without such a column.
    """

    before: ByCouple
    after: ByCouple
    last_negative: ByCouple
    first_positive: ByCouple
    group: Int[np.ndarray, " couple"]
    groups: tuple[str, ...]
    contact_rate: ByCouple | None
    outside_risk: ByCouple


def read_couples(
    table: Table, *, outside_exposure: bool, reference_group: str | None, max_groups: int
) -> CoupleRows:
    """Read the couples, refusing results that no rate could explain."""
    table = table.complete(*_EXPOSURES, "risk_group", "contact_rate")
    before, after, negative, positive = _read_times(table)
    contact_rate = _optional(table, "contact_rate")
    outside_risk = _optional(table, "outside_risk")
    if outside_risk is not None and not outside_exposure:
        table.warn("the column outside_risk is not used without --outside-rate.")
    outside_risk = np.ones(len(table)) if outside_risk is None else outside_risk

    has_contact = np.ones(len(table), bool) if contact_rate is None else contact_rate > 0
    # Infection came after the last negative test or, without one, after exposure began.
    since = np.where(negative >= 0, negative, -before)
    from_index_case = (np.minimum(positive, after) > since) & has_contact
    from_outside = outside_exposure & (outside_risk > 0) & (positive > since)
    table.reject(
        np.isfinite(positive) & ~from_index_case & ~from_outside,
        (*_TIMES, "contact_rate", "outside_risk"),
        "the partner became positive during a time without any exposure",
        "Correct the row, or allow infection from outside the couple with --outside-rate free.",
    )
    if not ((before + after > 0) & has_contact).any():
        raise InputError(f"{table.name}: no partner was exposed. Check the columns of exposure.")
    group, groups = _groups(table, reference_group, max_groups)
    table.refuse_unused()
    return CoupleRows(before, after, negative, positive, group, groups, contact_rate, outside_risk)


def _read_times(table: Table) -> tuple[ByCouple, ByCouple, ByCouple, ByCouple]:
    """Exposure before and after diagnosis, the last negative test and the first positive one."""
    before, after = (table.numbers(name, unit="months") for name in _EXPOSURES)
    negative = table.numbers("last_negative", missing="allow", unit="months")
    positive = table.numbers("first_positive", missing=np.inf, unit="months")
    for name, months in zip(_TIMES, (before, after, negative, positive), strict=True):
        table.reject(
            months < 0,
            name,
            "the number of months is below 0",
            "Give lengths of exposure, and times of tests from the index case's AIDS diagnosis.",
        )
    before, after, negative, positive = tied(np.array([before, after, negative, positive]))
    # Those positive at entry are often given a 0 for the negative test that they never had.
    negative = np.where(np.isnan(negative) | ((negative == 0) & (positive == 0)), -np.inf, negative)
    table.reject(
        negative >= positive,
        _TESTS,
        "the last negative test is not before the first positive one",
        "Correct the times. For a partner who was never positive, leave first_positive empty.",
    )
    table.reject(
        np.isinf(negative) & np.isinf(positive),
        _TESTS,
        "the partner has no test result",
        "Give the month of the last negative test, or 0 in first_positive if positive at entry.",
    )
    return before, after, negative, positive


def _optional(table: Table, name: str) -> ByCouple | None:
    if not table.has(name):
        return None
    values = table.numbers(name)
    table.reject(values < 0, name, "the value is below 0", "Give a number of 0 or more.")
    return values


def _groups(
    table: Table, reference: str | None, most: int
) -> tuple[Int[np.ndarray, " couple"], tuple[str, ...]]:
    if not table.has("risk_group"):
        if reference is not None:
            table.require("risk_group")
        return np.zeros(len(table), int), ("all",)
    codes, labels = table.categories("risk_group")
    if len(labels) > most:
        raise InputError(
            f"{table.name} has {len(labels)} risk groups, above the limit of {most}. Merge groups, "
            "or raise the limit with --max-groups."
        )
    if reference is not None and reference not in labels:
        raise InputError(
            f"--reference-group '{reference}' is not a risk group. {suggestion(reference, labels)}"
        )
    groups = tuple(sorted(labels, key=lambda label: (label != reference, label)))
    return np.array([groups.index(label) for label in labels])[codes], groups
