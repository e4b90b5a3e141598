"""The options of `optimise`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions, SizeLimits
from jaxhiv.options.declaring import argument, option

if TYPE_CHECKING:
    from jaxhiv.io.compartments.loading import CompartmentSource


@dataclass(frozen=True, eq=False)
class OptimiseOptions(Command, IntervalOptions, SizeLimits):
    """Share a yearly budget among programmes, to minimise infections, deaths or a weighted sum."""

    name: ClassVar[str] = "optimise"
    heading: ClassVar[str] = common.PROJECTION

    model: CompartmentSource = argument(
        forms.FILE,
        "A compartment model that has a budget.",
        in_python="Its file, a mapping or the model itself.",
        metavar="MODEL.toml",
    )
    _: KW_ONLY
    budget: float | None = option(
        None, forms.NUMBER, "The yearly sum, in place of the file's.", metavar="SUM"
    )
    starts: int = option(
        6,
        forms.WHOLE,
        "The allocations to search from: the current one, an even one, and random ones.",
    )
    fit: bool = option(
        True,
        forms.FLAG,
        "First fit the model to its observations, if it has any.",
        flag="--fit/--no-fit",
    )
    uncertainty: str | None = option(
        "none",
        forms.TEXT,
        "none for the best fit; nuts or svi to average over the posterior.",
        metavar="METHOD",
        panel="Uncertainty",
    )
    draws: int | None = common.draws_option(500)
