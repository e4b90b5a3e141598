"""Deconvolution and the likelihood of a sample, against closed forms and SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from jaxhiv.durations import Gamma, LogNormal, Weibull
from jaxhiv.models.ages import AgeModel, AgeSample, age_sample
from jaxhiv.models.ages.later_age import LaterAge

derived = eqx.filter_jit(AgeModel.derived)
log_probabilities = eqx.filter_jit(AgeSample.log_probabilities)
EDGES = np.array([0, 20, 30, 40, 55, np.inf])


@given(st.floats(8, 30), st.floats(1.2, 8), st.floats(0.45, 1))
def test_gammas_of_one_rate_differ_by_a_gamma(shape, more, rate):
    model = AgeModel(Gamma(shape, rate), Gamma(shape + more, rate))
    found, truth = derived(model, None), stats.gamma(more, scale=1 / rate)
    assert_allclose([found["mean"], found["sd"]], [truth.mean(), truth.std()], rtol=1e-9)
    assert found["median"] == pytest.approx(truth.median(), abs=2e-3)
    assert_allclose(found["cdf"], truth.cdf(model.curve_times()), atol=2e-3)
    assert found["negative_mass"] < 1e-3


def test_other_families_give_back_the_cases_when_convolved():
    found = derived(model := AgeModel(LogNormal(30.0, 0.25), LogNormal(38.0, 0.235)), None)
    assert found["negative_mass"] < 0.01
    times, ages = model.curve_times(), np.array([[25], [35], [45], [60]])
    earlier = stats.lognorm(0.25, scale=30).cdf(ages - (times[1:] + times[:-1]) / 2)
    assert_allclose(
        earlier @ np.diff(found["cdf"]), stats.lognorm(0.235, scale=38).cdf(ages[:, 0]), atol=2e-3
    )


def test_the_median_has_its_gradient():
    def median(values):
        return derived(AgeModel(Gamma(*values[:2]), Gamma(*values[2:])), None)["median"]

    point = np.array([15.03, 0.48, 18.51, 0.49])
    expected = optimize.approx_fprime(point, median, 1e-7)
    assert_allclose(jax.jit(jax.grad(median))(point), expected, rtol=1e-4)


@given(st.floats(15, 60), st.floats(0.1, 0.9))
def test_groups_are_integrated_exactly_enough(median, sigma):
    found = log_probabilities(age_sample(EDGES[:-1], EDGES[1:]), LogNormal(median, sigma))
    assert_allclose(
        np.exp(found), np.diff(stats.lognorm(sigma, scale=median).cdf(EDGES)), atol=1e-7
    )


def test_single_values_and_groups_within_a_window():
    sample = age_sample([25, 18, 40], [25, 30, 65], [2, 3, 4], below=18, above=65)
    law = stats.weibull_min(4, scale=35)
    seen = [law.pdf(25), law.cdf(30) - law.cdf(18), law.cdf(65) - law.cdf(40)]
    found = np.exp(log_probabilities(sample, Weibull(4.0, 35.0)))
    assert_allclose(found, seen / (law.cdf(65) - law.cdf(18)), rtol=1e-9)


@pytest.mark.parametrize("shape", [0.7, 2.5])
def test_the_later_age_is_the_convolution(shape):
    age, wait = stats.lognorm(0.25, scale=30), stats.weibull_min(shape, scale=6)
    below = [
        integrate.quad(lambda x, a=a: age.pdf(x) * wait.cdf(a - x), 0, a)[0]
        for a in EDGES.clip(0, 128)
    ]
    law = LaterAge(LogNormal(30.0, 0.25), Weibull(shape, 6.0), np.asarray(128.0))
    found = np.exp(log_probabilities(age_sample(EDGES[:-1], EDGES[1:]), law))
    assert_allclose(found, np.diff(below) / below[-1], atol=5e-4)
