"""The estimated incubation as a duration that other models can read."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhiv.analyses.common import Estimation
from jaxhiv.durations import Duration, PiecewiseHazard
from jaxhiv.inference.duration_draws import MOST_DRAWS
from jaxhiv.inference.monte_carlo import monte_carlo_intervals
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.durations import describe_duration
from jaxhiv.models.ages import AgeModel

# The pieces end when this share is still free of AIDS. The last hazard continues from there.
_LEFT_AT_END = 1e-3
# A floor on survival, which keeps its logarithm finite.
_LEAST_SURVIVAL = 1e-6


def duration_details(model: AgeModel, estimation: Estimation) -> dict[str, Any]:
    """The family itself after a direct fit without a delay; otherwise a fine piecewise hazard."""
    if model.crude is not None and model.cd4 is None:
        return estimation.duration_details(_crude)
    cdf = estimation["cdf"].value
    draws = estimation.intervals.draws
    options = estimation.options
    times = np.asarray(model.curve_times())[: pieces(cdf) + 1]
    details = {"duration": describe_duration(PiecewiseHazard(_hazards(cdf, times), times[1:-1]))}
    if estimation.fit is not None and options.method == "profile":
        # A profile has no draws, so they come from the normal approximation.
        normal = Uncertainty(draws=MOST_DRAWS, seed=options.seed)
        draws = monte_carlo_intervals(estimation.fit, normal).draws
    if draws:
        details["duration_draws"] = {"hazards": _hazards(draws["cdf"][:MOST_DRAWS], times).tolist()}
    return details


def pieces(cdf: Float[np.ndarray, " time"]) -> int:
    """The steps of the curve that it takes for nearly everyone to have progressed."""
    return int(np.searchsorted(np.maximum.accumulate(cdf[:-1]), 1 - _LEFT_AT_END))


def _crude(model: Any) -> Duration:
    return model.crude


def _hazards(
    cdf: Float[np.ndarray, "*draw curve"], times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "*draw piece"]:
    """The constant hazard of each piece: (log S(start) - log S(end)) / (end - start).

    A deconvolution can have a slight negative mass, which is removed by letting the CDF only rise.
    """
    survival = 1 - np.maximum.accumulate(cdf[..., : len(times)], axis=-1)
    hazards = -np.diff(np.log(np.maximum(survival, _LEAST_SURVIVAL))) / np.diff(times)
    # A last hazard of 0 would leave some who never progress, and no finite mean.
    hazards[..., -1] = np.maximum(hazards[..., -1], 1 / times[-1])
    return hazards + 0.0  # Turns -0.0 into 0.0.
