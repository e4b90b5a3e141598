"""The options of `simulate`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions, SizeLimits
from jaxhiv.options.declaring import option

if TYPE_CHECKING:
    from jaxhiv.io.tables import TableSource
    from jaxhiv.io.transmission.file import ModelSource
    from jaxhiv.models.base import Model


@dataclass(frozen=True, eq=False)
class SimulateOptions(Command, IntervalOptions, SizeLimits, ReadingOptions):
    """Run a transmission or compartment model at its present values."""

    name: ClassVar[str] = "simulate"
    heading: ClassVar[str] = common.PROJECTION

    model: ModelSource | Model = common.model_argument()
    _: KW_ONLY
    cases: TableSource | None = option(
        None,
        forms.FILE,
        "AIDS counts to set beside the expected ones, in place of the model's own.",
    )
    uncertainty: str | None = option(
        None,
        forms.TEXT,
        "One run has no intervals: see calibrate and sweep.",
        metavar="METHOD",
        panel="Uncertainty",
    )
    draws: int | None = common.draws_option(None)

    @property
    def may_sample(self) -> bool:
        return False
