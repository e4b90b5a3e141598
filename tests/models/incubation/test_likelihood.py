import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxhiv import InputError
from jaxhiv.durations import Exponential, Gamma, Weibull
from jaxhiv.models import Incubation, observations
from jaxhiv.models.incubation.observations import CHUNK

pytestmark = pytest.mark.slow

INF = np.inf
# lower, upper, truncated below, truncated above, exposure window, covariate
ROWS = np.array(
    [
        (3.0, 3.0, -INF, INF, 0.0, 0.0),
        (3.0, 3.0, 1.0, 6.0, 2.0, 1.0),
        (1.5, 1.5, -INF, 6.0, 4.0, -1.0),
        (-INF, 2.0, -INF, INF, 0.0, 0.5),
        (4.0, INF, 2.0, INF, 0.0, 0.0),
        (4.0, INF, -INF, INF, 5.0, 1.0),
        (1.0, 2.5, 0.7, 7.0, 3.0, -0.5),
        (-INF, 1.0, -INF, 1.8, 1.0, 0.0),
    ]
)
DATA = observations(
    *ROWS.T[:2],
    count=np.arange(1, 9),
    truncated_below=ROWS[:, 2],
    truncated_above=ROWS[:, 3],
    window=ROWS[:, 4],
    covariates=ROWS[:, 5:],
)
predict = jax.jit(Incubation.predict)


def model_of(shape, scale, shift, coefficient, growth):
    return Incubation(
        Weibull(shape, scale), [coefficient], shift, growth, covariate_names=("dose",)
    )


def by_integration(row, shape, scale, shift, coefficient, growth):
    lower, upper, below, above, window, covariate = row
    law = stats.weibull_min(shape, shift, scale * np.exp(coefficient * covariate))

    def averaged(function):
        if not window:
            return function(0.0)
        kinks = [end - shift for end in row[:4] if 0 < end - shift < window]
        return integrate.quad(lambda x: np.exp(growth * x) * function(x), 0, window, points=kinks)[
            0
        ]

    def between(start, end):
        return averaged(lambda x: law.cdf(end - x) - law.cdf(start - x))

    seen = averaged(lambda x: law.pdf(upper - x)) if lower == upper else between(lower, upper)
    return seen / between(below, above)


@pytest.mark.parametrize(
    "values", [(2.5, 4.0, 0.0, 0.0, 0.0), (0.7, 2.0, 0.4, 0.3, 0.8), (1.6, 3.0, 0.2, -0.4, -0.5)]
)
def test_every_kind_of_row_matches_adaptive_integration(values):
    expected = [by_integration(row, *values) for row in ROWS]
    np.testing.assert_allclose(predict(model_of(*values), DATA)[:8], expected, rtol=2e-6)


def test_the_gradient_matches_finite_differences():
    def total(values):
        return np.arange(1, 9) @ np.log(predict(model_of(*values), DATA)[:8])

    values = np.array([1.6, 3.0, 0.2, -0.4, 0.5])
    gradient = jax.jit(jax.grad(lambda at: model_of(*at).log_likelihood(DATA)))(values)
    steps = [(total(values + step) - total(values - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(gradient, steps, rtol=1e-6)


def test_an_interval_in_the_far_tail_keeps_its_probability_and_gradient():
    def log_likelihood(rate):
        return Incubation(Gamma(2.0, rate)).log_likelihood(observations(30, 40))

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(1.0)
    assert value == pytest.approx(-26.56607, abs=5e-6)
    assert slope == pytest.approx((1600 - 900 * np.exp(10)) / (31 * np.exp(10) - 41))


def test_long_data_are_summed_in_chunks_to_the_same_total():
    times = np.random.default_rng(0).exponential(2.0, 2 * CHUNK + 5)
    model, data, law = Incubation(Exponential(0.4)), observations(times, times), stats.expon(0, 2.5)
    assert jax.jit(Incubation.log_likelihood)(model, data) == pytest.approx(law.logpdf(times).sum())
    np.testing.assert_allclose(predict(model, data)[: len(times)], law.pdf(times))


@pytest.mark.parametrize("count", [[3, 0, 9], [30_000, 0, 90_000]])
def test_resampling_draws_as_many_people_in_the_same_proportions(count):
    data, people = observations([1, 9, 2], [2, 0, 3], count=count), sum(count)
    keys = jax.random.split(jax.random.key(0), 400)
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: data.resampled(key).count))(keys))
    assert (drawn[:, 0] + drawn[:, 2] == people).all()
    assert (drawn.sum(axis=1) == people).all()
    assert drawn[:, 0].mean() == pytest.approx(people / 4, abs=0.2 * np.sqrt(people * 3 / 16))
    assert drawn[:, 0].var() == pytest.approx(people * 3 / 16, rel=0.25)


def test_impossible_arrays_are_refused():
    with pytest.raises(InputError, match="Observation 1 is impossible"):
        observations([1, 5], [2, 6], truncated_above=4)
