"""The r-hybrid curve's prior, coordinates and samplers, on an epidemic with a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxhiv
from jaxhiv.inference.bayes.pooling import CORRELATIONS, pooled_intervals
from jaxhiv.inference.options import Uncertainty
from jaxhiv.models import Model
from jaxhiv.models.epp.coordinates import HybridGrowth
from jaxhiv.models.epp.curves import RHybrid, standardised

pytestmark = pytest.mark.slow

YEARS = np.arange(1976, 2003)
# The logit of prevalence in two late years, which leaves the early epidemic open.
SURVEYS, SURVEYED, SE = np.array([-2.2, -2.0]), np.array([-6, -1]), 0.2


class Logistic(Model):
    curve: RHybrid

    def derived(self, data):
        growth = jnp.exp(self.curve.logistic(YEARS)) - 0.1
        return {"logit": self.curve.log_seed() + jnp.cumsum(growth)}

    def predict(self, data):
        return self.derived(data)["logit"][SURVEYED]

    def simulate_data(self, key, data):
        raise NotImplementedError

    def log_likelihood(self, data):
        return -jnp.sum(((self.predict(data) - data[0]) / data[1]) ** 2) / 2

    def log_prior(self):
        return self.curve.log_prior()

    def sampling_coordinates(self, data, free):
        return HybridGrowth()


def from_the_prior(normal, rng):
    """Each year's logit, and the likelihood, written out again without the package."""
    first, last, steepness, middle = (normal * [0.5, 0.3, 0.5, 5]).T[..., None]
    fallen = expit(0.2 * np.exp(steepness) * (YEARS - 1993 - middle))
    rates = (0.35 * np.exp(first)) ** (1 - fallen) * (0.09 * np.exp(last)) ** fallen
    seed = rng.uniform(np.log(1e-13), np.log(0.0025), (len(normal), 1))
    logits = seed + np.cumsum(rates - 0.1, axis=1)
    return logits, np.exp(-(((logits[:, SURVEYED] - SURVEYS) / SE) ** 2).sum(axis=1) / 2)


def assert_limits_hold(interval, logits, weights):
    for year in (5, 15, 26):
        ends = np.array([interval.lower, interval.value, interval.upper])[:, year]
        shares = weights @ (logits[:, year, None] < ends) / weights.sum()
        assert (abs(shares - [0.025, 0.5, 0.975]) < [0.015, 0.05, 0.015]).all(), (year, shares)


@pytest.fixture(scope="module")
def fits():
    model = Logistic(RHybrid.typical(1975.0, 2002, 2002))
    errors = {"surveyed": SE, "unsurveyed": 1e3}
    return {name: jaxhiv.fit(model, (SURVEYS, np.array(se))) for name, se in errors.items()}


def test_a_joint_fit_agrees_with_weighted_draws_from_its_prior(fits):
    joint, _ = pooled_intervals(fits, Uncertainty("importance", 0.95, 2000, 0), standardised)
    rng, count = np.random.default_rng(0), 400_000
    correlation = rng.choice(CORRELATIONS, (count, 1))
    common, *own = rng.normal(size=(3, count, 4))
    normals = [np.sqrt(correlation) * common + np.sqrt(1 - correlation) * each for each in own]
    (first, weights), (second, _) = (from_the_prior(normal, rng) for normal in normals)
    for intervals, logits in zip(joint.values(), (first, second), strict=True):
        assert intervals.posterior.reason is None
        assert_limits_hold(intervals["logit"], logits, weights)
    # Alone, the region without data would keep its prior's mean of 0.
    learnt, exact = standardised(joint["unsurveyed"].draws), weights @ normals[1] / weights.sum()
    assert exact[0] > 0.3
    np.testing.assert_allclose(learnt.mean(axis=0), exact, atol=0.12)


def test_a_group_is_sampled_again_if_few_of_its_draws_suit_the_others(fits):
    sizes = []

    def noted(draws):
        sizes.append(len(draws["logit"]))
        return standardised(draws)

    joint, _ = pooled_intervals(fits, Uncertainty("importance", 0.95, 800, 0), noted)
    assert max(sizes) > 800
    for intervals in joint.values():
        assert intervals.posterior.reason is None
        assert len(intervals.draws["logit"]) == 800
