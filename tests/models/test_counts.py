import jax
import numpy as np
import pytest
from scipy import stats

from jaxhiv.models.counts import NegativeBinomial, Poisson, RelativeError

OBSERVED, EXPECTED = np.array([0.0, 1, 7, 300, 20_000]), np.array([0.4, 3, 7, 250, 21_000])


@pytest.mark.parametrize("overdispersion", [1e-5, 0.01, 0.0499, 0.0501, 3.0])
def test_the_negative_binomial_matches_scipy(overdispersion):
    law = stats.nbinom(1 / overdispersion, 1 / (1 + overdispersion * EXPECTED))
    errors = NegativeBinomial(overdispersion)
    np.testing.assert_allclose(
        errors.log_probability(OBSERVED, EXPECTED), law.logpmf(OBSERVED), 1e-8
    )
    np.testing.assert_allclose(errors.variance(OBSERVED, EXPECTED), law.var())


def test_no_overdispersion_is_poisson_with_the_known_score():
    def total(overdispersion):
        return NegativeBinomial(overdispersion).log_probability(OBSERVED, EXPECTED).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.0)
    assert value == pytest.approx(stats.poisson.logpmf(OBSERVED, EXPECTED).sum())
    assert slope == pytest.approx(((OBSERVED - EXPECTED) ** 2 - OBSERVED).sum() / 2)


@pytest.mark.parametrize(
    "errors", [Poisson(), NegativeBinomial(0.1), RelativeError(0.05)], ids=type
)
def test_samples_have_the_stated_mean_and_variance(errors):
    expected = np.full(20_000, 200.0)
    counts = np.asarray(errors.sample(jax.random.key(0), expected))
    assert counts.mean() == pytest.approx(200, rel=0.01)
    assert counts.var() == pytest.approx(float(errors.variance(200.0, 200.0)), rel=0.05)
