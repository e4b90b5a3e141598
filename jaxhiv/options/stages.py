"""The options of `stages`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from jaxhiv import limits
from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, ReadingOptions
from jaxhiv.options.declaring import argument, option, required

if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping

    from jaxhiv.io.stages.structure import Names, Transitions
    from jaxhiv.io.tables import TableSource

_STATES = forms.REPEATED_LABELS._replace(metavar="STATE")


@dataclass(frozen=True, eq=False)
class StagesOptions(Command, IntervalOptions, ReadingOptions):
    """Estimate the rates of moving between stages, from people seen from time to time."""

    name: ClassVar[str] = "stages"
    heading: ClassVar[str] = common.COHORTS

    data: TableSource = argument(forms.FILE, "Rows of subject, time and state, in any order.")
    _: KW_ONLY
    transitions: Transitions = required(
        forms.LIST_TEXT,
        "The direct moves between states.",
        in_python='As "1-2,2-3" or [(1, 2), (2, 3)].',
        metavar="1-2,2-3",
    )
    exact_entry: Names = option(
        (), _STATES, "A state, such as death, whose first row gives the very time of entry."
    )
    censored: Mapping[Any, Names] | None = option(
        None,
        forms.VALUES_BY_NAME._replace(toml=dict[str, str | int | list[str | int]]),
        "A code that stands for several states.",
        in_python="As {99: [1, 2, 3]}.",
        metavar="CODE=STATE,STATE",
    )
    covariates: Names = option(
        (),
        forms.REPEATED_LABELS,
        "Columns that multiply every rate, or one move's, as in sex,age:1-2.",
        metavar="A,B",
    )
    at: Mapping[str, Any] | None = common.at_option()
    start: str | int | None = option(
        None,
        forms.LABEL,
        "Where the result's duration starts; by default the first state.",
        metavar="STATE",
    )
    target: Names = option(
        (), _STATES, "Where it ends; by default the states that cannot be left, or else the last."
    )
    times: Iterable[float] = option(
        (), forms.NUMBERS, "Further times for the transition probabilities.", metavar="1,5"
    )
    unit: str = common.unit_option()
    max_states: int = option(limits.MAX_STATES, forms.WHOLE, "Refuse more states.", panel="Limits")
