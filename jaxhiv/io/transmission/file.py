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
        given = self.settings.calibration
        return getattr(given, key) if key in given.model_fields_set else None

    def summary(self) -> dict[str, Any]:
        """The settings that a result records."""
        given = self.settings
        keys = {
            "first_year",
            "last_year",
            "steps_per_year",
            "groups",
            "incubation",
            "interventions",
        }
        return given.model_dump(include=keys) | given.adjustments.model_dump()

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
            if absent is None and (missing := [name for name in groups if name not in value]):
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
        given, arrays = self.settings, {}
        for key in _PER_GROUP:
            value = getattr(given, key)
            with self.blaming(key):
                # A mortality that the groups share lets them share one convolution kernel.
                shared = key == "mortality" and isinstance(value, float)
                arrays[key] = np.array(value if shared else self.by_group(value))
        arrays["infectivity"] = self._matrix("infectivity", given.infectivity)
        if given.mixing is not None:
            arrays["mixing"] = self._matrix("mixing", given.mixing)
            for group, total in zip(given.groups, arrays["mixing"].sum(axis=1), strict=True):
                if abs(total - 1) > 1e-6:
                    raise InputError(
                        f"{self.name}: mixing: the row of {group} sums to {total:.7g}. Give the "
                        "shares of that group's contacts, which sum to 1."
                    )
        if given.contact_rates is not None:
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
        given = self.settings
        series = [np.atleast_1d(rates) for rates in self.by_group(given.contact_rates)]
        years = given.last_year - given.first_year + 1
        for group, rates in zip(given.groups, series, strict=True):
            if not 0 < len(rates) <= years:
                raise InputError(
                    f"{group} has {len(rates)} rates. Give from 1 to {years}: one for each year "
                    f"from {given.first_year}, of which the last continues."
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
    given = validate(content, TransmissionSettings, name, folder=folder)
    file, years = ModelFile(given, name, folder), range(given.first_year, given.last_year + 1)
    if not years:
        raise InputError(
            f"{name}: last_year = {given.last_year} is before first_year = {given.first_year}. "
            "Correct one of them."
        )
    check_size(f"{name}: groups", groups=len(given.groups), max_groups=max_groups)
    steps = (given.last_year + 1 - given.first_year) * given.steps_per_year
    check_size(
        f"{name}: first_year, last_year and steps_per_year", steps=steps, max_steps=max_steps
    )
    if outside := [year for year in given.report_years if year not in years]:
        raise InputError(
            f"{name}: report_years: {outside[0]} is not from {years[0]} to {years[-1]}. Remove it, "
            "or change last_year."
        )
    with file.blaming("group_names"):
        long = file.by_group(given.group_names, absent="")
        if len({own or group for own, group in zip(long, given.groups, strict=True)}) < len(long):
            raise InputError("a name is given twice. Give each group its own.")
    for label, change in given.interventions.items():
        key = f"{name}: interventions.{label}"
        if not given.first_year <= change.start < given.last_year + 1:
            raise InputError(
                f"{key}.start = {change.start:g} is outside the simulated years. Give a time from "
                f"{years[0]} to the end of {years[-1]}."
            )
        if change.end is not None and change.end <= change.start:
            raise InputError(
                f"{key}.end = {change.end:g} is not after its start. A year stands for its first "
                f"moment, so one year from {change.start:g} ends at {change.start + 1:g}."
            )
    if (given.aids_survival is None) == (given.diagnoses is None):
        raise InputError(
            f"{name}: give either aids_survival, a duration, or [[diagnoses]], each with a share "
            "and a mean_survival; but not both."
        )
    if not file.arrays()["initial_infected"].any():
        raise InputError(
            f"{name}: initial_infected is 0 in every group. Give at least one above 0."
        )
    return file
