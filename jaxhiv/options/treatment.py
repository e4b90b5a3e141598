"""The options of `treatment`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxhiv.io.backcalc import TreatmentSource
    from jaxhiv.io.tables import TableSource


@dataclass(frozen=True, eq=False)
class TreatmentOptions(Command, IntervalOptions, ReadingOptions):
    """Estimate treated times to AIDS and the uptake of treatment from a cohort, for backcalc.

    The result's `fit` maps labels such as "times" or "drug users, uptake" to fits.
    """

    name: ClassVar[str] = "treatment"
    heading: ClassVar[str] = common.COHORTS

    data: TableSource = argument(
        forms.FILE,
        "A cohort: times by leg, and who was treated.",
        in_python="Rows have `stage` or `cd4`; `leg` with `lower` and `upper` for the times; "
        "`year` and `treated` for uptake; and an optional `count` and `group`.",
    )
    _: KW_ONLY
    base: TreatmentSource | None = option(
        None,
        forms.FILE,
        "A treatment file, to copy with the estimates as treatment.toml.",
        metavar="FILE.toml",
    )
    knots: Sequence[float] | None = option(
        None,
        forms.NUMBERS,
        "Uptake is linear between these years; by default the base's, or the first and last.",
        metavar="1996,1999",
    )
    by_stage: bool = option(False, forms.FLAG, "Uptake differs by stage.")
    unit: str = common.unit_option("The unit of the times in the file. Estimates are in years.")
    max_groups: int = common.max_groups_option()
