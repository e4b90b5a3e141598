"""Comparing fits of the same data."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Status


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
    statistic follows an even mixture of two chi-squares. The test is undefined if either fit
    failed, or if the special case fits better, which shows that `full` missed its maximum. A
    special case with no finite maximum counts with its supremum.
    """
    freedom = parameter_count(full) - parameter_count(restricted)
    if freedom < 1:
        raise InputError("The restricted fit must have fewer free parameters than the full one.")
    statistic = 2 * (float(full.log_likelihood) - float(restricted.log_likelihood))
    reached = int(restricted.status) in (Status.CONVERGED, Status.NO_FINITE_MAXIMUM)
    if full.reason or not reached or statistic < -1e-4:
        return ChiSquareTest(np.nan, freedom, np.nan)
    statistic = statistic if statistic > 1e-8 else 0.0
    p_value = chdtrc(freedom, statistic)
    if on_bound:
        p_value = (p_value + (chdtrc(freedom - 1, statistic) if freedom > 1 else not statistic)) / 2
    return ChiSquareTest(statistic, freedom, float(p_value))
