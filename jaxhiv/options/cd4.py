"""The options of `cd4`."""

from __future__ import annotations

import datetime
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from annotated_types import Interval, MaxLen, MinLen

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions, SizeLimits
from jaxhiv.options.declaring import Setting, argument, option

if TYPE_CHECKING:
    from collections.abc import Sequence

    from jaxhiv.analyses.common.inputs import DelaysSource
    from jaxhiv.io.cd4 import DiagnosisCounts
    from jaxhiv.io.cd4.read import SettingsSource
    from jaxhiv.io.tables import TableSource


COPIES = 10
MOST_KNOTS, MOST_IMPUTATIONS = 30, 200

Errors = Literal["poisson", "negative-binomial", "two-step"]
_Knots = Annotated[int, Interval(ge=0, le=MOST_KNOTS)]
_OddsRatio = Annotated[float, Interval(ge=0.01, le=100)]
_CASES_PANEL = "One row per case"
_for_cases = partial(option, panel=_CASES_PANEL)


@dataclass(frozen=True, eq=False)
class CD4Options(Command, IntervalOptions, SizeLimits, ReadingOptions):
    """Estimate HIV infections and the undiagnosed from diagnoses by CD4 count.

    The result's `fit` is the live fit or, with several groups, a dict of them by name.
    """

    name: ClassVar[str] = "cd4"
    heading: ClassVar[str] = common.SURVEILLANCE

    data: TableSource | DiagnosisCounts = argument(
        forms.FILE,
        "An ECDC folder or zip, a table by year or by case, or a TOML file that names one.",
        metavar="PATH",
    )
    _: KW_ONLY
    settings: SettingsSource | None = option(
        None,
        forms.FILE,
        "Settings, which override those that come with the data.",
        in_python="A TOML file or a mapping.",
        metavar="FILE.toml",
    )
    knots: int | Sequence[int] | str | None = option(
        None,
        forms.LIST_TEXT,
        "The inner knots of incidence. Among several numbers, AIC chooses.",
        metavar="N|N,N|aic",
        setting=Setting(_Knots | Annotated[list[_Knots], MinLen(1)] | Literal["aic"], "aic"),
    )
    errors: str | None = option(
        None,
        forms.TEXT,
        "poisson, negative-binomial, or two-step (a Poisson fit, then the dispersion).",
        setting=Setting(Errors, "negative-binomial"),
    )
    by_group: bool | None = option(
        None,
        forms.FLAG,
        "Fit each group apart, or else their summed counts.",
        flag="--by-group/--pooled",
        setting=Setting(bool),
    )
    place: str | None = option(
        None, forms.TEXT, "The country or region, for the report.", setting=Setting(str)
    )
    counts: TableSource | list[TableSource] | None = option(
        None,
        forms.REPEATED_FILES,
        "Further series by year, such as deaths, emigrants or earlier years.",
        metavar="PATH",
    )
    delays: bool | DelaysSource = option(
        True,
        forms.FILE._replace(toml=bool | str),
        "A result of delays, for each year's completeness.",
        in_python="Or else whether to allow for reporting delay.",
        metavar="RESULT",
    )
    no_delays: bool = option(False, forms.FLAG, "Take every year as completely reported.")
    ecdc_columns: bool = option(
        False, forms.FLAG, "Add the table ecdc, with the ECDC tool's result columns."
    )

    by: str | Sequence[str] | None = _for_cases(
        None, forms.LIST_TEXT, "Split the results by these columns.", setting=Setting(list[str])
    )
    imputations: int | None = _for_cases(
        None,
        forms.WHOLE,
        f"The number of imputed copies, by default {COPIES}; 0 for none.",
        setting=Setting(Annotated[int, Interval(ge=0, le=MOST_IMPUTATIONS)]),
    )
    missing_odds: str | Sequence[float] | None = _for_cases(
        None,
        forms.LIST_TEXT,
        "Fit again with these times the odds of a late stage where CD4 is missing.",
        metavar="X,Y",
        setting=Setting(Annotated[list[_OddsRatio], MaxLen(10)]),
    )
    delay_by: str | Sequence[str] | None = _for_cases(
        None,
        forms.LIST_TEXT,
        "The strata of reporting delay.",
        metavar="A,B|none",
        setting=Setting(list[str]),
    )
    delay_trend: bool | None = _for_cases(
        None, forms.FLAG, "Let reporting delay change over the years.", setting=Setting(bool)
    )
    as_of: str | float | datetime.date | None = _for_cases(
        None,
        forms.NUMBER_OR_TEXT,
        "The last day of reports.",
        metavar="DATE",
        setting=Setting(str | float | datetime.date),
    )
    migration: bool | None = _for_cases(
        None, forms.FLAG, "Tell local infections from imported ones.", setting=Setting(bool)
    )

    uncertainty: str | None = common.method_option(
        None, "By default wald, unless an ECDC file asks for a bootstrap."
    )
    draws: int | None = common.draws_option(
        None, f"By default {common.DRAWS}, or what an ECDC file asks for."
    )


# The options that are also keys of a settings file, and those that need one row per case.
SETTINGS = {each.name: each.setting for each in CD4Options.declared() if each.setting}
FOR_CASES = [each.name for each in CD4Options.declared() if each.panel == _CASES_PANEL]
