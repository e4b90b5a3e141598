"""The file that `sweep` and `sensitivity` read: a model, or an analysis to fit."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pydantic import ConfigDict, Field

from jaxhiv.io.compartments.file import CompartmentFile, is_compartment_model, read_compartment_file
from jaxhiv.io.files.toml import Section, load_toml, validate
from jaxhiv.io.sweep.settings import SweepSettings
from jaxhiv.io.transmission.file import ModelFile, ModelSource, read_model_file
from jaxhiv.limits import MAX_GROUPS, MAX_STEPS


class FitSettings(Section):
    """An analysis, the group whose model is swept, and any keywords of the analysis."""

    model_config = ConfigDict(extra="allow")

    analysis: Literal[
        "ages", "backcalc", "cd4", "delays", "epp", "incubation", "partners", "stages"
    ]
    group: str | None = None


class _Settings(Section):
    format: int = Field(default=1, ge=1, le=1)
    fit: FitSettings
    sweep: SweepSettings | None = None


@dataclasses.dataclass(frozen=True)
class FitFile:
    """The settings of a file with a `[fit]` table, the name that messages give it, its folder."""

    settings: _Settings
    name: str
    folder: Path


SweepSource: TypeAlias = ModelSource | FitFile | CompartmentFile


def read_sweep_file(
    source: SweepSource, *, max_groups: int = MAX_GROUPS, max_steps: int = MAX_STEPS
) -> ModelFile | FitFile | CompartmentFile:
    """Read and check a TOML file, or a mapping with the same keys."""
    if isinstance(source, ModelFile | FitFile | CompartmentFile):
        return source
    content: Mapping[str, Any]
    if isinstance(source, Mapping):
        content, name, folder = source, "The model", Path()
    else:
        content, name, folder = load_toml(source), os.fspath(source), Path(source).parent
    if "fit" in content:
        return FitFile(validate(content, _Settings, name), name, folder)
    if is_compartment_model(content):
        return read_compartment_file(source, max_groups=max_groups, max_steps=max_steps)
    return read_model_file(source, max_groups=max_groups, max_steps=max_steps)
