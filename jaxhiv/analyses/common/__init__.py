"""The one path from a fit to a result, and the pieces from which an analysis presents its own."""

from jaxhiv.analyses.common.building import InputSummary, build_result
from jaxhiv.analyses.common.estimation import (
    Estimation,
    Presentation,
    chi_square_in_words,
    interval_columns,
    renamed,
)
from jaxhiv.analyses.common.options import one_of, positive, read_options
from jaxhiv.inference.pipeline import IntervalSteps

__all__ = [
    "Estimation",
    "InputSummary",
    "IntervalSteps",
    "Presentation",
    "build_result",
    "chi_square_in_words",
    "interval_columns",
    "one_of",
    "positive",
    "read_options",
    "renamed",
]
