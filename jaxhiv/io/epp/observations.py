"""Surveillance as one table with a row for each observation, and as the model takes it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError

if TYPE_CHECKING:
    from jaxhiv.models.epp import Surveillance

SITE_TYPES = ("ancss", "ancrt")
SURVEY_TYPES = ("survey", "survey_art", "survey_incidence")
TYPES = (*SITE_TYPES, "census", *SURVEY_TYPES)
SEXES = ("male", "female")
AGES = np.arange(15, 81)
_DEFAULTS = {
    "region": "",
    "type": "",
    "site": "",
    "year": np.nan,
    "value": np.nan,
    "n": np.nan,
    "se": np.nan,
    "sex": "both",
    "age_from": 15,
    "age_to": 49,
}


def frame_of(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame([_DEFAULTS | dict(row) for row in rows], columns=list(_DEFAULTS))


def faults(frame: pd.DataFrame) -> list[tuple[np.ndarray, str, str]]:
    """Rows that no likelihood can take: a mask, the column and what is wrong, for each rule."""
    survey = frame["type"].isin(SURVEY_TYPES)
    value = frame["value"]
    rules = [
        (frame["year"] % 1 != 0, "year", "the year is not a whole number"),
        (~value.between(0, 1), "value", "the proportion is not between 0 and 1"),
        (survey & value.isin([0, 1]), "value", "a survey's estimate cannot be exactly 0 or 1"),
        (~survey & ~(frame["n"] >= 1), "n", "the number of women tested is missing or below 1"),
        (survey & ~(frame["se"] > 0), "se", "the survey's standard error is missing or 0"),
        (survey & (frame["se"] >= 0.5), "se", "the standard error is too large for a proportion"),
    ]
    return [(mask.to_numpy(bool), column, problem) for mask, column, problem in rules]


def check_rows(frame: pd.DataFrame, name: str, remedy: str) -> None:
    for mask, _, problem in faults(frame):
        if mask.any():
            raise InputError(f"{name}: in {describe(frame[mask].iloc[0])}, {problem}. {remedy}")


def describe(row: pd.Series) -> str:
    place = ", ".join(label for label in (row["site"], row["region"]) if label)
    return f"the {row['type']} data of {row['year']:g}" + (f" ({place})" if place else "")


def in_model_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Sites, then censuses, then surveys."""
    ordered = frame.sort_values("type", key=lambda kinds: kinds.map(TYPES.index), kind="stable")
    return ordered.astype({"year": int}).reset_index(drop=True)


def surveillance_of(
    frame: pd.DataFrame, first_year: int, *, as_eppasm: bool = False
) -> "Surveillance":
    """One region's rows as arrays."""
    import jax

    from jaxhiv.models.epp.surveillance import Antenatal, Surveillance, Surveys

    frame = in_model_order(frame)
    sites, census, surveys = (
        frame[frame["type"].isin(kinds)] for kinds in (SITE_TYPES, ["census"], SURVEY_TYPES)
    )

    def columns(rows: pd.DataFrame, precision: str) -> list[Any]:
        """The index of the year, the value, and the column that gives its precision."""
        years = rows["year"].to_numpy() - first_year
        return [years, rows["value"].to_numpy(float), rows[precision].to_numpy(float)]

    ages = (surveys[["age_from"]].to_numpy() <= AGES) & (surveys[["age_to"]].to_numpy() >= AGES)
    sexes = np.stack([surveys["sex"].isin([sex, "both"]) for sex in SEXES], axis=1)
    covered = (ages[..., None] & sexes[:, None]).astype(float)
    codes, names = pd.factorize(sites["site"])
    data = Surveillance(
        sites=Antenatal(*columns(sites, "n")),
        site=codes,
        routine=(sites["type"] == "ancrt").to_numpy(bool),
        census=Antenatal(*columns(census, "n")),
        surveys=Surveys._make([*columns(surveys, "se"), covered]),
        site_count=len(names),
        survey_kinds=tuple(surveys["type"]),
        last_year=int(frame["year"].max()),
        as_eppasm=as_eppasm,
    )
    return jax.device_put(data)
