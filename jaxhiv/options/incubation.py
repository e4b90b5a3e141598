"""The options of `incubation`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping

    from jaxhiv.io.tables import TableSource


@dataclass(frozen=True, eq=False)
class IncubationOptions(Command, IntervalOptions, ReadingOptions):
    """Estimate the time from exposure to onset, from censored and truncated observations."""

    name: ClassVar[str] = "incubation"
    heading: ClassVar[str] = common.COHORTS

    data: TableSource = argument(
        forms.FILE,
        "Rows of time and event; of lower and upper; or of exposure and onset, or their windows.",
        in_python="A flat array holds exact times.",
    )
    _: KW_ONLY
    family: str = option(
        "weibull",
        forms.TEXT,
        "exponential, weibull, loglogistic, gamma, lognormal, gompertz or gumbel; all to rank "
        "them by AIC; turnbull to assume none.",
    )
    shift: float | str = option(
        0.0,
        forms.NUMBER_OR_TEXT,
        "The time before which there is no onset, or profile to estimate it.",
        metavar="X|profile",
    )
    covariates: str | Iterable[str] = option(
        (), forms.REPEATED_LABELS, "Columns that multiply the time after the shift.", metavar="A,B"
    )
    at: Mapping[str, Any] | None = common.at_option()
    observed_from: float | str | None = option(
        None, forms.NUMBER_OR_TEXT, "Onsets before this were never seen.", metavar="TIME"
    )
    observed_to: float | str | None = option(
        None, forms.NUMBER_OR_TEXT, "Onsets after this were never seen.", metavar="TIME"
    )
    exposure_growth: float = option(
        0.0, forms.NUMBER, "The exponential growth of exposure within its window.", metavar="RATE"
    )
    precision: float | None = option(
        None, forms.NUMBER, "The step to which exact times were rounded.", metavar="STEP"
    )
    quantiles: Iterable[float] = option(
        (), forms.NUMBERS, "Estimate these quantiles too.", metavar="0.05,0.95"
    )
    progressed_by: Iterable[float] = option(
        (), forms.NUMBERS, "Estimate the share with an onset by these times.", metavar="5,10"
    )
    unit: str = common.unit_option()
    uncertainty: str | None = common.method_option(
        None, "By default profile, but none for turnbull."
    )
