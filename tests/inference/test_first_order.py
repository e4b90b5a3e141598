"""Optax's optimisers in `fit`, and the unconstrained parameters in which they work."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import nnls

import jaxhiv
from jaxhiv.inference.newton import Status
from jaxhiv.parameters import NON_NEGATIVE, POSITIVE, PROBABILITY, SIMPLEX, Parametrised, parameter
from tests.inference.toy_models import Linear, Rates

COUNTS = np.array([[3.0, 40], [5, 52], [4, 49]])


class Mixed(Parametrised):
    rate: jax.Array = parameter(POSITIVE, default=0.3)
    weights: jax.Array = parameter(NON_NEGATIVE, default=(1e-3, 2.0, 5e4))
    chances: jax.Array = parameter(PROBABILITY, default=(0.01, 0.5, 0.99))
    shares: jax.Array = parameter(SIMPLEX, default=(0.2, 0.3, 0.5))


def test_unconstrained_parameters_go_there_and_back_and_never_out_of_range():
    model = Mixed()
    free = model.unconstrained()
    for name, value in model.from_unconstrained(free).parameters().items():
        np.testing.assert_allclose(value, model.parameters()[name], rtol=1e-10)
    for shift in (-50, 50):
        moved = model.from_unconstrained({name: value + shift for name, value in free.items()})
        assert all(d.constraint.holds(d.value).all() for d in moved.declarations().values())
    assert jnp.isfinite(Mixed(weights=0.0, chances=1.0).unconstrained()["chances"])


@pytest.mark.parametrize("optimiser", ["lbfgs", "adam", optax.sgd(0.005, momentum=0.8)])
def test_each_optimiser_finds_the_means_and_their_errors(optimiser):
    fitted = jaxhiv.fit(Rates(np.ones(2)), COUNTS, optimiser=optimiser)
    assert fitted.converged
    np.testing.assert_allclose(fitted.model.rates, [4, 47], rtol=1e-4)
    np.testing.assert_allclose(fitted.standard_errors()["rates"] ** 2, [4 / 3, 47 / 3], rtol=1e-3)
    assert "rates = [4, 47] (se [1.15, 3.96])" in repr(fitted)


def test_failures_are_told_apart():
    def status(counts, **options):
        return jaxhiv.fit(Rates(np.ones(2)), counts, optimiser="lbfgs", **options).status

    assert status(COUNTS, max_steps=2) == Status.STEP_LIMIT
    assert status(COUNTS * [0, 1]) == Status.NO_FINITE_MAXIMUM
    assert status(COUNTS * [0, 1], fixed={"rates": [1, np.nan]}) == Status.CONVERGED
    with pytest.raises(jaxhiv.InputError, match="Did you mean 'lbfgs'"):
        jaxhiv.fit(Rates(np.ones(2)), COUNTS, optimiser="bfgs")


def test_weights_come_to_rest_on_their_bound():
    random = np.random.default_rng(0)
    design, response = random.normal(size=(40, 8)), random.normal(size=40)
    fitted = jaxhiv.fit(Linear(np.zeros(8)), (design, response), optimiser="lbfgs")
    best = nnls(design, response)[0]
    assert fitted.converged and (best == 0).any()
    np.testing.assert_allclose(fitted.model.weights, best, atol=1e-5)
    np.testing.assert_array_equal(fitted.on_bound, best == 0)


def test_twenty_thousand_parameters_need_no_matrix():
    counts = np.random.default_rng(0).poisson(30, (2, 20_000))
    result = jaxhiv.analyse(Rates(np.ones(20_000)), counts, optimiser="lbfgs")
    assert result.converged and "no intervals" in result.warnings[0]
    np.testing.assert_allclose(result.fit.model.rates, counts.mean(axis=0), rtol=1e-4)
