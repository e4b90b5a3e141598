"""A transmission model file, read and checked."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.files.toml import load_toml, validate
from jaxhiv.io.transmission.schema import FORMAT, TransmissionSettings
from jaxhiv.limits import MAX_GROUPS, MAX_STEPS, check_size

_PER_GROUP = ("at_risk", "initial_infected", "mortality", "recruitment", "aids_share")


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """The settings of a model file, the name that messages give it, and its folder."""

    settings: TransmissionSettings
    name: str
    folder: Path

    @property
    def digest(self) -> str:
        """A hash of the settings, whatever their layout and wherever the file lies."""
        content = self.settings.model_dump(mode="json", exclude_defaults=True, exclude={"cases"})
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

    @property
    def warnings(self) -> list[str]:
        return []

    def calibration(self, key: str) -> Any:
        """A key of `[calibration]`, or None where the file leaves it out."""
        section = self.settings.calibration
        return getattr(section, key) if key in section.model_fields_set else None

    def summary(self) -> dict[str, Any]:
        """The settings that a result records."""
        settings = self.settings
        keys = {
            "first_year",
            "last_year",
            "steps_per_year",
            "groups",
            "incubation",
            "interventions",
        }
        return settings.model_dump(include=keys) | settings.adjustments.model_dump()

    @contextmanager
    def blaming(self, key: str = "") -> Iterator[None]:
        """Put the file and the key in front of any input error."""
        try:
            yield
        except InputError as error:
            raise InputError(": ".join(filter(None, [self.name, key, str(error)]))) from None

    def by_group(self, value: Any, *, absent: Any = None) -> list[Any]:
        """One value for each group, from a single value, a list or a table by name."""
        groups = self.settings.groups
        if isinstance(value, Mapping):
            if unknown := [name for name in value if name not in groups and name != "default"]:
                hint = suggestion(unknown[0], groups)
                raise InputError(f"there is no group '{unknown[0]}'. {hint}")
            absent = value.get("default", absent)
            missing = [name for name in groups if name not in value]
            if missing and absent is None:
                raise InputError(f"there is no value for {shortlist(missing)}. Add one for each.")
            return [value.get(name, absent) for name in groups]
        if not isinstance(value, list):
            return [value] * len(groups)
        if len(value) != len(groups):
            raise InputError(
                f"there are {len(value)} values for {len(groups)} groups. Give one for each of "
                f"{shortlist(groups)}."
            )
        return value

    def arrays(self) -> dict[str, np.ndarray]:
        """The model's own numerical parameters, by name."""
        settings = self.settings
        arrays = {}
        for key in _PER_GROUP:
            value = getattr(settings, key)
            with self.blaming(key):
                # A mortality that the groups share lets them share one convolution kernel.
                shared = key == "mortality" and isinstance(value, float)
                arrays[key] = np.array(value if shared else self.by_group(value))
        arrays["infectivity"] = self._matrix("infectivity", settings.infectivity)
        if settings.mixing is not None:
            arrays["mixing"] = self._matrix("mixing", settings.mixing)
            for group, total in zip(settings.groups, arrays["mixing"].sum(axis=1), strict=True):
                if abs(total - 1) > 1e-6:
                    raise InputError(
                        f"{self.name}: mixing: the row of {group} sums to {total:.7g}. Give the "
                        "shares of that group's contacts, which sum to 1."
                    )
        if settings.contact_rates is not None:
            with self.blaming("contact_rates"):
                arrays["contact_rates"] = self._contact_rates()
        return arrays

    def _matrix(self, key: str, value: Any) -> Float[np.ndarray, "group source"]:
        with self.blaming(key):
            rows = self.by_group(value)
        matrix = []
        for group, row in zip(self.settings.groups, rows, strict=True):
            with self.blaming(f"{key}, row of {group}"):
                matrix.append(self.by_group(row, absent=0.0))
        return np.array(matrix)

    def _contact_rates(self) -> Float[np.ndarray, "year group"]:
        settings = self.settings
        series = [np.atleast_1d(rates) for rates in self.by_group(settings.contact_rates)]
        years = settings.last_year - settings.first_year + 1
        for group, rates in zip(settings.groups, series, strict=True):
            if not 0 < len(rates) <= years:
                raise InputError(
                    f"{group} has {len(rates)} rates. Give from 1 to {years}: one for each year "
                    f"from {settings.first_year}, of which the last continues."
                )
        longest = max(map(len, series))
        return np.stack([np.pad(rates, (0, longest - len(rates)), "edge") for rates in series], 1)


ModelSource: TypeAlias = ModelFile | str | os.PathLike[str] | Mapping[str, Any]


def read_model_file(
    source: ModelSource, *, max_groups: int = MAX_GROUPS, max_steps: int = MAX_STEPS
) -> ModelFile:
    """Read and check a TOML file, or a mapping with the same keys."""
    if isinstance(source, ModelFile):
        return source
    if isinstance(source, Mapping):
        content, name, folder = source, "The model", Path()
    else:
        content, name, folder = load_toml(source), str(source), Path(source).parent
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise InputError(
            f"{name} has format {content['format']}, and this jaxhiv reads up to {FORMAT}. "
            "Upgrade jaxhiv."
        )
    file = ModelFile(validate(content, TransmissionSettings, name, folder=folder), name, folder)
    _check_extent(file, max_groups, max_steps)
    _check_group_names(file)
    _check_interventions(file)
    if (file.settings.aids_survival is None) == (file.settings.diagnoses is None):
        raise InputError(
            f"{name}: give either aids_survival, a duration, or [[diagnoses]], each with a share "
            "and a mean_survival; but not both."
        )
    if not file.arrays()["initial_infected"].any():
        raise InputError(
            f"{name}: initial_infected is 0 in every group. Give at least one above 0."
        )
    return file


def _check_extent(file: ModelFile, max_groups: int, max_steps: int) -> None:
    """The years, and the numbers of groups and time steps."""
    name, settings = file.name, file.settings
    first, last = settings.first_year, settings.last_year
    if last < first:
        raise InputError(
            f"{name}: last_year = {last} is before first_year = {first}. Correct one of them."
        )
    check_size(f"{name}: groups", groups=len(settings.groups), max_groups=max_groups)
    steps = (last + 1 - first) * settings.steps_per_year
    check_size(
        f"{name}: first_year, last_year and steps_per_year", steps=steps, max_steps=max_steps
    )
    for year in settings.report_years:
        if not first <= year <= last:
            raise InputError(
                f"{name}: report_years: {year} is not from {first} to {last}. Remove it, or change "
                "last_year."
            )


def _check_group_names(file: ModelFile) -> None:
    groups = file.settings.groups
    with file.blaming("group_names"):
        long_names = file.by_group(file.settings.group_names, absent="")
        labels = {name or group for name, group in zip(long_names, groups, strict=True)}
        if len(labels) < len(groups):
            raise InputError("a name is given twice. Give each group its own.")


def _check_interventions(file: ModelFile) -> None:
    first, last = file.settings.first_year, file.settings.last_year
    for label, change in file.settings.interventions.items():
        key = f"{file.name}: interventions.{label}"
        if not first <= change.start < last + 1:
            raise InputError(
                f"{key}.start = {change.start:g} is outside the simulated years. Give a time from "
                f"{first} to the end of {last}."
            )
        if change.end is not None and change.end <= change.start:
            raise InputError(
                f"{key}.end = {change.end:g} is not after its start. A year stands for its first "
                f"moment, so one year from {change.start:g} ends at {change.start + 1:g}."
            )
