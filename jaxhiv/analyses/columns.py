"""Intervals as columns of a table."""

import numpy as np

from jaxhiv.inference.options import Interval


def interval_columns(name: str, interval: Interval) -> dict[str, np.ndarray]:
    """The columns `name`, `name_lower` and `name_upper`, flattened in C order."""
    return {
        name: np.ravel(interval.value),
        f"{name}_lower": np.ravel(interval.lower),
        f"{name}_upper": np.ravel(interval.upper),
    }
