"""Checks of a result's numbers that a NaN cannot slip through."""

import re

import numpy as np

# What a warning says where a value or a limit is missing on purpose.
EXPLAINS_A_GAP = re.compile(
    "withheld|no interval|not identified|cannot tell|undefined|never reach|too few", re.IGNORECASE
)


def assert_at_most(small, large, result, name=""):
    """Each number is in order, or is missing with a warning that says why."""
    small, large = np.broadcast_arrays(np.asarray(small, float), np.asarray(large, float))
    is_missing = np.isnan(small) | np.isnan(large)
    if is_missing.any():
        assert any(map(EXPLAINS_A_GAP.search, result.warnings)), (name, result.warnings)
    small, large = small[~is_missing], large[~is_missing]
    assert (small <= large + 1e-9 * np.nan_to_num(abs(large), posinf=0) + 1e-12).all(), name


def assert_refused_in_words(result):
    """A failed fit says why in a sentence, and gives no interval."""
    assert len(result.reason.split()) >= 5
    assert result.reason.endswith(".")
    assert np.isnan([[each.lower, each.upper] for each in result.estimates.values()]).all()
