"""Times that differ by rounding error alone are one time."""

import numpy as np
import pandas as pd

# The root of the precision of a float, as in R's survival package.
RELATIVE_TOLERANCE = 1.5e-8


def tied(times: np.ndarray, tolerance: float = RELATIVE_TOLERANCE) -> np.ndarray:
    """The times, with each run of nearly equal ones replaced by its roundest member."""
    values = np.unique(times[np.isfinite(times)])
    # A difference that should be 0 keeps an error in proportion to what was subtracted.
    snapped = np.where(np.abs(values) < 1e-14 * np.abs(values).max(initial=0), 0, values)
    starts_run = np.diff(snapped, prepend=-np.inf) > tolerance * np.abs(snapped)
    run = np.cumsum(starts_run)
    shared = np.flatnonzero((np.bincount(run)[run] > 1) | (snapped != values))
    if not len(shared):
        return times
    values, snapped, run = values[shared], snapped[shared], run[shared]
    # Sorted by run and then by distance from 8 decimals, a run begins with its roundest member.
    by_roundness = np.lexsort((np.abs(snapped - snapped.round(8)), run))
    roundest = snapped[by_roundness[np.searchsorted(run, run)]]
    place = pd.Index(values).get_indexer(times.ravel()).reshape(times.shape)
    return np.where(place >= 0, roundest[place], times)
