import numpy as np
from scipy import stats

from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.prediction import negative_binomial_limits


def test_limits_of_counts_agree_with_scipy():
    mean, excess = np.meshgrid([0, 0.01, 0.7, 5, 333.3, 8e4, np.nan], [1e-9, 1e-3, 0.2, 30])
    expected = stats.nbinom.interval(0.95, 1 / excess, 1 / (1 + mean * excess))
    np.testing.assert_array_equal(negative_binomial_limits(mean, excess, Uncertainty()), expected)
