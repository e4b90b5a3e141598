"""The options of `joint`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import Command, IntervalOptions
from jaxhiv.options.declaring import argument

if TYPE_CHECKING:
    from jaxhiv.io.joint import Study, StudySource


@dataclass(frozen=True, eq=False)
class JointOptions(Command, IntervalOptions):
    """Fit several data sets in one likelihood, so that each one's uncertainty reaches the rest.

    Given `priors` take the place of the study's own of the same name. The result's
    `fit.model.linked()` gives each data set's fitted model.
    """

    name: ClassVar[str] = "joint"
    heading: ClassVar[str] = common.ACROSS_MODELS

    study: StudySource | Study = argument(
        forms.FILE,
        "The data sets, and what they share.",
        in_python="A TOML file, or a mapping with the same keys, whose files may be DataFrames. "
        "In a mapping, a data set may be a `model` of your own with its `data`.",
        metavar="STUDY.toml",
    )
    _: KW_ONLY
    uncertainty: str | None = common.method_option(
        None, "By default wald, or nuts if there are priors."
    )

    @property
    def may_sample(self) -> bool:
        return self.uncertainty is None or super().may_sample
