"""The draws behind a posterior's intervals."""

import numpy as np

import jaxhiv
from jaxhiv.inference.bayes.sampling import posterior_intervals
from jaxhiv.inference.options import Uncertainty
from tests.inference.toy_models import Normal


def test_every_quantity_has_the_same_random_order():
    fitted = jaxhiv.fit(Normal(0.0, 1.0), np.linspace(-3, 3, 10))
    intervals = posterior_intervals(fitted, Uncertainty("nuts", draws=100, seed=3), {})
    order = np.random.default_rng(3).permutation(400)
    assert list(intervals.draws) == list(intervals.posterior.draws)
    assert intervals.draws.get("absent") is None
    for name in ("mean", "sd"):
        chains = intervals.posterior.draws[name]
        np.testing.assert_array_equal(intervals.draws[name], chains.ravel()[order])
        limits = np.quantile(chains, [0.025, 0.975])
        np.testing.assert_allclose([intervals[name].lower, intervals[name].upper], limits)
