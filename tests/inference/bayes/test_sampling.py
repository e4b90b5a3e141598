"""Posteriors with closed forms."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxhiv
from jaxhiv import InputError
from jaxhiv.inference.bayes.posterior import Posterior
from jaxhiv.inference.bayes.priors import _addressed
from jaxhiv.models import CountData
from tests.inference.toy_models import Linear, Normal, Rates

pytestmark = pytest.mark.slow

COUNTS = np.array([[3.0, 10], [4, 12], [1, 9], [5, 14]])
PRIORS = {
    "rates": {"distribution": "gamma", "shape": 2, "rate": 1},
    "rates[women]": {"distribution": "uniform", "low": 1, "high": 11},
}


def rates_fit(counts):
    return jaxhiv.fit(Rates(np.ones(2)), CountData(counts))


@pytest.fixture(scope="module")
def posterior():
    return jaxhiv.sample_posterior(rates_fit(COUNTS), priors=PRIORS)


def assert_follows(draws, cdf):
    """Against the 0.1% point of Kolmogorov's distance for 1,500 independent draws."""
    assert stats.kstest(draws.ravel(), cdf).statistic < 1.95 / np.sqrt(1500)


def test_poisson_rates_have_their_conjugate_posteriors(posterior):
    assert posterior.reason is None
    assert posterior.warnings == []
    assert posterior.draws["rates"].shape == (4, 1000, 2)
    assert_follows(posterior.draws["rates"][..., 0], stats.gamma(2 + 13, scale=1 / 5).cdf)
    # The optimum, 11.25, lies outside this prior.
    whole = stats.gamma(1 + 45, scale=1 / 4)
    assert_follows(posterior.draws["rates"][..., 1], lambda x: whole.cdf(x) / whole.cdf(11))
    assert [row["prior"] for row in posterior.priors] == [
        "gamma(shape=2, rate=1)",
        "uniform(low=1, high=11)",
    ]


def test_a_prior_far_from_the_optimum_is_reached():
    priors = PRIORS | {"rates": {"distribution": "gamma", "shape": 5000, "rate": 10}}
    found = jaxhiv.sample_posterior(rates_fit(COUNTS), priors=priors)
    assert found.reason is None
    assert_follows(found.draws["rates"][..., 0], stats.gamma(5013, scale=1 / 14).cdf)


def test_a_prior_gives_a_posterior_where_there_is_no_maximum():
    fitted = rates_fit(COUNTS * [0, 1])
    with pytest.raises(InputError, match="no optimum"):
        jaxhiv.sample_posterior(fitted)
    found = jaxhiv.sample_posterior(fitted, priors=PRIORS)
    assert_follows(found.draws["rates"][..., 0], stats.gamma(2, scale=1 / 5).cdf)


def test_the_seed_decides_the_draws_and_chains_differ(posterior):
    same, other = (
        jaxhiv.sample_posterior(rates_fit(COUNTS), priors=PRIORS, seed=seed).draws["rates"]
        for seed in (0, 1)
    )
    np.testing.assert_array_equal(same, posterior.draws["rates"])
    assert len(np.unique(np.vstack([same, other])[:, -1, 0])) == 8


def test_the_predictive_check_notices_overdispersion(posterior):
    assert 0.05 < posterior.checks["counts"].p_value < 0.98
    wild = np.array([[0.0, 10], [30, 12], [1, 9], [0, np.nan]])
    found = jaxhiv.sample_posterior(rates_fit(wild), priors=PRIORS)
    assert found.checks["counts"].replicated.shape == (400, 7)
    assert "does not reproduce the data" in found.warnings[0]


def test_bounds_give_truncated_normals_and_a_blind_weight_is_named():
    design, seen = np.diag([1.0, 0.01, 0.0]), np.array([-1.5, 0.4, 0.0])
    found = jaxhiv.sample_posterior(jaxhiv.fit(Linear(np.ones(3)), (design, seen)))
    assert found.reason is None
    weights = found.draws["weights"]
    assert_follows(weights[..., 0], stats.truncnorm(1.5, np.inf, -1.5).cdf)
    assert_follows(weights[..., 1], stats.truncnorm(-0.4, np.inf, 40, 100).cdf)
    assert len(found.warnings) == 1
    assert "say little about weights[2]:" in found.warnings[0]


class Cliff(Normal):
    """The likelihood ends where the sampler cannot see it coming."""

    def log_likelihood(self, data):
        return jnp.where(self.mean < 0.1, super().log_likelihood(data), -jnp.inf)

    def starting_values(self, data):
        return {}


def test_divergences_and_a_poor_approximation_are_refused():
    fitted = jaxhiv.fit(Cliff(), np.array([-1.0, 1.0]), free=["mean"])
    assert "transitions diverged" in jaxhiv.sample_posterior(fitted, draws=200).reason
    assert "misses part" in jaxhiv.sample_posterior(fitted, method="svi", draws=800).reason


def test_svi_recovers_a_correlated_normal_posterior():
    data = np.array([1.0, 2, 6])
    fitted = jaxhiv.fit(Normal(), data, free=["mean", "twin"])
    priors = {"mean": dist.Normal(5.0, 1.0), "twin": dist.Normal(0.0, 2.0)}
    found = jaxhiv.sample_posterior(fitted, priors=priors, method="svi", draws=4000)
    covariance = np.linalg.inv(3 + np.diag([1, 1 / 4]))
    draws = np.vstack([found.draws["mean"], found.draws["twin"]])
    assert found.reason is None
    np.testing.assert_allclose(draws.mean(axis=1), covariance @ [14, 9], atol=0.1)
    np.testing.assert_allclose(np.cov(draws), covariance, rtol=0.12)
    with pytest.raises(InputError, match="Neither the data nor a prior bounds mean, twin"):
        jaxhiv.sample_posterior(fitted)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rate": dist.Gamma(1.0)}, "Did you mean 'rates'"),
        ({"rates": dist.Uniform(-2.0, -1.0)}, "allows no such value"),
        ({"rates": dist.Gamma(np.ones(3))}, "does not suit"),
        ({"rates": dist.Poisson(1.0)}, "discrete"),
    ],
)
def test_unsuitable_priors_are_refused(priors, message):
    with pytest.raises(InputError, match=message):
        jaxhiv.sample_posterior(rates_fit(COUNTS), priors=priors)


def test_two_names_for_one_parameter_are_refused():
    fitted = jaxhiv.fit(Normal(), np.array([1.0, 2, 6]))
    given = dict.fromkeys(["mean", "part.mean"], dist.Normal())
    with pytest.raises(InputError, match="are the same parameter"):
        _addressed(fitted.space, given, [f"part.{name}" for name in fitted.space.names])


def test_an_embedded_model_adds_its_own_density_to_the_users():
    data = np.array([1.0, 2, 6])
    part = jaxhiv.numpyro_model(
        jaxhiv.fit(Normal(), data), "toy", inputs=["mean"], priors={"sd": dist.Gamma(3.0, 2.0)}
    )

    def model():
        part({"mean": numpyro.sample("level", dist.Normal(0, 5))})

    @jax.jit
    def density(level, white):
        total, trace = log_density(model, (), {}, {"level": level, "toy.white": white[None]})
        return total, trace["toy.sd"]["value"]

    gaps = []
    for level, white in np.array([[0.0, 0], [2, 1], [4, -1.5]]):
        total, sd = map(float, density(level, white))
        expected = stats.norm(level, sd).logpdf(data).sum() + stats.norm(0, 5).logpdf(level)
        gaps.append(total - expected - stats.gamma(3, scale=0.5).logpdf(sd) - np.log(sd))
    np.testing.assert_allclose(gaps, 0, atol=1e-9)
    with pytest.raises(InputError, match=r"takes the inputs \[mean\]"):
        part()


def test_arviz_reads_the_export_and_agrees_on_the_diagnostics(posterior, tmp_path):
    Posterior.merged({"a/b": posterior, "": posterior}).to_netcdf(tmp_path / "draws.nc")
    import arviz

    stored = arviz.from_netcdf(tmp_path / "draws.nc")
    women = stored.posterior["a_b.rates"].sel(group="women")
    np.testing.assert_array_equal(women, posterior.draws["rates"][..., 1])
    np.testing.assert_array_equal(stored.observed_data["counts"], COUNTS.ravel())
    assert not stored.sample_stats["diverging"].any()
    assert float(arviz.rhat(stored)["rates"].max()) == pytest.approx(posterior.sampler[0]["r_hat"])


def test_a_missing_extra_names_its_install_command(posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(InputError, match=r"pip install 'jaxhiv\[arviz\]'"):
        posterior.to_arviz()


def test_one_bad_group_spoils_the_whole(posterior):
    bad = dataclasses.replace(posterior, reason="R-hat is high.")
    assert Posterior.merged({"men": posterior, "women": bad}).reason == "women: R-hat is high."
