"""The treatment file: its keys, and their checks."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.backcalc import TreatmentSource
from jaxhiv.io.files.toml import Section, load_toml, validate
from jaxhiv.limits import MAX_PATHWAYS, MAX_SCHEDULE_POINTS, MAX_STATES

Chance = Annotated[float, Field(ge=0, le=1)]
Rate = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Year = Annotated[float, Field(ge=0, le=2400)]
Years = Annotated[list[Year], Field(min_length=1, max_length=MAX_SCHEDULE_POINTS)]

_MOST_LEGS_IN_PATHWAY = 8


def _require(holds: Any, message: str) -> None:
    if not holds:
        raise ValueError(message)


def _check_schedule(years: list[float], values: list[Any], name: str) -> None:
    _require((np.diff(years) > 0).all(), "'years' must rise")
    _require(len(values) == len(years), f"give one of '{name}' for each of the {len(years)} years")


class Stages(Section):
    """Yearly rates. The last forward move is to AIDS; the first backward one leaves stage 2."""

    initial: Annotated[list[Chance], Field(min_length=1, max_length=MAX_STATES)]
    forward: list[Positive]
    backward: list[Rate] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.initial)
        _require(abs(sum(self.initial) - 1) < 1e-3, "the shares in 'initial' must sum to 1")
        _require(len(self.forward) == count, f"give {count} 'forward' rates, one for each stage")
        fits = self.backward is None or len(self.backward) == count - 1
        _require(fits, f"give {count - 1} 'backward' rates, from stage 2 on")
        return self


class UptakeSchedule(Section):
    """Each chance is one number, or a list by stage."""

    years: Years
    chances: list[Chance | list[Chance]]
    per: Literal["arrival", "year"] = "arrival"

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_schedule(self.years, self.chances, "chances")
        return self


class Times(Section):
    scale: Positive
    stage_effects: list[float]
    intercepts: dict[str, float] = Field(max_length=MAX_PATHWAYS)


class Pathway(Section):
    legs: Annotated[list[str], Field(min_length=1, max_length=_MOST_LEGS_IN_PATHWAY)]
    share: Chance = 1.0


class TreatmentClass(Section):
    pathways: list[Pathway] = Field(max_length=MAX_PATHWAYS)

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        total = sum(pathway.share for pathway in self.pathways)
        _require(abs(total - 1) < 1e-3, f"the shares of the pathways sum to {total:g}, not 1")
        return self


class EarlierClass(TreatmentClass):
    """`shares` are the parts of those starting treatment in each year who start with this."""

    years: Years
    shares: list[Chance]

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_schedule(self.years, self.shares, "shares")
        return self


class TreatmentFile(Section):
    """`groups` holds, for any group, the keys in which it differs."""

    format: Literal[1] = 1
    stages: Stages
    uptake: UptakeSchedule
    times: Times
    haart: TreatmentClass
    pre_haart: EarlierClass | None = None
    classes: Literal[2, 3, "aic"] = "aic"
    sums: Literal["convolution", "moments"] = "convolution"
    kappa: Rate | None = None
    death_rate: Rate | None = None
    stand_ins: bool = False
    groups: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.stages.initial)
        effects = len(self.times.stage_effects)
        _require(effects == count, f"give {count} 'times.stage_effects', one for each stage")
        lengths = {len(row) for row in self.uptake.chances if isinstance(row, list)}
        _require(lengths <= {count}, f"a list in 'uptake.chances' needs {count} stages")
        _require(self.classes != 3 or self.pre_haart, "classes = 3 needs a table [pre_haart]")
        known = self.times.intercepts
        for leg in (leg for pathway in self.pathways() for leg in pathway.legs):
            _require(leg in known, f"the leg '{leg}' has no intercept. {suggestion(leg, known)}")
        return self

    def pathways(self) -> list[Pathway]:
        return self.haart.pathways + (self.pre_haart.pathways if self.pre_haart else [])


def load_treatment(source: TreatmentSource) -> tuple[dict[str, Any], str]:
    """The checked content of a file or mapping, and what messages call it."""
    name = "the treatment" if isinstance(source, Mapping) else str(source)
    content = dict(source) if isinstance(source, Mapping) else load_toml(source)
    validate(content, TreatmentFile, name)
    return content, name


def read_treatment(source: TreatmentSource, groups: tuple[str, ...]) -> list[TreatmentFile]:
    """The settings of each group."""
    content, name = load_treatment(source)
    changes = content.pop("groups", {})
    # With one group selected from a file of several, the others' settings are merely unused.
    unknown = [group for group in changes if group not in groups]
    if unknown and len(groups) > 1:
        raise InputError(
            f"{name}: the cases have no group '{unknown[0]}'. {suggestion(unknown[0], groups)}"
        )
    return [
        validate(merged(content, changes.get(group, {})), TreatmentFile, f"{name}, group '{group}'")
        for group in groups
    ]


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes`, table by table."""
    content = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(base.get(key), Mapping):
            content[key] = merged(base[key], value)
        else:
            content[key] = value
    return content
