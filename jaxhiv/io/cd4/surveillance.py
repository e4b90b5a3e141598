"""Yearly counts by population, whichever form they came in."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhiv.io.cd4.settings import Settings
from jaxhiv.io.tables import Table

CD4_SERIES = ("cd4_1", "cd4_2", "cd4_3", "cd4_4")
# Each series with the name of its file in the ECDC tool.
ECDC_NAMES = {
    "diagnoses": "HIV",
    "hiv_aids": "HIVAIDS",
    **{name: f"HIV_{name.upper()}" for name in CD4_SERIES},
    "aids": "AIDS",
    "deaths": "Dead",
}


class Read(Protocol):
    """Reads a table with the user's options."""

    def __call__(self, source: Any, *, name: str | None = None) -> Table: ...


@dataclasses.dataclass(frozen=True)
class Series:
    """Counts, with NaN where unobserved. `listed` is false for the years that had no row."""

    source: str
    counts: Float[np.ndarray, "year population"]
    listed: Bool[np.ndarray, " year"]


@dataclasses.dataclass(frozen=True)
class Surveillance:
    """The series that the input has, over consecutive years, and the settings that came with it.

    `origins` says where a setting was given, in the user's own terms. `replicates` is the size of
    the bootstrap that an ECDC file asks for.
    """

    name: str
    years: Int[np.ndarray, " year"]
    populations: tuple[str, ...]
    series: Mapping[str, Series]
    digest: str
    warnings: list[str]
    settings: Settings = dataclasses.field(default_factory=Settings)
    origins: Mapping[str, str] = dataclasses.field(default_factory=dict)
    replicates: int = 0

    @property
    def default_method(self) -> str:
        """The method of intervals, unless the user chooses one."""
        return "bootstrap" if self.replicates else "wald"

    def origin(self, key: str) -> str:
        """The start of a message about a setting."""
        return self.origins.get(key, f"{self.name}: the default {key}")

    def total(self, name: str) -> Float[np.ndarray, " year"]:
        """A series summed over the populations, with 0 where it is unobserved or absent."""
        if name not in self.series:
            return np.zeros(len(self.years))
        return np.nansum(self.series[name].counts, axis=1)
