import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from jaxhiv.numerics.splines import cubic_splines


@pytest.mark.parametrize("pieces", [1, 2, 7, 13])
def test_splines_are_those_of_scipy_at_knots_ends_and_between(pieces):
    knots = np.pad(np.linspace(0, 39, pieces + 1), 3, mode="edge")
    times = np.append(knots, np.random.default_rng(0).uniform(0, 39, 50))
    expected = BSpline(knots, np.eye(pieces + 3), 3)(times)
    assert_allclose(cubic_splines(times, 39, pieces), expected, atol=1e-13)
