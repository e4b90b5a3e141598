"""Comparing fits of the same data."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Status

# How far below 0 two imperfect searches may leave the statistic, and how far above 0 it is still 0.
_OPTIMISER_ERROR = 1e-4
_ROUNDING = 1e-8


class ChiSquareTest(NamedTuple):
    """A statistic that follows a chi-square distribution under the null. NaN if undefined."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def parameter_count(fitted: Fit) -> int:
    """How many numbers the fit estimated."""
    return int((~np.asarray(fitted.held)).sum())


def likelihood_ratio_test(full: Fit, restricted: Fit, *, on_bound: bool = False) -> ChiSquareTest:
    """Test a fit that is a special case of `full`.

    `on_bound` says that the restriction puts one parameter on the edge of its range, where the
    statistic follows an even mixture of two chi-squares (Self and Liang 1987).

    The test is undefined if either fit failed, or if the special case fits better, which shows
    that `full` missed its maximum. A special case with no finite maximum counts with its supremum.
    """
    freedom = parameter_count(full) - parameter_count(restricted)
    if freedom < 1:
        raise InputError("The restricted fit must have fewer free parameters than the full one.")
    statistic = 2 * (float(full.log_likelihood) - float(restricted.log_likelihood))
    has_supremum = int(restricted.status) in (Status.CONVERGED, Status.NO_FINITE_MAXIMUM)
    if full.reason or not has_supremum or statistic < -_OPTIMISER_ERROR:
        return ChiSquareTest(np.nan, freedom, np.nan)
    statistic = statistic if statistic > _ROUNDING else 0.0
    p_value = chdtrc(freedom, statistic)
    if on_bound:
        p_value = (p_value + _upper_tail(freedom - 1, statistic)) / 2
    return ChiSquareTest(statistic, freedom, float(p_value))


def _upper_tail(freedom: int, statistic: float) -> float:
    """P(chi-square >= statistic). With no degrees of freedom, all of the mass is at 0."""
    if freedom == 0:
        return 1.0 if statistic == 0 else 0.0
    return chdtrc(freedom, statistic)
