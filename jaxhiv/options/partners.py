"""The options of `partners`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxhiv.io.durations import Spec
    from jaxhiv.io.tables import TableSource

_RATE = forms.NUMBER_OR_TEXT._replace(metavar="RATE|free")


@dataclass(frozen=True, eq=False)
class PartnersOptions(Command, IntervalOptions, ReadingOptions):
    """Estimate transmission rates by stage, from the partners of people with AIDS."""

    name: ClassVar[str] = "partners"
    heading: ClassVar[str] = common.COHORTS

    data: TableSource = argument(
        forms.FILE,
        "One row for each couple, in months.",
        in_python="Its columns are `exposure_before`, `exposure_after`, `last_negative` and "
        "`first_positive`; optionally `risk_group`, `contact_rate` and `outside_risk`.",
    )
    _: KW_ONLY
    incubation: Spec = option(
        "longini",
        forms.DURATION,
        "The index cases' time to AIDS; in months, unless it names a unit.",
    )
    stage_shares: Sequence[float] | None = option(
        None,
        forms.NUMBERS,
        "The relative lengths of stages 1, 2 and 3.",
        in_python="By default the incubation's own if it has three stages, or else those of "
        "Longini and others.",
        metavar="A,B,C",
    )
    stage_1_rate: float | str = option(
        0.0, _RATE, "The monthly rate before antibodies appear, or free to estimate it."
    )
    outside_rate: float | str = option(
        0.0, _RATE, "The monthly rate from outside the couple, or free to estimate it."
    )
    contact_rate: float | None = option(
        None,
        forms.NUMBER,
        "Report rates at these contacts a month; by default the column's mean, or 11.",
    )
    averaging: str = option(
        "rate", forms.TEXT, "What is averaged over the incubation: rate or probability."
    )
    reference_group: str | None = option(
        None, forms.TEXT, "The risk group with which the others are compared."
    )
    max_groups: int = common.max_groups_option()
    uncertainty: str | None = common.method_option("profile")
