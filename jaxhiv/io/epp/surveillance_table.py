"""Surveillance from a user's own table, in place of that in a Spectrum file."""

import re

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError
from jaxhiv.io.epp.observations import AGES, SITE_TYPES, TYPES, faults, frame_of
from jaxhiv.io.tables import Table
from jaxhiv.limits import MAX_REGIONS, MAX_SURVEILLANCE_ROWS, check_limit

_TYPE_WORDS = {kind: kind for kind in TYPES} | {
    "sentinel": "ancss",
    "anc_ss": "ancss",
    "routine": "ancrt",
    "anc_rt": "ancrt",
    "hhs": "survey",
}
_SEX_WORDS = {
    **dict.fromkeys(("male", "m", "men", "males"), "male"),
    **dict.fromkeys(("female", "f", "women", "females"), "female"),
    **dict.fromkeys(("both", "all", "total"), "both"),
}
_AGES = re.compile(r"(\d{1,3})(?:\s*(?:-|\u2013|to)\s*(\d{1,3})|\s*(\+))?")


def read_surveillance(table: Table) -> pd.DataFrame:
    """A row for each observation that is used."""
    remedy = "Give one row for each site and year, or select some with --where."
    check_limit(table.name, len(table), "rows", MAX_SURVEILLANCE_ROWS, remedy)
    value = _first_of(table, "prevalence", "prev", "value")
    size = _first_of(table, "n", "tested", "sample_size")
    columns: dict[str, np.ndarray] = {"type": _types(table), "year": table.numbers("year")}
    columns["value"] = table.numbers(value)
    for key, name in (("n", size), ("se", "se")):
        if table.has(name):
            columns[key] = table.numbers(name, missing="allow")
    if table.has("region"):
        columns["region"] = table.labels("region")
        regions = len(set(columns["region"]))
        check_limit(table.name, regions, "regions", MAX_REGIONS, "Select some with --where.")
    if table.has("site"):
        columns["site"] = table.labels("site", missing="allow")
    if table.has("sex"):
        columns["sex"] = read_sexes(table)
    if table.has("age"):
        columns["age_from"], columns["age_to"] = read_ages(table, empty="15-49")
    frame = frame_of(pd.DataFrame(columns).to_dict("records"))
    used = table.flags("used", missing=True) if table.has("used") else np.ones(len(table), bool)
    _check(table, frame, used, {"value": value, "n": size})
    if table.has("incid") and np.isfinite(table.numbers("incid", missing="allow")).any():
        table.warn(
            "The column incid is not fitted. Give incidence in rows of type survey_incidence."
        )
    table.refuse_unused()
    return frame[used]


def read_sexes(table: Table) -> np.ndarray:
    words = [label.lower() or "both" for label in table.labels("sex", missing="allow")]
    unknown = ~np.isin(words, list(_SEX_WORDS))
    table.reject(unknown, "sex", "the sex is not known", "Write male, female or both.")
    return np.array([_SEX_WORDS[word] for word in words])


def read_ages(table: Table, empty: str = "") -> tuple[np.ndarray, np.ndarray]:
    """The youngest and the oldest age of each row. 80 stands for 80 and over."""
    bands = [_age_band(text or empty) for text in table.labels("age", missing="allow")]
    unread = np.array([band is None for band in bands])
    table.reject(unread, "age", "the ages are not understood", "Write them as 15-24, 17 or 50+.")
    youngest, oldest = np.minimum(np.array(bands, int), AGES[-1]).T
    return youngest, oldest


def _age_band(text: str) -> tuple[int, int] | None:
    """The first and last age of "15-24", "17" or "50+"; None for anything else."""
    if not (match := _AGES.fullmatch(text)):
        return None
    first, last, is_open = match.groups()
    if is_open:
        return int(first), int(AGES[-1])
    if last is None:
        return int(first), int(first)
    return (int(first), int(last)) if int(first) <= int(last) else None


def _first_of(table: Table, *names: str) -> str:
    return next(filter(table.has, names), names[0])


def _types(table: Table) -> np.ndarray:
    """Without the column, a table is of one kind, which its other columns must show."""
    if not table.has("type"):
        if table.has("se") and table.has("site"):
            table.require("type")
        if table.has("se"):
            return np.full(len(table), "survey")
        if table.has("site"):
            kind, meaning = "ancss", "sentinel surveillance"
        else:
            kind, meaning = "census", "a census of antenatal testing"
        table.warn(f"There is no column 'type', so every row is taken as {meaning} ({kind}).")
        return np.full(len(table), kind)
    words = [re.sub(r"[\s-]+", "_", label.lower()) for label in table.labels("type")]
    unknown = ~np.isin(words, list(_TYPE_WORDS))
    table.reject(unknown, "type", "the type is not known", f"Write one of {', '.join(TYPES)}.")
    return np.array([_TYPE_WORDS[word] for word in words])


def _check(table: Table, frame: pd.DataFrame, used: np.ndarray, names: dict[str, str]) -> None:
    if not used.any():
        raise InputError(f"{table.name} marks no row as used. Mark at least one.")
    remedies = {"value": "Give a proportion: 0.125 for 12.5%.", "se": "Give it as a proportion."}
    for mask, column, problem in faults(frame):
        shown = ["type", "year", names.get(column, column)]
        table.reject(mask & used, shown, problem, remedies.get(column, "Correct it."))
    keys = ["region", "type", "site", "year", "sex", "age_from", "age_to"]
    pregnant = frame["type"].isin([*SITE_TYPES, "census"]) & (frame["sex"] == "female")
    of_15_to_49 = (frame["age_from"] == 15) & (frame["age_to"] == 49)
    of_all = of_15_to_49 & ((frame["sex"] == "both") | pregnant)
    rules = [
        (
            frame["type"].isin(SITE_TYPES) & (frame["site"] == ""),
            "the site has no name",
            "Name it.",
        ),
        (frame["age_from"] < AGES[0], "the model has no children", "Give ages from 15."),
        (
            (frame["type"] != "survey") & ~of_all,
            "only surveys of prevalence can be by age or sex",
            "Give one row for ages 15-49.",
        ),
        (
            frame[used].duplicated(keys).reindex(frame.index, fill_value=False),
            "an earlier row has the same region, type, site and year",
            "Keep one, or combine them.",
        ),
    ]
    for broken, problem, remedy in rules:
        shown = ["type", "site", "year", "sex", "age"]
        table.reject(broken.to_numpy(bool) & used, shown, problem, remedy)
