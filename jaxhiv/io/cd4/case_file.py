"""One row per case: reading, and what is done about repeated ids and impossible values."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.case_columns import HEADERS, Dates, find, read_dates, read_labels, read_numbers
from jaxhiv.io.cd4.origins import LOCAL, country_code, read_origins
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Mask, Values
from jaxhiv.limits import MAX_EXPANDED_CASES, MAX_STACKED_COPIES, check_limit

ROUTES = ("HAEMO", "HETERO", "IDU", "MSM", "MTCT", "NOSO", "TRANSFU")
_SEXES = {"F": "F", "FEMALE": "F", "M": "M", "MALE": "M", "O": "O", "OTHER": "O"}
_NOT_ACUTE = ("N", "NO", "NONE", "FALSE", "0")
# AIDS or a CD4 count within this many days counts as at diagnosis.
_AT_DIAGNOSIS_DAYS = 90
# A measurement may come this many days before the date of diagnosis.
_EARLY_MARKER_DAYS = 15
_HIGHEST_CD4 = 6000
_OLDEST = 115
# What a viral load of 0 stands for, in copies per millilitre.
_UNDETECTABLE_LOAD = 25
# A column `weight` with a higher median holds body weights.
_LIGHTEST_PERSON = 20
_DATES = [name for name in HEADERS if name.endswith("_date")]


class CaseProblem(NamedTuple):
    """What some cases have in common, and what was done about it."""

    problem: str
    cases: int
    rows: str
    action: str


@dataclasses.dataclass(frozen=True)
class CaseFile:
    """`copies` holds the cases, or each of the completed copies that the file stacks.

    In the frames, times are decimal years, the index is the place in `table`, and missing values
    are NaN. `recorded` has the cases before any imputation, where the file still shows that.
    """

    table: Table
    recorded: pd.DataFrame
    copies: list[pd.DataFrame]
    problems: list[CaseProblem]
    max_groups: int

    def header(self, name: str) -> str:
        """The user's header of a column, if it has one of its own."""
        column = find(self.table, name)
        return self.table.header(column) if column else name

    @property
    def is_adjusted_for_delay(self) -> bool:
        return bool((self.copies[0][["weight", "completeness"]] != 1).any(axis=None))


def read_case_file(table: Table, max_groups: int) -> CaseFile:
    """The cases that have a date of diagnosis, each once."""
    for name in ("diagnosis", "cd4", "aids_date"):
        table.require(find(table, name) or HEADERS[name][0])
    dates = {
        name: read_dates(table, name) for name in ("diagnosis", "notification", "arrival", *_DATES)
    }
    if np.isnan(dates["diagnosis"].middle).all():
        raise InputError(f"{table.name}: no case has a date of diagnosis. Check that column.")
    copy = (
        table.counts("imputation", whole=True) if table.has("imputation") else np.zeros(len(table))
    )
    # Copy 0 holds the cases before imputation.
    copies = int(np.count_nonzero(np.unique(copy)))
    remedy = "Check that column, or select one copy with --where."
    check_limit(table.name, copies, "stacked imputations", MAX_STACKED_COPIES, remedy)
    log = _Log(table, copy == copy.min())
    undated = log.note(np.isnan(dates["diagnosis"].middle), "have no date of diagnosis", "left out")
    columns = _course(dates, log) | _person(table, dates, log) | _cd4(table, dates, log)
    rows = pd.DataFrame(columns | _markers(table, dates))
    repeats = _weigh(table, rows)
    kept = ~undated & ~_repeated(table, rows.assign(copy=copy), log)
    places = np.repeat(np.arange(len(table)), np.where(kept, repeats, 0))
    if not len(places):
        raise InputError(f"{table.name}: every count is 0. Check that column.")
    frames = [frame for _, frame in rows.iloc[places].groupby(copy[places])]
    has_original = len(frames) > 1 and copy[places].min() == 0
    completed = frames[1:] if has_original else frames
    return CaseFile(table, frames[0], completed, log.problems, max_groups)


@dataclasses.dataclass
class _Log:
    """Problems, counted among the `original` rows so that stacked copies do not multiply them."""

    table: Table
    original: Mask
    problems: list[CaseProblem] = dataclasses.field(default_factory=list)

    def note(self, marked: Mask, problem: str, action: str, *, warn: bool = True) -> Mask:
        """Record the problem of the `marked` rows, if there are any, and return that mask."""
        if count := int(np.sum(marked & self.original)):
            first = self.table.row_numbers[marked & self.original][:5]
            rows = shortlist(first)
            if count > len(first):
                rows += f" and {count - len(first):,} more"
            self.problems.append(CaseProblem(problem, count, rows, action))
            if warn:
                total = self.original.sum()
                self.table.warn(f"{count:,} of {total:,} cases {problem} (rows: {rows}): {action}.")
        return np.asarray(marked)


def _before(first: Dates, second: Dates) -> Mask:
    """Whether the first is earlier, wherever each date lies within its span."""
    return (first.end <= second.start + 1e-9) & (first.start < second.start)


def _course(dates: Mapping[str, Dates], log: _Log) -> dict[str, np.ndarray]:
    diagnosis, aids, death = dates["diagnosis"], dates["aids_date"], dates["death_date"]
    notification = dates["notification"]
    kept = "the dates were used as given"
    log.note(
        aids.day - diagnosis.day < -366,
        "had AIDS over a year before their HIV diagnosis",
        "they count as hiv_aids",
    )
    log.note(_before(death, diagnosis), "died before their diagnosis", kept)
    log.note(_before(death, aids), "had AIDS after their death", kept)
    log.note(_before(dates["art_date"], diagnosis), "began treatment before their diagnosis", kept)
    early = _before(notification, diagnosis)
    log.note(early, "were notified before their diagnosis", "that notification date was not used")
    return {
        "diagnosis": diagnosis.middle,
        "diagnosed_by": diagnosis.end,
        "notification": np.where(early, np.nan, notification.middle),
        "notified_by": np.where(early, np.nan, notification.end),
        "aids": aids.middle,
        "with_aids": aids.day - diagnosis.day <= _AT_DIAGNOSIS_DAYS,
        "death": death.middle,
    }


def _person(table: Table, dates: Mapping[str, Dates], log: _Log) -> dict[str, object]:
    diagnosis, arrival = dates["diagnosis"], dates["arrival"]
    missing = "taken as missing"
    age = read_numbers(table, "age")
    impossible_age = log.note((age < 0) | (age > _OLDEST), "have an impossible age", missing)
    age[impossible_age] = np.nan
    unborn = arrival.end < diagnosis.start - age - 1
    impossible = unborn | _before(dates["death_date"], arrival)
    log.note(impossible, "arrived before their birth or after their death", missing)
    after_diagnosis = _before(diagnosis, arrival) & ~impossible
    # An arrival known only by its year, in the year of diagnosis, is taken to come first.
    arrived = (arrival.start + np.minimum(arrival.end, diagnosis.middle)) / 2
    arrived = np.where(after_diagnosis, arrival.middle, np.minimum(arrived, diagnosis.middle))
    arrived[impossible] = np.nan

    country = read_labels(table, "country", country_code)
    origin, unknown_region = read_origins(table, country, ~np.isnan(arrived))
    log.note(unknown_region, "have a region of origin that is not a TESSy code", missing)
    sex = read_labels(table, "sex", lambda label: _SEXES.get(label.upper(), label))
    route = read_labels(table, "transmission", _route)
    if route.isin(ROUTES).any():
        unknown_route = ~route.isin(ROUTES) & ~route.isna()
        log.note(unknown_route, "have a route that is not a TESSy code", "it was kept as a route")
    known_before = (read_labels(table, "hiv_status", str.upper) == "PREVPOS") & (origin != LOCAL)
    acute = read_labels(
        table, "acute", lambda label: None if label.upper() in _NOT_ACUTE else label
    )
    return {
        "age": age,
        "sex": sex,
        "transmission": route,
        "country": country,
        "origin": origin,
        "arrival": arrived,
        "diagnosed_abroad": after_diagnosis | known_before,
        "acute": ~acute.isna(),
    }


def _route(label: str) -> str:
    return label.upper() if label.upper() in ROUTES else label


def _cd4(table: Table, dates: Mapping[str, Dates], log: _Log) -> dict[str, Values]:
    """The count that gives a case its stage: one within 90 days of diagnosis, or undated."""
    count = read_numbers(table, "cd4")
    column = find(table, "cd4") or ""
    table.reject(count < 0, column, "a CD4 count cannot be negative", "Correct it, or write UNK.")
    if not find(table, "cd4_date"):
        table.warn(
            "there is no column 'firstcd4dateisodate', so every CD4 count is taken as timely."
        )
    untimely = np.abs(dates["cd4_date"].day - dates["diagnosis"].day) > _AT_DIAGNOSIS_DAYS
    too_high = log.note(
        count > _HIGHEST_CD4, f"have a CD4 count above {_HIGHEST_CD4}", "taken as missing"
    )
    too_far = log.note(
        untimely & (count >= 0),
        f"have a first CD4 count more than {_AT_DIAGNOSIS_DAYS} days from diagnosis",
        "taken as missing",
        warn=False,
    )
    return {"cd4": np.where(too_high | too_far, np.nan, count)}


def _markers(table: Table, dates: Mapping[str, Dates]) -> dict[str, Values]:
    """The measurements from before treatment and AIDS, with their years since diagnosis."""
    untreated_until = np.fmin(dates["art_date"].day, dates["aids_date"].day)
    markers = {}
    diagnosis = dates["diagnosis"].day
    for name in ("cd4", "latest_cd4", "viral_load"):
        value = read_numbers(table, name)
        day = dates[f"{name}_date"].day
        if name == "cd4":
            # A first count that is undated, or from before diagnosis, is taken as at diagnosis.
            day = np.fmax(day, diagnosis)
        usable = (day >= diagnosis - _EARLY_MARKER_DAYS) & ~(day > untreated_until) & (value >= 0)
        if name == "viral_load":
            value = np.where(value == 0, _UNDETECTABLE_LOAD, value)
        else:
            usable &= value <= _HIGHEST_CD4
        markers[f"{name}_marker"] = np.where(usable, value, np.nan)
        markers[f"{name}_time"] = np.maximum(day - diagnosis, 0) / 365.25
    # A latest count on the day of the first is the same measurement.
    is_first = (markers["latest_cd4_time"] == markers["cd4_time"]) & (markers["cd4_marker"] >= 0)
    markers["latest_cd4_marker"][is_first] = np.nan
    return markers


def _weigh(table: Table, rows: pd.DataFrame) -> np.ndarray:
    """Give the rows their weight and completeness, and return how many cases each stands for."""
    weight, repeats = np.ones(len(table)), np.ones(len(table))
    if table.has("weight"):
        typical = pd.to_numeric(table.cells("weight").text[:1000].to_pandas(), errors="coerce")
        if table.is_chosen("weight") or not typical.median() > _LIGHTEST_PERSON:
            weight = table.counts("weight")
    if table.has("count") and table.candidates("count") != table.candidates("weight"):
        repeats = table.counts("count")
    if (repeats % 1).any():
        weight, repeats = weight * repeats, np.ones(len(table))
    if repeats.sum() > max(MAX_EXPANDED_CASES, len(table)):
        raise InputError(
            f"{table.name}: the column '{table.header('count')}' makes {repeats.sum():,.0f} cases, "
            f"more than the limit of {MAX_EXPANDED_CASES:,}. Give counts by year, or --ignore "
            "that column."
        )
    rows["weight"], rows["completeness"] = weight, 1.0
    if table.has("completeness"):
        rows["completeness"] = shares = table.numbers("completeness", missing=1.0)
        remedy = "Give the share reported so far, such as 0.8."
        table.reject((shares <= 0) | (shares > 1), "completeness", "this is no share", remedy)
    return repeats.astype(int)


def _repeated(table: Table, rows: pd.DataFrame, log: _Log) -> Mask:
    """The earlier of rows with the same id and date of diagnosis, as later ones are updates."""
    keys = rows[["copy", "country", "diagnosis"]].assign(id=read_labels(table, "id"))
    named = keys["id"].notna().to_numpy()
    same_case = keys.duplicated(keep="last").to_numpy() & named
    log.note(
        same_case,
        "repeat the id and date of diagnosis of a later row",
        "left out as duplicates, and the last row kept",
    )
    same_id = keys.drop(columns="diagnosis").duplicated(keep="last").to_numpy() & named
    log.note(
        same_id & ~same_case,
        "repeat an id with another date of diagnosis",
        "counted as different people; remove them if they are duplicates",
    )
    return same_case
