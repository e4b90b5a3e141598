"""B-splines in NumPy, since importing `scipy.interpolate` takes longer than most fits."""

import numpy as np
from jaxtyping import Float

_DEGREE = 3


def cubic_splines(
    times: Float[np.ndarray, "*time"], end: float, pieces: int
) -> Float[np.ndarray, "*time spline"]:
    """The clamped cubic B-splines on equal `pieces` of 0 to `end`, by Cox and de Boor's rule."""
    knots = np.pad(np.linspace(0, end, pieces + 1), _DEGREE, mode="edge")
    piece = np.clip(times * pieces // end, 0, pieces - 1).astype(int)
    # The splines of degree 0 are indicators of the pieces. Each degree blends two neighbours.
    splines = np.eye(len(knots) - 1)[piece + _DEGREE]
    for degree in range(1, _DEGREE + 1):
        widths = knots[degree:] - knots[:-degree]
        ramps = (times[..., None] - knots[:-degree]) / np.where(widths > 0, widths, 1)
        splines = (ramps * splines)[..., :-1] + ((1 - ramps) * splines)[..., 1:]
    return splines
