"""The options of `ages`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions
from jaxhiv.options.declaring import option, required

if TYPE_CHECKING:
    from collections.abc import Iterable

    from jaxhiv.analyses.ages.sources import Given

MEDIAN_DELAY = 2.5
_SAMPLE = forms.DURATION._replace(toml=str | dict[str, Any] | list[float], metavar="FILE|DURATION")


@dataclass(frozen=True, eq=False)
class AgesOptions(Command, IntervalOptions, ReadingOptions):
    """Estimate the incubation time from ages, in years, at infection and at AIDS."""

    name: ClassVar[str] = "ages"
    heading: ClassVar[str] = common.COHORTS

    _: KW_ONLY
    infected: Given = required(
        _SAMPLE,
        "Ages at infection or, with CD4 counts, at detection.",
        in_python="Like `cases` and `cd4`: a duration; or a table of `age` (or `cd4`), or of "
        "`lower`, `upper` and `count`; or an array.",
    )
    cases: Given = required(_SAMPLE, "Ages at the AIDS diagnosis.")
    cd4: Given | None = option(None, _SAMPLE, "CD4 counts, to correct for late detection.")
    cd4_max: float | None = option(
        None,
        forms.NUMBER,
        "The count of a fresh infection; by default the largest seen.",
        metavar="COUNT",
    )
    median_delay: float = option(
        MEDIAN_DELAY,
        forms.NUMBER,
        "The time from infection to detection at the median count.",
        metavar="YEARS",
    )
    other_delays: Iterable[float] = option(
        (1, 2, 3, 4),
        forms.NUMBERS,
        "The median delays of the sensitivity analysis.",
        metavar="YEARS",
    )
    age_family: str = option(
        "best", forms.TEXT, "For both samples: gamma, lognormal, weibull, or best by chi-square."
    )
    family: str | None = option(
        None, forms.TEXT, "Fit a gamma, lognormal or weibull incubation, in place of deconvolving."
    )
    completed_years: bool = option(False, forms.FLAG, "An age of 31 means 31 up to 32.")
    progressed_by: Iterable[float] = option(
        (5, 10), forms.NUMBERS, "The times at which to give the share with AIDS.", metavar="YEARS"
    )
    uncertainty: str | None = common.method_option(
        "wald", "Here wald deconvolves normal draws of the fitted parameters."
    )
