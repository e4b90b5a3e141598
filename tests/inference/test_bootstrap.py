import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxhiv import fit
from jaxhiv.inference.bootstrap import bootstrap_intervals, mixed_bootstrap_intervals
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.base import Model
from jaxhiv.parameters import POSITIVE, parameter
from tests.inference.toy_models import Linear

DRAWS = 1000


class Count(Model):
    """One Poisson count, and the chance that a replicate of it is spoilt."""

    rate: jax.Array = parameter(POSITIVE, default=1.0)

    def predict(self, data):
        return self.rate

    def log_likelihood(self, data):
        return data[0] * jnp.log(self.rate) - self.rate

    def simulate_data(self, key, data):
        first, second = jax.random.uniform(key, (2,))
        counts = jnp.arange(40.0)
        chances = jnp.exp(counts * jnp.log(self.rate) - self.rate - jax.lax.lgamma(counts + 1))
        count = (jnp.cumsum(chances) < first).sum()
        return jnp.array([jnp.where(second < data[1], jnp.nan, count), data[1]])

    def derived(self, data):
        return {"wait": 1 / self.rate}

    def derived_constraints(self):
        return {"wait": POSITIVE}


def bootstrap(count, spoilt=0.0, **options):
    fitted = fit(Count(), np.array([count, spoilt]))
    return bootstrap_intervals(fitted, Uncertainty("bootstrap", draws=DRAWS, **options))


def test_a_limit_that_resampling_cannot_find_gets_a_warning():
    data = (np.ones((9, 1)), np.full(9, -5.0))

    class Resampled(Linear):
        def simulate_data(self, key, data):
            return data[0], jax.random.choice(key, data[1], data[1].shape)

    drawn = intervals(fit(Resampled(np.ones(1)), data), Uncertainty("bootstrap", draws=100))
    assert "stay at the end of the range" in drawn.warnings[-1]


def test_limits_are_the_percentiles_of_the_sampling_distribution():
    found = bootstrap(12.0, level=0.8)
    assert found["rate"][2:] == pytest.approx(stats.poisson(12).ppf([0.1, 0.9]), abs=1.001)
    assert found["rate"].se == pytest.approx(np.sqrt(12), rel=0.07)
    assert found["wait"].upper == pytest.approx(1 / found["rate"].lower, rel=0.01)
    assert (found.warnings, found.failed_draws) == ([], 0)


def test_the_seed_alone_decides_the_replicates():
    first, again, other = (bootstrap(12.0, seed=seed).draws["rate"] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.1


def test_failed_replicates_are_counted_and_the_rest_stand():
    whole, found = bootstrap(12.0), bootstrap(12.0, spoilt=0.1)
    assert found.failed_draws == pytest.approx(100, abs=30)
    assert f"{found.failed_draws} of {DRAWS} bootstrap replicates found no" in found.warnings[0]
    assert len(found.draws["rate"]) == DRAWS - found.failed_draws
    remaining = iter(whole.draws["rate"])
    assert all(draw in remaining for draw in found.draws["rate"])


def test_replicates_without_a_maximum_count_as_the_end_of_the_range():
    # A count of 0 comes in 13.5% of replicates at rate 2, and in 0.7% at rate 5.
    often, seldom = bootstrap(2.0), bootstrap(5.0)
    assert (often["rate"].lower, often["wait"].upper, often.failed_draws) == (0, np.inf, 0)
    assert "have no finite maximum" in often.warnings[0]
    assert (seldom["wait"].upper, seldom["wait"].se) == pytest.approx((1, np.inf), rel=1e-4)


def test_a_mixture_takes_each_replicate_whole_from_one_of_its_fits():
    fits = [fit(Count(), np.array([count, 0.0])) for count in (8.0, 20.0)]
    options = Uncertainty("bootstrap", draws=DRAWS)
    mixed = mixed_bootstrap_intervals(fits, [0.75, 0.25], options)
    first, second = (
        np.isclose(mixed.draws["rate"], bootstrap(count).draws["rate"]) for count in (8.0, 20.0)
    )
    assert (first | second).all()
    assert second.mean() == pytest.approx(0.25, abs=0.04)
    assert mixed["rate"].value == pytest.approx(8)


def test_too_few_replicates_for_the_level_are_pointed_out():
    assert "too few" in bootstrap(12.0, level=0.999).warnings[0]
