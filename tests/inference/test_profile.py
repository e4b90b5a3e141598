import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxhiv import InputError, fit
from jaxhiv.durations import Gumbel
from jaxhiv.inference.duration_draws import duration_draws
from jaxhiv.inference.likelihood_ratio import likelihood_ratio_test
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.counts import CountData
from tests.inference.toy_models import Linear, Normal, Rates

SAMPLE = np.random.default_rng(1).normal(3.0, 2.0, 50)
PROFILE = Uncertainty("profile")
CRITICAL = stats.chi2(1).ppf(0.95)


def ratio_limits(count):
    """Where count * (x - 1 - log x) reaches the critical value."""

    def excess(x):
        return count * (x - 1 - np.log(x)) - CRITICAL

    return np.array([optimize.brentq(excess, 1e-9, 1), optimize.brentq(excess, 1, 99)])


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_limits_match_the_closed_form_in_any_unit(unit):
    data = SAMPLE * unit
    found = intervals(fit(Normal(), data), PROFILE)
    reach = data.std() * np.sqrt(np.expm1(CRITICAL / 50))
    np.testing.assert_allclose(found["mean"][2:], data.mean() + np.array([-reach, reach]), 1e-5)
    np.testing.assert_allclose(found["variance"][2:], data.var() / ratio_limits(50)[::-1], 1e-5)
    np.testing.assert_allclose(np.square(found["sd"][2:]), found["variance"][2:], 1e-5)
    assert not found.warnings


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_limits_within_bounds_match_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(20, 6)) + 3 * rng.normal(size=(20, 1))
    target = rng.normal(size=20) + design[:, 0]
    found = intervals(fit(Linear(np.ones(6)), (design, target)), PROFILE)
    best = optimize.nnls(design, target)[1] ** 2
    for index, limits in enumerate(np.transpose(found["weights"][2:])):
        for limit in limits:
            rest = optimize.nnls(np.delete(design, index, 1), target - limit * design[:, index])
            deviance = rest[1] ** 2 - best
            assert deviance == pytest.approx(CRITICAL, abs=1e-3) or limit == 0
            assert deviance < CRITICAL + 1e-3
        assert limits[0] < limits[1]
    assert any("one-sided" in text for text in found.warnings) == (0 in found["weights"].value)


def test_a_held_element_has_no_width_and_a_poisson_rate_its_exact_profile():
    counts = CountData(jnp.array([[4.0, 2.0], [6.0, jnp.nan]]))
    found = intervals(fit(Rates([1.0, 1.0]), counts, fixed={"rates": [2.0, np.nan]}), PROFILE)
    np.testing.assert_allclose(
        np.transpose(found["rates"][2:]), [[2, 2], 2 * ratio_limits(4)], 1e-5
    )


def test_unidentified_parameters_are_unbounded_but_their_sum_is_not():
    found = intervals(fit(Normal(), SAMPLE, free=["mean", "twin", "sd"]), PROFILE)
    assert found["twin"][2:] == (-np.inf, np.inf)
    assert any("no upper 95% limit on mean, twin" in text for text in found.warnings)
    alone = intervals(fit(Normal(), SAMPLE), PROFILE)
    np.testing.assert_allclose(found["total"][2:], alone["mean"][2:], 1e-5)


def test_large_arrays_get_wald_intervals_and_the_user_is_told():
    fitted = fit(Linear(np.ones(33)), (np.eye(33), np.full(33, 9.0)))
    found = intervals(fitted, PROFILE)
    assert "weights: too many values to profile" in found.warnings[0]
    np.testing.assert_allclose(found["weights"].upper, 9 + np.sqrt(CRITICAL))
    with pytest.raises(InputError, match="Did you mean 'weights'"):
        intervals(fitted, PROFILE, profiled=["weight"])


def test_the_likelihood_ratio_test_matches_the_closed_form():
    full, restricted = fit(Normal(), SAMPLE), fit(Normal(), SAMPLE, fixed={"mean": 2.5})
    statistic = 50 * np.log(np.mean((SAMPLE - 2.5) ** 2) / SAMPLE.var())
    p_value = stats.chi2(1).sf(statistic)
    assert likelihood_ratio_test(full, restricted) == pytest.approx((statistic, 1, p_value))
    assert likelihood_ratio_test(full, restricted, on_bound=True)[2] == pytest.approx(p_value / 2)
    assert np.isnan(likelihood_ratio_test(fit(Normal(), SAMPLE, max_steps=1), restricted).p_value)
    with pytest.raises(InputError, match="fewer free parameters"):
        likelihood_ratio_test(restricted, full)


def as_duration(model):
    return Gumbel(model.mean, model.sd)


@pytest.mark.parametrize("method", ["wald", "bootstrap"])
def test_duration_draws_have_the_spread_of_the_estimates(method):
    fitted, options = fit(Normal(), SAMPLE), Uncertainty(method, draws=2001)
    draws = duration_draws(fitted, intervals(fitted, options), options, as_duration)
    assert len(draws["scale"]) == 200
    law = stats.norm(SAMPLE.mean(), SAMPLE.std() / np.sqrt(50))
    assert stats.kstest(draws["location"], law.cdf).pvalue > 0.01
