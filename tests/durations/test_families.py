"""Every kind of duration against SciPy, and at the edges of its support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

from jaxhiv.durations import (
    FAMILIES,
    Exponential,
    Gamma,
    Gompertz,
    Gumbel,
    LogLogistic,
    LogNormal,
    Mixture,
    PiecewiseHazard,
    Shifted,
    Staged,
    Weibull,
)

pytestmark = pytest.mark.slow

CASES = {
    "exponential": (Exponential(0.4), stats.expon(scale=2.5)),
    "weibull": (Weibull(2.5, 11), stats.weibull_min(2.5, scale=11)),
    "loglogistic": (LogLogistic(3, 4), stats.fisk(3, scale=4)),
    "gamma": (Gamma(3.751, 1.86), stats.gamma(3.751, scale=1 / 1.86)),
    "lognormal": (LogNormal(5, 0.7), stats.lognorm(0.7, scale=5)),
    "gompertz": (Gompertz(0.05, 0.2), stats.gompertz(0.25, scale=5)),
    "gumbel": (Gumbel(3, 2), stats.gumbel_r(3, 2)),
    "piecewise": (PiecewiseHazard([0.4] * 3, (0.7, 4)), stats.expon(scale=2.5)),
    "staged": (Staged([2, 2, 2]), stats.gamma(3, scale=0.5)),
    "shifted": (Shifted(Weibull(0.8, 2), 1.5), stats.weibull_min(0.8, 1.5, 2)),
    "mixture": (
        Mixture([Exponential(0.4), Weibull(1, 2.5), LogLogistic(1, 1)], [0.3, 0.7, 0]),
        stats.expon(scale=2.5),
    ),
}
OTHER_VALUES = {
    "weibull": [Weibull(0.3, 2), Weibull(1, 2), Weibull(60, 0.01)],
    "loglogistic": [LogLogistic(0.3, 2), LogLogistic(60, 0.01)],
    "gamma": [Gamma(0.01, 2), Gamma(1, 2), Gamma(1e4, 1e3)],
    "lognormal": [LogNormal(2, 1e-3)],
    "gompertz": [Gompertz(1, 0), Gompertz(1, -0.5), Gompertz(1e-9, 30)],
    "gumbel": [Gumbel(100, 0.01)],
    "piecewise": [PiecewiseHazard([0, 1, 0], (0.7, 4))],
    "staged": [Staged([1e6, 1, 1e-3])],
}
TIMES = np.array([-1, 0.01, 0.5, 2, 5, 12, 25])
SHARES = np.array([1e-9, 0.01, 0.5, 0.9, 1 - 1e-9])
EDGES = np.array([-np.inf, -1, 0, 1e-12, 1.5, 1e3, 1e9, np.inf])


@pytest.mark.parametrize("name", CASES)
def test_against_scipy(name):
    duration, peer = CASES[name]

    @jax.jit
    def evaluate(duration):
        return {
            "tails": duration.log_tails(TIMES),
            "density": duration.log_density(TIMES),
            "hazard": duration.hazard(TIMES),
            "quantile": duration.quantile(SHARES),
            "moments": (duration.mean(), duration.variance()),
        }

    expected = {
        "tails": (peer.logcdf(TIMES), peer.logsf(TIMES)),
        "density": peer.logpdf(TIMES),
        "hazard": peer.pdf(TIMES) / peer.sf(TIMES),
        "quantile": np.where(SHARES < 0.5, peer.ppf(SHARES), peer.isf(1 - SHARES)),
        "moments": peer.stats(),
    }
    for key, found in evaluate(duration).items():
        assert_allclose(found, expected[key], rtol=1e-9, atol=1e-15, err_msg=key)
    in_months = duration.rescaled(12)
    assert type(in_months) is type(duration)
    assert_allclose(in_months.log_tails(12 * TIMES), expected["tails"], rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_are_right_inside_and_finite_at_the_edges(name):
    duration = CASES[name][0]
    flat, rebuild = ravel_pytree(duration)

    def likelihood(point, weights):
        duration, t = rebuild(point[:-1]), point[-1]
        terms = jnp.stack([*duration.log_tails(t), duration.log_density(t)])
        return jnp.where(weights > 0, weights * terms, 0).sum(), terms

    @jax.jit
    def derivatives(point, weights):
        def slope(point):
            (value, terms), gradient = jax.value_and_grad(likelihood, has_aux=True)(point, weights)
            return gradient, (value, gradient, terms)

        curvature, rest = jax.jacfwd(slope, has_aux=True)(point)
        return *rest, curvature

    weights = np.array([1.0, 2.0, 3.0])
    for member in (duration, *OTHER_VALUES.get(name, ())):
        for t in EDGES:
            for mask in (weights, 0 * weights):
                point = np.append(ravel_pytree(member)[0], t)
                _, gradient, terms, curvature = derivatives(point, mask)
                assert np.all(np.asarray(terms) < np.inf), (member.parameters(), t)
                assert np.isfinite(gradient).all(), (member.parameters(), t)
                assert np.isfinite(curvature).all(), (member.parameters(), t)

    for t in (2.5, 15.0):
        point = np.append(flat, t)
        _, gradient, _, curvature = map(np.asarray, derivatives(point, weights))
        for axis, step in enumerate(1e-6 * np.eye(len(point))):
            up, down = derivatives(point + step, weights), derivatives(point - step, weights)
            assert_allclose(gradient[axis], (up[0] - down[0]) / 2e-6, rtol=1e-5, atol=1e-7)
            assert_allclose(curvature[axis], (up[1] - down[1]) / 2e-6, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_single_precision(name):
    duration, peer = CASES[name]
    single = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), duration)
    found = np.asarray(single.log_tails(np.append(TIMES, [0, 1e9, np.inf]).astype(np.float32)))
    assert found.dtype == np.float32
    assert np.all(found <= 0)
    expected = peer.logcdf(TIMES), peer.logsf(TIMES)
    assert_allclose(found[:, : len(TIMES)], expected, rtol=1e-4, atol=1e-15)


@pytest.mark.parametrize("name", ["weibull", "gamma", "staged", "shifted", "mixture"])
def test_samples_follow_the_distribution(name):
    duration, peer = CASES[name]
    draws = duration.sample(jax.random.key(0), (2, 2000))
    assert draws.shape == (2, 2000)
    assert stats.kstest(np.ravel(draws), peer.cdf).pvalue > 0.01


@pytest.mark.parametrize("name", FAMILIES)
def test_starting_values_suit_the_data_in_any_unit(name):
    guess = jax.jit(FAMILIES[name].from_typical)
    for spread in (0.0, 3.0, 1e6, np.nan):
        in_years, in_days = guess(10.0, spread), guess(3650.0, 365 * spread)
        assert_allclose(jax.tree.leaves(in_years.rescaled(365)), jax.tree.leaves(in_days))
        survival = np.exp(in_years.log_tails(np.full(len(TIMES), 10.0))[1])
        assert np.all((survival > 0.2) & (survival < 0.6))
