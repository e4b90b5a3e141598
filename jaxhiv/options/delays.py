"""The options of `delays`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    from jaxhiv.io.tables import TableSource


@dataclass(frozen=True, eq=False)
class DelaysOptions(Command, IntervalOptions, ReadingOptions):
    """Estimate how many cases each period will have once all are reported."""

    name: ClassVar[str] = "delays"
    heading: ClassVar[str] = common.SURVEILLANCE

    data: TableSource = argument(
        forms.FILE,
        "A reporting triangle, or one row per case.",
        in_python="A triangle has `period`, `delay`, `cases` and an optional `incomplete`, or a "
        "column for each delay. Cases have `diagnosis`, `report` and an optional "
        "`count`.",
    )
    _: KW_ONLY
    period: str | None = option(
        None, forms.TEXT, "Count cases by day, week, month, quarter or year.", metavar="LENGTH"
    )
    as_of: str | float | None = option(
        None,
        forms.NUMBER_OR_TEXT,
        "For cases: the last day of reports, if not the latest in the file.",
        metavar="DATE",
    )
    cumulative: bool | None = option(
        None,
        forms.FLAG,
        "Whether counts are running totals over the delays, if no header says so.",
        flag="--cumulative/--no-cumulative",
    )
    max_steps: int = common.max_steps_option()
