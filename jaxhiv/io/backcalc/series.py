"""AIDS counts on a timeline that runs from the start of infection to the end of the forecast."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables import Counts, Table, TableSource, read_counts, read_table
from jaxhiv.io.tables.periods import period_label
from jaxhiv.limits import MAX_GROUPS, MAX_STEPS, check_size

_LONGEST_SPAN = 200  # years
_FEWEST_COUNTS = 4
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class CountHistory:
    """Counts of the past periods, with NaN where unobserved, and a population for every period.

    `edges` are in the file's own unit, of which one is `years_per_unit` years. `planned` holds a
    scenario's infections in the future periods.
    """

    edges: Float[np.ndarray, " edge"]
    years_per_unit: float
    groups: tuple[str, ...]
    counts: Float[np.ndarray, "past group"]
    completeness: Float[np.ndarray, "past group"]
    population: Float[np.ndarray, "period group"] | None
    planned: Float[np.ndarray, "future group"] | None

    @property
    def past(self) -> int:
        return len(self.counts)

    @property
    def years(self) -> Float[np.ndarray, " edge"]:
        return self.edges * self.years_per_unit

    @property
    def is_dated(self) -> bool:
        return _is_dated(self.edges)

    def shortened(self, past: int) -> "CountHistory":
        """The same periods with only the first counts, so that the later ones are forecast."""
        counts = self.counts[:past]
        too_few = ((~np.isnan(counts)).sum(axis=0) < _FEWEST_COUNTS) | ~(counts > 0).any(axis=0)
        if too_few.any():
            raise InputError(
                f"--holdout-from leaves fewer than {_FEWEST_COUNTS} counts to fit, or no cases, in "
                f"the group '{self.groups[too_few.argmax()]}'. Give a later year."
            )
        if self.planned is not None:
            raise InputError("--holdout-from cannot be combined with --scenario. Use --growth.")
        return dataclasses.replace(self, counts=counts, completeness=self.completeness[:past])

    def label(self, period: int) -> str:
        label = period_label(*self.edges[period : period + 2])
        return label if self.is_dated else f"period {label}"


def read_period_counts(table: Table) -> Counts:
    """The counts as the table has them."""
    return read_counts(table, "cases", extras=["population", "completeness"])


def read_series(
    table: Table,
    *,
    years_per_unit: float = 1.0,
    start: float | None = None,
    forecast: float = 0.0,
    scenario: TableSource | None = None,
    max_groups: int = MAX_GROUPS,
    max_steps: int = MAX_STEPS,
) -> CountHistory:
    """Read `cases` by period and group. `years_per_unit` applies to periods that are numbered."""
    cases = read_period_counts(table)
    check_size(table.name, groups=len(cases.groups), max_groups=max_groups)
    _check_counts(table, cases)
    edges = np.append(cases.starts, cases.ends[-1])
    factor = 1.0 if _is_dated(edges) else years_per_unit
    observed = np.flatnonzero(~np.isnan(cases.values).all(axis=1))[-1] + 1
    if not 0 <= forecast <= 100:
        raise InputError(
            f"--forecast is {forecast:g}. Give the number of years after the last count, from 0 to "
            "100, not a calendar year."
        )
    plan = None if scenario is None else read_table(scenario)
    plan_counts = None if plan is None else read_counts(plan, "infections")
    if plan is not None and plan_counts is not None:
        check_size(plan.name, steps=len(plan_counts.starts), max_steps=max_steps)
    end = edges[observed] + forecast / factor
    if plan_counts is not None and not forecast:
        end = plan_counts.ends[-1]
    first = edges[0] if start is None else start
    _check_span(table, edges, first, max(end, edges[-1]), factor)

    # Earlier periods are as long as is usual, and later ones as long as the last.
    usual_length = min(edges[1] - edges[0], np.median(np.diff(edges)))
    last_length = edges[-1] - edges[-2]
    earlier = math.ceil((edges[0] - first) / usual_length - _ROUNDING)
    later = max(math.ceil((end - edges[-1]) / last_length - _ROUNDING), 0)
    check_size(table.name, steps=earlier + len(cases.starts) + later, max_steps=max_steps)
    before = np.maximum(edges[0] - usual_length * np.arange(earlier, 0, -1), first)
    after = edges[-1] + last_length * np.arange(1, later + 1)
    timeline = np.concatenate([before, edges, after])

    def past(values: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(values[:observed], ((earlier, 0), (0, 0)), constant_values=fill)

    planned = None
    if plan is not None and plan_counts is not None:
        planned = _planned(plan, plan_counts, cases, timeline[earlier + observed :])
        table.warnings += plan.warnings
    counts = past(cases.values, np.nan)
    completeness = past(_completeness(table, cases), 1.0)
    population = _population(table, cases, timeline)
    return CountHistory(timeline, factor, cases.groups, counts, completeness, population, planned)


def overlaps(edges: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The time that each period between `edges` shares with each of the other periods."""
    return np.diff(np.clip(edges[:, None], starts, ends), axis=0)


def _is_dated(edges: np.ndarray) -> bool:
    return bool(edges[0] >= 1800 and edges[-1] <= 2400)


def _check_counts(table: Table, cases: Counts) -> None:
    groups = np.array(cases.groups)

    def where(marked: np.ndarray) -> str:
        if not cases.grouped:
            return ""
        return f" in the group {shortlist(map(repr, groups[marked].tolist()))}"

    empty = np.nansum(cases.values, axis=0) == 0
    if empty.any():
        raise InputError(
            f"{table.name}: every count{where(empty)} is zero or empty, so there are no infections "
            "to trace back. Leave out such a group, or merge it with another."
        )
    few = (~np.isnan(cases.values)).sum(axis=0) < _FEWEST_COUNTS
    if few.any():
        raise InputError(
            f"{table.name}: fewer than {_FEWEST_COUNTS} periods have a count{where(few)}, "
            "too few for a curve of infections. Give a longer series."
        )


def _check_span(table: Table, edges: np.ndarray, first: float, end: float, factor: float) -> None:
    if not first <= edges[0] + _ROUNDING:
        raise InputError(
            f"--start is {first:g}, after the first period of {table.name} begins ({edges[0]:g}). "
            "Give an earlier time, or leave out the first rows."
        )
    if (end - first) * factor > _LONGEST_SPAN:
        raise InputError(
            f"{table.name}: from {first:g} to {end:g} is more than {_LONGEST_SPAN} years. If the "
            "periods are numbered months or quarters, say so with --unit; or check --start."
        )


def _reject(table: Table, cases: Counts, wrong: np.ndarray, name: str, *message: str) -> None:
    table.reject(np.isin(table.row_numbers, cases.row_numbers[wrong]), name, *message)


def _completeness(table: Table, cases: Counts) -> np.ndarray:
    shares = cases.extras.get("completeness", np.ones_like(cases.values))
    wrong = ~np.isnan(cases.values) & ~((shares > 0) & (shares <= 1))
    problem = "the completeness is not a share above 0 and at most 1"
    _reject(table, cases, wrong, "completeness", problem, "Write 80% as 0.8, and complete as 1.")
    return np.nan_to_num(shares, nan=1.0)


def _population(table: Table, cases: Counts, edges: np.ndarray) -> np.ndarray | None:
    """The population in every period: linear across gaps, and level beyond the ends."""
    if (sizes := cases.extras.get("population")) is None:
        return None
    wrong = (sizes == 0) | np.isnan(sizes).all(axis=0)
    remedy = "Give the number at risk for every group, or remove the column."
    _reject(table, cases, wrong, "population", "the population is 0 or missing", remedy)
    known, wanted = (cases.starts + cases.ends) / 2, (edges[:-1] + edges[1:]) / 2
    return np.column_stack([np.interp(wanted, known[size > 0], size[size > 0]) for size in sizes.T])


def _planned(table: Table, plan: Counts, cases: Counts, edges: np.ndarray) -> np.ndarray:
    alone = len(plan.groups) == len(cases.groups) == 1
    if not alone and set(plan.groups) != set(cases.groups):
        raise InputError(
            f"{table.name} has the groups {shortlist(plan.groups)}, but the cases have "
            f"{shortlist(cases.groups)}. Give a scenario for each group, under the same name."
        )
    if len(edges) < 2:
        raise InputError(
            f"{table.name} ends before the counts do. Give infections from {edges[0]:g} on."
        )
    order = [0] if alone else [plan.groups.index(group) for group in cases.groups]
    values = plan.values[:, order]
    shared = overlaps(edges, plan.starts, plan.ends)
    covered = shared @ ~np.isnan(values)
    lacking = covered < np.diff(edges)[:, None] - _ROUNDING
    if lacking.any():
        period = int(lacking.any(axis=1).argmax())
        raise InputError(
            f"{table.name} gives no infections for {period_label(*edges[period : period + 2])}. "
            "Cover every period after the last count, or shorten --forecast."
        )
    return shared / (plan.ends - plan.starts) @ np.nan_to_num(values)
