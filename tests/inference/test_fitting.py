import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxhiv import InputError, fit
from jaxhiv.inference.newton import Status
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.models.counts import CountData, NegativeBinomial
from tests.inference.toy_models import Linear, Normal, Rates

pytestmark = pytest.mark.slow

SAMPLE = np.random.default_rng(1).normal(3.0, 2.0, 50)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_estimates_and_errors_match_the_closed_form_in_any_unit(unit):
    data = SAMPLE * unit
    fitted = fit(Normal(), data)
    assert fitted.converged
    assert fitted.reason is None
    np.testing.assert_allclose([fitted.model.mean, fitted.model.sd], stats.norm.fit(data), 1e-7)
    errors = fitted.standard_errors()
    np.testing.assert_allclose(
        [errors["mean"], errors["sd"]], data.std() / np.sqrt([50, 100]), 1e-6
    )
    assert fitted.log_likelihood == pytest.approx(
        stats.norm(*stats.norm.fit(data)).logpdf(data).sum()
    )


def test_a_fixed_parameter_stays_put():
    fitted = fit(Normal(), SAMPLE, fixed={"mean": 1.0})
    assert fitted.model.mean == 1.0
    assert fitted.model.sd == pytest.approx(np.sqrt(np.mean((SAMPLE - 1) ** 2)))


def test_an_unknown_parameter_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'mean'"):
        fit(Normal(), SAMPLE, fixed={"maen": 1.0})


@given(st.integers(0, 10_000))
def test_bounded_fits_equal_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(20, 6)) + 3 * rng.normal(size=(20, 1))
    target = rng.normal(size=20)
    fitted = fit(Linear(np.ones(6)), (design, target))
    expected = optimize.nnls(design, target)[0]
    assert fitted.converged
    np.testing.assert_allclose(fitted.model.weights, expected, atol=1e-6)
    np.testing.assert_array_equal(np.isnan(fitted.standard_errors()["weights"]), expected == 0)


def test_single_elements_can_be_fixed():
    counts = CountData(jnp.array([[4.0, 9.0], [6.0, jnp.nan]]))
    fitted = fit(Rates([1.0, 1.0]), counts, fixed={"rates": [2.0, np.nan]})
    np.testing.assert_allclose(fitted.model.rates, [2.0, 9.0], 1e-6)
    np.testing.assert_allclose(fitted.standard_errors()["rates"], [0.0, 3.0], 1e-6)


def test_a_likelihood_without_a_finite_maximum_is_refused():
    fitted = fit(Rates([1.0, 1.0]), CountData(jnp.array([[4.0, 0.0], [6.0, 0.0]])))
    assert fitted.status == Status.NO_FINITE_MAXIMUM
    assert "rates[women]" in fitted.reason
    assert "rates[men]" not in fitted.reason


def test_running_out_of_steps_is_not_convergence():
    fitted = fit(Normal(), SAMPLE, max_steps=1)
    assert fitted.status == Status.STEP_LIMIT
    assert np.isnan(fitted.standard_errors()["mean"])


def test_each_replicate_has_its_own_status():
    batch = np.stack([SAMPLE, np.full(50, np.nan), SAMPLE + 1])
    fits = jax.vmap(lambda data: fit(Normal(), data))(batch)
    assert fits.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    np.testing.assert_allclose(fits.model.mean[::2], SAMPLE.mean() + np.arange(2), 1e-7)


def test_overdispersion_matches_scipy_and_can_rest_on_zero():
    model = Rates([1.0], NegativeBinomial())
    counts = np.random.default_rng(2).negative_binomial(4, 0.1, (200, 1)).astype(float)
    fitted = fit(model, CountData(counts))
    size = optimize.minimize_scalar(
        lambda n: -stats.nbinom.logpmf(counts, n, n / (n + counts.mean())).sum(), bounds=(1, 20)
    ).x
    assert fitted.converged
    assert fitted.model.errors.overdispersion == pytest.approx(1 / size, rel=1e-4)
    even = fit(model, CountData(np.full((200, 1), 30.0)))
    assert even.converged
    assert even.model.errors.overdispersion == 0


def test_fitting_in_single_precision_names_the_remedy():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match=r"jaxhiv.configure\(\)"):
        fit(Normal(), SAMPLE)


def test_wald_intervals_respect_each_range():
    found = intervals(fit(Normal(), SAMPLE), Uncertainty("wald", level=0.9))
    mean = stats.norm(SAMPLE.mean(), SAMPLE.std() / np.sqrt(50)).interval(0.9)
    variance = stats.lognorm(np.sqrt(2 / 50), scale=SAMPLE.var()).interval(0.9)
    np.testing.assert_allclose(found["mean"][2:], mean, 1e-6)
    np.testing.assert_allclose(found["variance"][2:], variance, 1e-6)
    assert not found.warnings


def test_unidentified_parameters_are_named_and_unbounded_but_their_sum_is_not():
    fitted = fit(Normal(), SAMPLE, free=["mean", "twin", "sd"])
    found = intervals(fitted, Uncertainty("wald"))
    assert fitted.converged
    assert "do not identify mean, twin:" in found.warnings[0]
    assert found["twin"][2:] == (-np.inf, np.inf)
    assert found["total"].se == pytest.approx(SAMPLE.std() / np.sqrt(50), rel=1e-5)


def test_the_bootstrap_reproduces_the_sampling_distribution():
    found = intervals(fit(Normal(), SAMPLE), Uncertainty("bootstrap", draws=2001))
    draws = found.draws["variance"]
    assert (len(draws), found.failed_draws) == (2001, 0)
    assert stats.kstest(50 * draws / SAMPLE.var(), stats.chi2(49).cdf).pvalue > 0.01


class Wave(Normal):
    """A peak at every whole mean, and the highest at 3. A large `sd` hides the others."""

    def log_likelihood(self, data):
        return jnp.cos(2 * np.pi * self.mean) / self.sd - (self.mean - 3) ** 2 / 10

    def starting_values(self, data):
        return {}

    def preliminary_models(self):
        return (self.replace({"sd": 1e6}),)


def test_preliminary_models_lead_past_a_lower_peak():
    assert fit(Wave(), None, free=["mean"]).model.mean == pytest.approx(3)
    assert abs(fit(Wave(), None, free=["mean"], start_from_data=False).model.mean) < 0.1
