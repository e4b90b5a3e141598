"""Observations in model files and tables, for every model that has named outputs."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import logit, ndtri

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.files.toml import RelativePath, Section
from jaxhiv.io.tables import Table, read_table

if TYPE_CHECKING:
    from jaxhiv.models.observed import ObservedSeries

Positive = Annotated[float, Field(gt=0)]

_KEYS_OF_KIND = {
    "counts": {"errors", "completeness"},
    "proportions": {"errors", "of", "sizes", "design_effect"},
    "estimates": {"of", "se", "scale"},
}
# The keys that hold the data of a series which has no file.
_INLINE = {"years", "values", "sizes", "se"}


class ObservationSection(Section):
    """`[observations.NAME]`: a series, in a table that `file` names or written in place.

    A schema takes them as `observations: dict[str, ObservationSection]`.
    """

    kind: Literal["counts", "proportions", "estimates"] = "counts"
    output: str | None = None
    of: str | None = None
    group: str | list[str] | None = None
    errors: Literal["poisson", "negative-binomial", "binomial", "beta-binomial"] | None = None
    completeness: Positive | None = None
    design_effect: Positive | None = None
    scale: Literal["linear", "log", "logit"] | None = None
    file: RelativePath | None = None
    columns: dict[str, str] | None = None
    where: dict[str, Any] | None = None
    sheet: str | int | None = None
    years: list[float] | None = None
    values: list[float] | None = None
    sizes: Positive | list[Positive] | None = None
    se: Positive | list[Positive] | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        stated = {key for key, value in self if value is not None}
        allowed = _KEYS_OF_KIND[self.kind]
        of_other_kinds = set().union(*_KEYS_OF_KIND.values()) - allowed
        if foreign := stated & of_other_kinds:
            raise ValueError(
                f"{self.kind} take no {shortlist(sorted(foreign))}. Remove it, or change kind"
            )
        needed = {"years", "values"} | (_INLINE & allowed)
        if (stated & _INLINE) != (set() if self.file else needed):
            raise ValueError(f"give either file, or else {shortlist(sorted(needed))}")
        return self


class ReadObservations(NamedTuple):
    """Series by name, for `Dynamics.observe`, and the tables from which they came."""

    series: dict[str, "ObservedSeries"]
    tables: list[Table]

    @property
    def warnings(self) -> list[str]:
        return [warning for table in self.tables for warning in table.warnings]

    @property
    def digest(self) -> str:
        return hashlib.sha256("".join(table.digest for table in self.tables).encode()).hexdigest()


def observation_files(sections: Mapping[str, ObservationSection]) -> list[Path]:
    """The files that reading these sections opens."""
    return [section.file for section in sections.values() if section.file]


def read_observations(sections: Mapping[str, ObservationSection], name: str) -> ReadObservations:
    """The series of a model file called `name`. By default each observes its namesake output."""
    from jaxhiv.models import observed

    kinds = {kind.kind: kind for kind in observed.ObservedSeries.__subclasses__()}
    series, tables = {}, []
    for key, section in sections.items():
        output = section.output or key
        fields = section.model_dump(
            include=_KEYS_OF_KIND[section.kind] | _INLINE, exclude_none=True
        )
        fields["source"] = f"{name}, [observations.{key}]"
        if section.group is not None:
            is_set = isinstance(section.group, list)
            fields["groups"] = "+".join(section.group) if is_set else section.group
        if section.file:
            table = read_table(
                section.file, columns=section.columns, where=section.where, sheet=section.sheet
            )
            fields |= _table_fields(table, section, output)
            table.refuse_unused()
            tables.append(table)
        series[key] = kinds[section.kind](output, **fields)  # type: ignore[abstract]
    return ReadObservations(series, tables)


def _table_fields(table: Table, section: ObservationSection, output: str) -> dict[str, Any]:
    fields = _years(table) | {"source": table.name, "row_numbers": table.row_numbers.tolist()}
    for key in ("group", "completeness", "design_effect"):
        if key not in {"group", *_KEYS_OF_KIND[section.kind]} or not table.has(key):
            continue
        if getattr(section, key) is not None:
            raise InputError(
                f"{table.name} has a column '{table.header(key)}', and the model file gives {key} "
                "too. Remove one, or select rows with `where`."
            )
        if key == "group":
            fields["groups"] = table.labels(key).tolist()
        else:
            fields[key] = table.numbers(key)
    if "groups" in fields and len(table.origin.skipped.get("total", ())):
        table.warn("a total row was skipped. To observe everyone, write its group as 'all'.")
    if section.kind == "counts":
        fields["values"] = table.counts(_first(table, "value", output, "count"), missing="allow")
    elif section.kind == "proportions":
        fields |= _proportions(table, output)
    else:
        fields |= _estimates(table, output, section.scale or "linear")
    return fields


def _first(table: Table, *names: str) -> str:
    """The first of these columns that the table has."""
    for name in names:
        if table.has(name):
            return name
    raise InputError(
        f"{table.name} has no column {' or '.join(map(repr, names))}. Its headers are: "
        f'{shortlist(table.headers, 30)}. Name yours with columns = {{{names[0]} = "HEADER"}}.'
    )


def _years(table: Table) -> dict[str, Any]:
    """A number is a year or an instant, "1985-1987" is three years, and a date is an instant."""
    spans = table.spans("year")
    is_whole_years = (spans.start % 1 == 0) & (spans.end % 1 == 0) & (spans.end > spans.start)
    middle = (spans.start + spans.end) / 2
    first, last = np.where(is_whole_years, [spans.start, spans.end - 1], middle)
    return {
        "years": first,
        "last_years": table.numbers("last_year") if table.has("last_year") else last,
    }


def _proportions(table: Table, output: str) -> dict[str, Any]:
    size = _first(table, "size", "tested", "sample_size", "n")
    sizes = table.counts(size, missing="allow")
    name = _first(table, "value", "positive", "proportion", "prevalence", output)
    if name != "positive":
        return {"values": table.numbers(name, missing="allow"), "sizes": sizes}
    positive = table.counts(name, missing="allow")
    table.reject(
        positive > sizes, [name, size], "more are positive than tested", "Correct the row."
    )
    table.reject(np.isnan(sizes) & ~np.isnan(positive), size, "the size is missing", "Give it.")
    return {"values": positive / np.where(sizes > 0, sizes, np.nan), "sizes": sizes}


def _estimates(table: Table, output: str, scale: str) -> dict[str, Any]:
    """Without a standard error, `lower` and `upper` are 95% limits on the series's scale."""
    name = _first(table, "value", "estimate", output)
    values = table.numbers(name, missing="allow")
    spread = _first(table, "se", "standard_error", "lower")
    if spread != "lower":
        return {"values": values, "se": table.numbers(spread, missing="allow")}
    lower, upper = (table.numbers(limit, missing="allow") for limit in ("lower", "upper"))
    table.reject(
        (lower > values) | (upper < values),
        [name, "lower", "upper"],
        "the estimate lies outside its limits",
        "Correct the row.",
    )
    # By the delta method, the width on the series's scale becomes one on that of the values.
    with np.errstate(all="ignore"):
        width = {
            "linear": upper - lower,
            "log": np.log(upper / lower) * values,
            "logit": (logit(upper) - logit(lower)) * values * (1 - values),
        }[scale]
    return {"values": values, "se": width / (2 * ndtri(0.975))}
