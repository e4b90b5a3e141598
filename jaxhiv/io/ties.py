"""Times that differ by rounding error alone are one time."""

import numpy as np

# The root of the precision of a float, as in R's survival package.
RELATIVE_TOLERANCE = 1.5e-8


def tied(times: np.ndarray, tolerance: float = RELATIVE_TOLERANCE) -> np.ndarray:
    """The times, with each run of nearly equal ones replaced by its roundest member."""
    finite = np.isfinite(times)
    values, place = np.unique(times[finite], return_inverse=True)
    if not len(values):
        return times
    # A difference that should be 0 keeps an error in proportion to what was subtracted.
    values[np.abs(values) < 1e-14 * np.abs(values).max()] = 0
    run = np.append(0, np.cumsum(np.diff(values) > tolerance * np.abs(values[1:])))
    by_roundness = np.lexsort((np.abs(values - values.round(8)), run))
    roundest = values[by_roundness[np.searchsorted(run, np.arange(run[-1] + 1))]]
    result = times.copy()
    result[finite] = roundest[run[place]]
    return result
