"""Chains in lock step: exact posteriors, their layout, and what happens when they fail."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhiv
from jaxhiv.inference.bayes import convergence
from jaxhiv.inference.bayes.diagnostics import (
    MOST_DIVERGENT,
    MOST_R_HAT,
    chain_diagnostics,
    r_hat_in_time,
)
from jaxhiv.inference.bayes.hamiltonian import _as_stored
from jaxhiv.inference.bayes.lockstep import LockStep
from jaxhiv.inference.bayes.posterior import samplers_of
from jaxhiv.inference.bayes.target import prepare
from jaxhiv.models.base import Model
from jaxhiv.parameters import REAL, parameter
from tests.inference.bayes.test_sampling import assert_follows
from tests.inference.toy_models import Normal

pytestmark = pytest.mark.slow

SAMPLE = np.array([1.0, 2, 6])


class Correlated(Model):
    """The data are the precision of a normal posterior about 0."""

    values: jax.Array = parameter(REAL)

    def predict(self, data):
        return self.values

    def log_likelihood(self, data):
        return -self.values @ data @ self.values / 2

    def simulate_data(self, key, data):
        return data


class Banana(Correlated):
    """x is standard normal, and y is normal about x**2 with the data as its SD."""

    def log_likelihood(self, data):
        x, y = self.values
        return -(x**2 + ((y - x**2) / data) ** 2) / 2


class Skewed(Correlated):
    """Each value is the log of a gamma variable, with the data as its shape."""

    def log_likelihood(self, data):
        return jnp.sum(data * self.values - jnp.exp(self.values))


@pytest.fixture(scope="module")
def skewed():
    return jaxhiv.fit(Skewed(np.zeros(2)), np.array([2.0, 5]))


def test_a_correlated_normal_of_many_scales_is_recovered():
    rng = np.random.default_rng(0)
    root = np.geomspace(1e-3, 1e3, 30)[:, None] * np.linalg.cholesky(0.9 + 0.1 * np.eye(30))
    fitted = jaxhiv.fit(Correlated(root @ rng.normal(size=30)), np.linalg.inv(root @ root.T))
    found = jaxhiv.sample_posterior(fitted)
    assert (found.reason, samplers_of(found)) == (None, ["hmc"])
    white = np.linalg.solve(root, found.draws["values"].reshape(-1, 30).T)
    np.testing.assert_allclose(np.cov(white), np.eye(30), atol=0.13)
    assert_follows((white**2).sum(axis=0), stats.chi2(30).cdf)


@pytest.mark.parametrize("draws", [1000, 777])
def test_skewed_draws_are_stored_as_four_chains_with_one_account(skewed, draws):
    found = jaxhiv.sample_posterior(skewed, draws=draws)
    assert_follows(found.draws["values"][..., 0], stats.loggamma(2).cdf)
    (run,) = found.sampler
    assert (found.reason, run["sampler"], run["lanes"]) == (None, "hmc", 8)
    assert found.draws["values"].shape[:2] == (run["chains"], run["draws"]) == (4, draws)
    assert {values.shape for values in found.statistics.values()} == {(4, draws)}
    assert run["transitions"] == pytest.approx(4 * draws * run["thinning"], rel=0.01)


def test_a_thin_curved_ridge_falls_back_to_nuts():
    found = jaxhiv.sample_posterior(jaxhiv.fit(Banana(np.full(2, 0.1)), np.array(0.1)))
    assert (found.reason, samplers_of(found), found.sampler[0]["lanes"]) == (None, ["nuts"], 4)
    assert "by nuts" in repr(found)
    assert_follows(found.draws["values"][..., 0], stats.norm.cdf)


def test_divergences_after_the_first_run_also_shorten_the_step(skewed):
    chains = LockStep.warmed_up(prepare(skewed, {}, {}), 0)
    earlier = chains.sample(100)
    chains = dataclasses.replace(chains, step=3.0, duration=9.0, halvings=0)
    later = chains.sample(300, earlier)
    assert chains.step < 3
    assert later.length == 300
    assert later.diverging.mean() <= MOST_DIVERGENT


def test_one_stray_lane_or_a_common_drift_is_noticed():
    lanes = np.random.default_rng(0).normal(size=(8, 500, 1))
    stray = lanes + 0.6 * (np.arange(8) == 5)[:, None, None]
    drifting = lanes + np.linspace(0, 0.6, 500)[:, None]
    assert max(chain_diagnostics(_as_stored(lanes, 1000)).r_hat, r_hat_in_time(lanes)) < MOST_R_HAT
    assert chain_diagnostics(_as_stored(stray, 1000)).r_hat > MOST_R_HAT
    facts = {"draws": 1000, "divergences": 0, "r_hat_in_time": r_hat_in_time(drifting)[0]}
    facts |= convergence.extremes({"x": chain_diagnostics(lanes)})
    assert "still drift" in convergence.reason(facts, [], drifting.reshape(-1, 1))


@pytest.mark.parametrize("devices", [1, 3])
def test_the_draws_do_not_depend_on_the_number_of_devices(devices, tmp_path):
    script = f"""
import jaxhiv, numpy as np
jaxhiv.configure(devices={devices})
from tests.inference.toy_models import Normal
fitted = jaxhiv.fit(Normal(), np.array({SAMPLE.tolist()}), free=["mean"])
np.save({str(tmp_path / "draws.npy")!r}, jaxhiv.sample_posterior(fitted, seed=3).draws["mean"])
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[3])
    here = jaxhiv.sample_posterior(jaxhiv.fit(Normal(), SAMPLE, free=["mean"]), seed=3)
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), here.draws["mean"])
