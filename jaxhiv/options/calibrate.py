"""The options of `calibrate`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions, SizeLimits
from jaxhiv.options.declaring import option

if TYPE_CHECKING:
    from collections.abc import Mapping

    from jaxhiv.io.tables import TableSource
    from jaxhiv.io.transmission.aids_counts import Cases
    from jaxhiv.io.transmission.file import ModelSource
    from jaxhiv.models.base import Model
    from jaxhiv.models.observed import ObservedSeries


@dataclass(frozen=True, eq=False)
class CalibrateOptions(Command, IntervalOptions, SizeLimits, ReadingOptions):
    """Fit a transmission or compartment model to its data, and project the epidemic.

    `result.fit.model` is the calibrated model, and saving the result writes it as calibrated.toml.
    """

    name: ClassVar[str] = "calibrate"
    heading: ClassVar[str] = common.PROJECTION

    model: ModelSource | Model = common.model_argument()
    _: KW_ONLY
    cases: TableSource | Cases | None = option(
        None, forms.FILE, "AIDS counts by year and group, in place of the model's own."
    )
    observations: Mapping[str, ObservedSeries] | None = option(
        None, None, "Further series by name, such as deaths or prevalence surveys."
    )
    fit_incubation: bool = option(
        False, forms.FLAG, "Fit the incubation's hazards too, under the file's incubation_sd."
    )
    objective: str | None = option(
        None, forms.TEXT, "negative-binomial, poisson or relative-error; by default the file's."
    )
    holdout_from: int | None = common.holdout_option(forms.WHOLE)
    uncertainty: str | None = common.method_option(
        None, "By default nuts, but bootstrap for poisson and relative-error fits."
    )

    @property
    def may_sample(self) -> bool:
        return self.uncertainty is None or super().may_sample
