"""Yearly counts by population, whichever form they came in."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhiv.io.cd4.settings import Settings
from jaxhiv.io.tables import Table

if TYPE_CHECKING:
    from jaxhiv.io.cd4.case_file import CaseFile

CD4_SERIES = ("cd4_1", "cd4_2", "cd4_3", "cd4_4")
DIAGNOSIS_SERIES = ("diagnoses", "hiv_aids", *CD4_SERIES)
MIGRATION_SERIES = ("emigrants", "diagnosed_abroad", "imported_diagnoses", "imported_infections")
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
class YearlySeries:
    """Counts, with NaN where unobserved. `listed` is false for the years that had no row.

    `completeness` is the share of each count that has been reported so far.
    """

    source: str
    counts: Float[np.ndarray, "year population"]
    listed: Bool[np.ndarray, " year"]
    completeness: Float[np.ndarray, "year #population"] | float = 1.0

    def completed(self) -> Self:
        """The counts that are expected once all is reported."""
        return dataclasses.replace(self, counts=self.counts / self.completeness, completeness=1.0)

    def summed(self, places: Sequence[int] | slice = slice(None)) -> Self:
        """The sum of some populations, as one."""
        shares = np.broadcast_to(self.completeness, self.counts.shape)[:, places]
        counts = self.counts[:, places]
        total = counts.sum(axis=1, keepdims=True)
        eventual = (counts / shares).sum(axis=1, keepdims=True)
        share = np.divide(total, eventual, out=shares.mean(axis=1)[:, None], where=eventual > 0)
        return dataclasses.replace(self, counts=total, completeness=share)


@dataclasses.dataclass(frozen=True)
class DiagnosisCounts:
    """The series that the input has, over consecutive years, and the settings that came with it.

    `origins` says where a setting was given, in the user's own terms. `replicates` is the size of
    the bootstrap that an ECDC file asks for. `cases` are the rows behind the counts, if any, and
    `additions` the counts of other files, which replace these after any adjustment.
    """

    name: str
    years: Int[np.ndarray, " year"]
    populations: tuple[str, ...]
    series: Mapping[str, YearlySeries]
    digest: str
    warnings: list[str]
    settings: Settings = dataclasses.field(default_factory=Settings)
    origins: Mapping[str, str] = dataclasses.field(default_factory=dict)
    replicates: int = 0
    cases: "CaseFile | None" = None
    additions: tuple["DiagnosisCounts", ...] = ()

    @property
    def default_method(self) -> str:
        """The method of intervals, unless the user chooses one."""
        return "bootstrap" if self.replicates else "wald"

    def origin(self, key: str) -> str:
        """The start of a message about a setting."""
        return self.origins.get(key, f"{self.name}: the default {key}")

    def total(self, name: str) -> Float[np.ndarray, " year"]:
        """A series once all is reported, summed over the populations: 0 if unobserved or absent."""
        if name not in self.series:
            return np.zeros(len(self.years))
        return np.nansum(self.series[name].completed().counts, axis=1)

    def with_series(
        self, series: Mapping[str, YearlySeries], populations: tuple[str, ...] | None = None
    ) -> Self:
        """The data with these series added or replaced; with new populations, these alone."""
        if populations:
            return dataclasses.replace(self, series=series, populations=populations)
        return dataclasses.replace(self, series={**self.series, **series})

    def summed(self) -> Self:
        """Everybody as one population."""
        totals = {key: series.summed() for key, series in self.series.items()}
        return self.with_series(totals, ("all",))

    def on_axes(
        self, years: np.ndarray, populations: tuple[str, ...] | None = None, fill: float = 0.0
    ) -> Self:
        """The data over other years, whose counts are `fill`, and more populations."""
        populations = populations or self.populations
        # The years in common, as masks of the old and of the new axis.
        old, new = np.isin(self.years, years), np.isin(years, self.years)
        cells = np.ix_(new, np.array([populations.index(name) for name in self.populations]))

        def moved(key: str, series: YearlySeries) -> YearlySeries:
            counts = np.zeros((len(years), len(populations)))
            listed = np.zeros(len(years), bool)
            counts[~new] = fill if key in ("hiv_aids", "aids") else 0
            counts[cells] = series.counts[old]
            listed[new] = series.listed[old]
            shares = np.ones_like(counts)
            shares[new] = np.broadcast_to(series.summed().completeness, (len(old), 1))[old]
            shares[cells] = np.broadcast_to(series.completeness, series.counts.shape)[old]
            return YearlySeries(series.source, counts, listed, shares)

        series = {key: moved(key, original) for key, original in self.series.items()}
        return dataclasses.replace(self, years=years, populations=populations, series=series)


def needed_series(present: Iterable[str], *, partial: bool) -> tuple[str, ...]:
    """The series that data must have. The CD4 stages come all four or not at all.

    `partial` data only add to others, and need no diagnoses.
    """
    needed: tuple[str, ...] = () if partial else ("diagnoses", "hiv_aids")
    if set(CD4_SERIES) & set(present):
        needed += CD4_SERIES
    return needed


def aligned(copies: Sequence[DiagnosisCounts]) -> list[DiagnosisCounts]:
    """Versions of the same data, each with every population that any of them has."""
    populations = tuple(sorted({name for copy in copies for name in copy.populations}))
    return [copy.on_axes(copy.years, populations) for copy in copies]


def mean_of(copies: Sequence[DiagnosisCounts]) -> DiagnosisCounts:
    """The mean counts of several versions of the same data."""
    copies = aligned(copies)

    def mean(key: str) -> YearlySeries:
        parts = [copy.series[key] for copy in copies]
        counts = np.mean([part.counts for part in parts], axis=0)
        eventual = np.mean([part.completed().counts for part in parts], axis=0)
        shares = np.divide(
            counts, eventual, out=np.array(parts[0].completeness), where=eventual > 0
        )
        return dataclasses.replace(parts[0], counts=counts, completeness=shares)

    return copies[0].with_series({key: mean(key) for key in copies[0].series})
