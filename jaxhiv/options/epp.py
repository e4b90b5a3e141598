"""The options of `epp`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    import os
    from collections.abc import Sequence

    from jaxhiv.io.epp.spectrum import SpectrumFile
    from jaxhiv.io.tables import TableSource


@dataclass(frozen=True, eq=False)
class EppOptions(Command, IntervalOptions, ReadingOptions):
    """Project or fit UNAIDS's model of adults by age, sex, CD4 stage and time on ART."""

    name: ClassVar[str] = "epp"
    heading: ClassVar[str] = common.SURVEILLANCE

    data: str | os.PathLike[str] | SpectrumFile = argument(
        forms.FILE, "A country's Spectrum file.", metavar="FILE.PJNZ"
    )
    _: KW_ONLY
    fit: bool = option(
        False,
        forms.FLAG,
        "Estimate transmission from surveillance, in place of the file's incidence.",
    )
    curve: str | None = option(
        None, forms.TEXT, "The transmission rate: r-hybrid, the default, or r-spline."
    )
    surveillance: TableSource | list[TableSource] | None = option(
        None, forms.REPEATED_FILES, "A table of data in place of the file's own."
    )
    populations: TableSource | None = option(
        None, forms.FILE, "A table of the regions' populations, which data by region need."
    )
    region: str | None = option(None, forms.TEXT, "Fit this region alone.")
    joint: bool = option(
        False, forms.FLAG, "Let the regions share information, through a hierarchical prior."
    )
    epidemic_start: float | None = option(
        None,
        forms.NUMBER,
        "When the first infections occur; by default as in the file, or else 1975.",
        metavar="YEAR",
    )
    art_coverage: float | Sequence[float] | None = option(
        None,
        forms.REPEATED_NUMBERS,
        "A scenario in which this share of adults with HIV comes to be on ART.",
        metavar="SHARE",
    )
    scenario_years: Sequence[int] | None = option(
        None,
        forms.YEAR_RANGE,
        "The last year that scenarios leave unchanged, and the year they are met.",
    )
    as_eppasm: bool = option(
        False, forms.FLAG, "Follow the R package eppasm where it departs from Spectrum."
    )
    uncertainty: str | None = common.method_option(None, "A fit's default is importance.")
    draws: int | None = common.draws_option(2000)

    @property
    def may_sample(self) -> bool:
        return self.fit if self.uncertainty is None else super().may_sample
