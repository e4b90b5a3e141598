"""The options of `backcalc`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions, SizeLimits
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    from collections.abc import Mapping

    from jaxhiv.analyses.common.inputs import DelaysSource
    from jaxhiv.io.backcalc import TreatmentSource
    from jaxhiv.io.durations import Spec
    from jaxhiv.io.tables import TableSource
    from jaxhiv.result import Result

_course = partial(option, panel="Course of infection")
_fit = partial(option, panel="Fit")
_forecast = partial(option, panel="Forecast")


@dataclass(frozen=True, eq=False)
class BackcalcOptions(Command, IntervalOptions, SizeLimits, ReadingOptions):
    """Estimate past infections from AIDS counts, and forecast both.

    The result's `fit` maps each group to its fit.
    """

    name: ClassVar[str] = "backcalc"
    heading: ClassVar[str] = common.SURVEILLANCE

    data: TableSource = argument(
        forms.FILE,
        "AIDS cases by year (or start and end); optional group, population, completeness.",
    )
    _: KW_ONLY
    incubation: Spec | Result | None = _course(
        None,
        forms.DURATION,
        "The untreated time from infection to AIDS. An earlier fit brings its uncertainty along.",
        in_python="With `treatment` it defaults to the time through that file's stages.",
    )
    incubation_from: Mapping[float | str, Spec | Result] | None = _course(
        None, forms.DURATION_BY_YEAR, "Another incubation, for infections from that time on."
    )
    treatment: TreatmentSource | None = _course(
        None,
        forms.FILE,
        "CD4 stages, uptake and treated times to AIDS.",
        in_python="A treatment file, or a mapping with the same keys.",
        metavar="FILE.toml",
    )
    survival: Spec | Result | None = _course(
        None, forms.DURATION, "The time from AIDS to death; by default with a mean of two years."
    )
    survival_from: Mapping[float | str, Spec | Result] | None = _course(
        None, forms.DURATION_BY_YEAR, "Another survival, for AIDS from that time on."
    )
    death_rate: float = _course(
        0.0, forms.NUMBER, "The yearly rate of death before AIDS.", metavar="RATE"
    )
    unit: str = _course(
        "years", forms.TEXT, "The unit of durations that name none, and of numbered periods."
    )
    delays: DelaysSource | None = _fit(
        None, forms.FILE, "A result of delays, for each period's completeness.", metavar="RESULT"
    )
    start: float | str | None = _fit(
        None,
        forms.NUMBER_OR_TEXT,
        "When infections began, if before the first row.",
        metavar="YEAR",
    )
    order: int = _fit(
        2, forms.WHOLE, "The order of the differences of log incidence that the prior keeps small."
    )
    smoothing: str | float = _fit(
        "marginal",
        forms.NUMBER_OR_WORD,
        "marginal, aic, or the precision of those differences.",
        metavar="HOW",
    )
    errors: str = _fit("poisson", forms.TEXT, "poisson or negative-binomial.")
    forecast: float = _forecast(
        0.0, forms.NUMBER, "The time to forecast after the last count.", metavar="YEARS"
    )
    growth: float = _forecast(
        0.0,
        forms.NUMBER,
        "The yearly change in incidence over the forecast: -0.1 is a fall of 10%.",
        metavar="CHANGE",
    )
    scenario: TableSource | None = _forecast(
        None, forms.FILE, "Future infections by year and group, in place of growth."
    )
    holdout_from: float | None = common.holdout_option(forms.NUMBER, panel="Forecast")
    uncertainty: str | None = common.method_option(
        None, "By default wald, or bootstrap where the counts refute that."
    )
    draws: int | None = common.draws_option(500)
