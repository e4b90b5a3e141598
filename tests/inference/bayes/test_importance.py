import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import jaxhiv
from jaxhiv.inference.bayes.convergence import importance_reason
from jaxhiv.inference.bayes.importance import importance_sample
from jaxhiv.inference.bayes.mixture import FREEDOM, Proposal, StudentMixture
from jaxhiv.inference.bayes.pareto import smooth
from jaxhiv.inference.bayes.pooling import CORRELATIONS, pool
from jaxhiv.models import CountData, CountModel, Poisson
from jaxhiv.parameters import POSITIVE, parameter

pytestmark = pytest.mark.slow


def test_smoothing_agrees_with_arviz():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("this ArviZ has no psislw")
    ratios = np.random.default_rng(0).normal(0, 1.5, 2500)
    logs, shape = arviz.psislw(ratios.copy())
    assert smooth(ratios).pareto_k == pytest.approx(shape, abs=1e-9)
    np.testing.assert_allclose(smooth(ratios).weights, np.exp(logs), rtol=1e-8)


def test_mixture_density_is_scipys():
    root, centre = np.array([[2.0, 0], [1, 0.5]]), np.array([1.0, -1])
    mixture = StudentMixture(np.ones(1), centre[None], root[None])
    points = mixture.sample(np.random.default_rng(0), 5)
    expected = stats.multivariate_t(centre, root @ root.T, FREEDOM).logpdf(points)
    np.testing.assert_allclose(mixture.log_density(points), expected)


def test_a_bent_and_skewed_density_from_a_poor_start():
    def log_density(points):
        first, bent, skewed = points.T
        with np.errstate(invalid="ignore"):
            gamma = 2 * np.log(skewed) - skewed - np.log(2)
        return stats.norm.logpdf(first) + stats.norm.logpdf(bent, first**2, 0.5) + gamma

    sample = importance_sample(log_density, np.array([2.0, 0, 1]), 0.3 * np.eye(3), 4000, seed=0)
    assert sample.pareto_k < 0.7
    assert sample.effective_draws >= 2800
    assert_follows(sample.points[:, 0], stats.norm)
    assert_follows(sample.points[:, 2], stats.gamma(3))


def assert_follows(draws, exact, tolerances=(0.01, 0.03, 0.01)):
    shares = exact.cdf(np.quantile(draws, [0.025, 0.5, 0.975]))
    assert (np.abs(shares - [0.025, 0.5, 0.975]) < tolerances).all(), shares


def ridge_and_funnel(points):
    """In ten dimensions, of which the first and the third are standard normal."""
    along, across, neck = points[:, :3].T
    neck = neck.clip(-100, 100)
    funnel = ((points[:, 3:6].T * np.exp(-0.5 * neck)) ** 2).sum(axis=0) + 3 * neck
    ridge = ((across - along**2 + 0.2 * along**3) / 0.2) ** 2
    return -(along**2 + ridge + neck**2 + funnel + (points[:, 6:] ** 2).sum(axis=1)) / 2


def test_a_thin_ridge_with_a_funnel():
    sample = importance_sample(ridge_and_funnel, np.zeros(10), 0.3 * np.eye(10), 4000, seed=0)
    assert importance_reason(sample.facts()) is None
    for column in (0, 2):
        assert_follows(sample.points[:, column], stats.norm)


def test_bends_keep_a_proposal_a_density():
    rng = np.random.default_rng(0)
    first, noise = rng.normal(size=(2, 3000))
    points = np.column_stack([first, first**2 + 0.3 * np.exp(first / 2) * noise])
    proposal = Proposal.fitted(points, np.ones(3000), 3000, rng)
    assert proposal.bends
    draws = proposal.sample(rng, 20_000)
    moved = proposal.near(draws, np.full(20_000, 0.6), rng)
    for first, second in (draws.T, moved.T):
        exact = stats.norm.pdf(first) * stats.norm.pdf(second, first**2, 0.3 * np.exp(first / 2))
        ratios = exact / np.exp(proposal.log_density(np.column_stack([first, second])))
        assert ratios.mean() == pytest.approx(1, abs=0.015)


def test_chains_take_over_where_the_weights_stay_uneven():
    def log_density(points):
        # Ripples that no mixture follows, too fine to move a normal distribution's quantiles.
        return 3 * np.cos(40 * points).sum(axis=1) - (points**2).sum(axis=1) / 2

    sample = importance_sample(log_density, np.zeros(3), np.eye(3), 2000, seed=0)
    assert sample.pareto_k is None
    assert importance_reason(sample.facts()) is None
    for column in range(3):
        assert_follows(sample.points[:, column], stats.norm, (0.015, 0.06, 0.015))


def test_chains_that_disagree_are_not_trusted():
    facts = {"draws": 2000, "effective_draws": 900.0, "r_hat": 1.02}
    assert "R-hat is 1.020" in importance_reason(facts)
    assert importance_reason(facts | {"r_hat": 1.005}) is None


def test_a_start_far_wider_than_the_support():
    def log_density(points):
        return np.where((abs(points) < 0.01).all(axis=1), 0.0, np.nan)

    sample = importance_sample(log_density, np.zeros(3), np.eye(3), 2000, seed=0)
    assert importance_reason(sample.facts()) is None
    assert_follows(sample.points[:, 0], stats.uniform(-0.01, 0.02))


def test_a_density_that_is_nowhere_finite_is_not_trusted():
    sample = importance_sample(lambda x: np.full(len(x), np.nan), np.zeros(2), np.eye(2), 500, 0)
    assert "did not cover" in importance_reason(sample.facts())


class Constant(CountModel):
    rate: float = parameter(POSITIVE, default=1.0)

    def predict(self, data):
        return self.rate * np.ones(len(data.counts))

    def count_errors(self):
        return Poisson()


def test_any_model_gets_its_conjugate_posterior():
    import numpyro.distributions as dist

    data, priors = CountData(np.array([1.0, 0, 3])), {"rate": dist.Gamma(2.0, 1.0)}
    result = jaxhiv.analyse(Constant(), data, uncertainty="importance", priors=priors, draws=4000)
    value, _, lower, upper = result.estimates["rate"]
    exact = stats.gamma(6, scale=1 / 4).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose([value, lower, upper], exact, rtol=0.05)
    assert result.converged
    assert "Pareto k" in result.findings[-1]


def test_pooling_gives_the_exact_hierarchical_posterior():
    # Each group has one normal observation of each of three parameters.
    observed = np.array([[1.5, -1, 1], [1.2, -1.4, 0.8], [0.0, 0, 0]])
    noise, rng = np.array([0.1, 0.2, 4.0]), np.random.default_rng(0)
    shrink = 1 / (1 + noise)
    apart = rng.normal(observed * shrink[:, None], np.sqrt(1 - shrink)[:, None], (4000, 3, 3))
    pooled = pool(list(apart.swapaxes(0, 1)), 4000, seed=1)

    priors = [c + (1 - c) * np.eye(3) for c in CORRELATIONS]
    marginals = [stats.multivariate_normal(cov=prior + np.diag(noise)) for prior in priors]
    weights = softmax([marginal.logpdf(observed.T).sum() for marginal in marginals])
    means = [prior @ np.linalg.solve(prior + np.diag(noise), observed) for prior in priors]
    ours = [apart[chosen, group].mean(axis=0) for group, chosen in enumerate(pooled.chosen)]
    np.testing.assert_allclose(ours, np.tensordot(weights, means, 1), atol=0.06)
    assert ours[2][0] > 0.4
    assert pooled.correlation.mean() == pytest.approx(weights @ CORRELATIONS, abs=0.02)
