"""The search for a mode with the sampler's program, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats

from jaxhiv.inference.bayes.density import LANES, MOVES_PER_CALL, evaluate
from jaxhiv.inference.bayes.mode import find_mode
from jaxhiv.inference.bayes.target import prepare
from jaxhiv.io.priors import read_priors
from jaxhiv.models import CountData
from tests.inference.toy_models import Linear, Normal, Rates

SAMPLE = np.array([100.0, 250, 600, 310])
COUNTS = np.array([[3.0, 10], [4, 12], [1, 9], [5, 14]])


def test_a_normal_sample_has_its_closed_form_optimum_and_information():
    fitted = find_mode(Normal(), SAMPLE, {}, {})
    mean, sd = SAMPLE.mean(), SAMPLE.std()
    assert fitted.reason is None
    np.testing.assert_allclose([fitted.model.mean, fitted.model.sd], [mean, sd], rtol=1e-5)
    np.testing.assert_allclose(np.diag(fitted.information), [4 / sd**2, 8], rtol=1e-4)
    assert float(fitted.log_likelihood) == pytest.approx(stats.norm(mean, sd).logpdf(SAMPLE).sum())


def test_a_held_parameter_keeps_its_value():
    fitted = find_mode(Normal(mean=200.0), SAMPLE, {}, {}, held=["mean"])
    assert (float(fitted.model.mean), fitted.held.tolist()) == (200, [True, False])
    assert float(fitted.model.sd) == pytest.approx(np.sqrt(np.mean((SAMPLE - 200) ** 2)), rel=1e-5)


def test_any_number_of_points_get_their_own_density_and_gradient():
    target = prepare(find_mode(Normal(), SAMPLE, {}, {}), {}, {}).target
    points = np.random.default_rng(0).normal([300, 5], [50, 0.3], (LANES * MOVES_PER_CALL + 3, 2))
    found = evaluate(target, points, as_fit=True)
    means, sds = points[:, :1], np.exp(points[:, 1:])
    np.testing.assert_allclose(found.log_density, stats.norm(means, sds).logpdf(SAMPLE).sum(axis=1))
    scores = (SAMPLE - means) / sds
    expected = np.stack([(scores / sds).sum(axis=1), (scores**2 - 1).sum(axis=1)], axis=1)
    np.testing.assert_allclose(found.gradient, expected, atol=1e-9)


def test_weights_come_to_rest_on_their_bound_as_in_scipy():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(12, 5))
    response = design @ [2, -1, 0.5, -2, 1] + rng.normal(size=12)
    fitted = find_mode(Linear(np.ones(5)), (design, response), {}, {})
    expected = optimize.nnls(design, response)[0]
    np.testing.assert_allclose(fitted.model.weights, expected, atol=1e-6)
    assert fitted.on_bound.tolist() == (expected == 0).tolist() != [False] * 5


def test_a_given_prior_does_not_move_the_optimum_even_outside_its_support():
    priors = read_priors({"rates": {"distribution": "uniform", "low": 4, "high": 11}})
    fitted = find_mode(Rates(np.ones(2)), CountData(COUNTS), priors, {})
    np.testing.assert_allclose(fitted.model.rates, COUNTS.mean(axis=0), rtol=1e-5)


def test_an_asymptote_and_a_flat_ridge_are_not_taken_for_optima():
    assert find_mode(Rates(np.ones(2)), CountData(COUNTS * [0, 1]), {}, {}) is None
    design = np.ones((12, 5))
    assert find_mode(Linear(np.ones(5)), (design, np.full(12, 9.0)), {}, {}) is None
