"""The study file of a joint fit: its data sets, and what they share."""

import graphlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import ConfigDict, Field, create_model, field_validator

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.files.toml import RelativePath, Section, load_toml, validate
from jaxhiv.limits import MAX_DATA_SETS
from jaxhiv.options import (
    BackcalcOptions,
    CD4Options,
    IncubationOptions,
    PartnersOptions,
    StagesOptions,
)
from jaxhiv.options.common import Command
from jaxhiv.options.declaring import toml_fields

StudySource = str | os.PathLike[str] | Mapping[str, Any]


class Taken(Section):
    """`{from = "study"}`: what another data set estimates."""

    source: str = Field(alias="from")


Waiting = Taken | str


class DataSet(Section):
    """What every data set has. From Python, `file` may be a DataFrame."""

    command: str
    file: Any

    @field_validator("file")
    @classmethod
    def _located(cls, value: Any, info: Any) -> Any:
        if isinstance(value, int | float | list):
            raise ValueError("give a path in quotes")
        if not isinstance(value, str | os.PathLike):
            return value
        return validate({"file": value}, _File, "file", folder=info.context["folder"]).file

    def taken(self) -> dict[str, str]:
        """The data set from which each key is taken."""
        return {key: value.source for key, value in self if isinstance(value, Taken)}

    def options(self) -> dict[str, Any]:
        """The keys given for the command itself."""
        apart = {*DataSet.model_fields, *self.taken()}
        return {key: getattr(self, key) for key in self.model_fields_set - apart}


class _File(Section):
    file: RelativePath


def _data_set_of(options: type[Command], keys: str, **changed: Any) -> type[DataSet]:
    """A data set whose keys are these options of its command. `changed` ones have other types."""
    fields = toml_fields(options, keys.split())
    fields |= {key: (kind | None, None) for key, kind in changed.items()}
    return create_model(options.name, __base__=DataSet, **fields)


_READING = "columns where sheet ignore factors event_value drop_incomplete exclusive_ends"


class _Calibrate(DataSet):
    incubation: Taken | None = None
    aids_survival: Taken | None = None
    infectivity: Taken | None = None


class OwnModel(DataSet):
    """From Python: any model with its data. Further keys name durations that it takes."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Taken]

    command: str = "model"
    file: None = None
    model: Any
    data: Any
    free: list[str] | None = None
    fixed: dict[str, Any] | None = None
    unit: str = "years"


_COMMANDS: dict[str, type[DataSet]] = {
    "incubation": _data_set_of(
        IncubationOptions,
        f"{_READING} family shift covariates at observed_from observed_to exposure_growth "
        "precision unit",
    ),
    "stages": _data_set_of(
        StagesOptions,
        f"{_READING} transitions exact_entry censored covariates at start target unit",
    ),
    "partners": _data_set_of(
        PartnersOptions,
        f"{_READING} stage_shares stage_1_rate outside_rate contact_rate averaging",
        incubation=Waiting,
    ),
    "backcalc": _data_set_of(
        BackcalcOptions,
        f"{_READING} death_rate order smoothing errors start forecast growth",
        incubation=Waiting,
        survival=Waiting,
        treatment=RelativePath,
        delays=RelativePath,
    ),
    "cd4": _data_set_of(
        CD4Options,
        "knots by_group",
        settings=RelativePath,
        errors=Literal["poisson", "negative-binomial"],
    ),
    "calibrate": _Calibrate,
}
_SOURCES = {"infectivity": ("partners",)}
_DURATION_SOURCES = ("incubation", "stages", "model")


class _Study(Section):
    format: Literal[1] = 1
    title: str = "Joint fit"
    data: dict[str, dict[str, Any]] = Field(min_length=1, max_length=MAX_DATA_SETS)
    share: list[list[str]] = Field(default_factory=list)
    priors: dict[str, Any] = Field(default_factory=dict)


class Study(NamedTuple):
    """A checked study. Each data set comes after those that it takes anything from."""

    name: str
    folder: Path
    title: str
    data: dict[str, DataSet]
    share: list[list[str]]
    priors: dict[str, Any]


def read_study(source: StudySource | Study) -> Study:
    """Check a study file, or a mapping with the same keys. No data are read yet."""
    if isinstance(source, Study):
        return source
    if isinstance(source, Mapping):
        content, name, folder = source, "the study", Path()
    else:
        content, name, folder = load_toml(source), str(source), Path(source).parent
    study = validate(content, _Study, name, folder=folder)
    data = {key: _data_set(key, table, name, folder) for key, table in study.data.items()}
    _check_sources(data, name)
    shared = [parameter for names in study.share for parameter in names]
    if any(len(names) < 2 for names in study.share) or len(set(shared)) < len(shared):
        raise InputError(
            f"{name}: give share as lists of two or more parameters, each named once, as in "
            '[["men.duration.shape", "women.duration.shape"]].'
        )
    return Study(name, folder, study.title, _sources_first(data, name), study.share, study.priors)


def _check_sources(data: Mapping[str, DataSet], name: str) -> None:
    """Each `{from = ...}` must name a data set that estimates what is taken from it."""
    for key, data_set in data.items():
        for role, origin in data_set.taken().items():
            where = f"{name}: data.{key}.{role}"
            commands = _SOURCES.get(role, _DURATION_SOURCES)
            if origin not in data:
                raise InputError(
                    f"{where}: there is no data set '{origin}'. {suggestion(origin, data)}"
                )
            if data[origin].command not in commands:
                raise InputError(
                    f"{where}: '{origin}' does not estimate that. Take it from a data set whose "
                    f"command is {' or '.join(commands)}."
                )


def _sources_first(data: Mapping[str, DataSet], name: str) -> dict[str, DataSet]:
    sources = {key: list(data_set.taken().values()) for key, data_set in data.items()}
    try:
        return {key: data[key] for key in graphlib.TopologicalSorter(sources).static_order()}
    except graphlib.CycleError as error:
        cycle = shortlist(dict.fromkeys(error.args[1]))
        raise InputError(f"{name}: {cycle} take from one another. Use share instead.") from None


def _data_set(key: str, table: Mapping[str, Any], name: str, folder: Path) -> DataSet:
    where = f"{name}, [data.{key}]"
    command = table.get("command")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,39}", key):
        raise InputError(f"{where}: name a data set by up to 40 letters, digits, - and _.")
    if command is None and not isinstance(table.get("model", ""), str):
        return validate(table, OwnModel, where, folder=folder)
    if command is None:
        raise InputError(
            f"{where}: the key 'command' is missing. Give one of: {shortlist(_COMMANDS)}."
        )
    if str(command) not in _COMMANDS:
        hint = suggestion(str(command), _COMMANDS)
        raise InputError(f"{where}: a joint fit has no command '{command}'. {hint}")
    return validate(table, _COMMANDS[command], where, folder=folder)
