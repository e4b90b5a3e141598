"""The options of `sensitivity`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from jaxhiv.options import common, forms
from jaxhiv.options.common import SizeLimits
from jaxhiv.options.declaring import option
from jaxhiv.options.sweep import Sweeping

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, eq=False)
class SensitivityOptions(Sweeping, SizeLimits):
    """Find which parameters matter: Sobol indices, rank correlations and elasticities."""

    name: ClassVar[str] = "sensitivity"
    heading: ClassVar[str] = common.ACROSS_MODELS

    _: KW_ONLY
    draws: int = option(
        4096,
        forms.WHOLE,
        "The base sample N, best a power of 2. The model runs N (parameters + 2) times.",
    )
    level: float = common.level_option(
        "The level of the intervals, which describe the error of sampling."
    )
