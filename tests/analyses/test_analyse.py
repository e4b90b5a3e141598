"""Any model, from its data to a report."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxhiv
from jaxhiv.models import CountData, CountModel, Poisson
from jaxhiv.parameters import POSITIVE, REAL, parameter

COUNTS = [4, 9, 15, 34, 61]


class Growth(CountModel):
    first: jax.Array = parameter(POSITIVE, default=1.0)
    rate: jax.Array = parameter(REAL, default=0.0)

    def predict(self, data):
        return self.first * jnp.exp(self.rate * jnp.arange(len(data.counts)))

    def count_errors(self):
        return Poisson()

    def derived(self, data):
        return {"doubling_time": jnp.log(2) / self.rate, "total": jnp.cumsum(self.predict(data))}


class Surveyed(Growth):
    def log_likelihood(self, data):
        return super().log_likelihood(data) + jax.scipy.stats.norm.logpdf(0.6, self.rate, 0.05)


class SurveyedOnTheSide(Growth):
    def side_log_likelihood(self, data):
        return jax.scipy.stats.norm.logpdf(0.6, self.rate, 0.05)


def profile(rate):
    shape = np.exp(rate * np.arange(5))
    return stats.poisson.logpmf(COUNTS, sum(COUNTS) * shape / shape.sum()).sum()


@pytest.fixture(scope="module")
def result():
    return jaxhiv.analyse(Growth(), COUNTS)


def test_profile_limits_are_those_of_scipy():
    rate = jaxhiv.analyse(Growth(), COUNTS, uncertainty="profile").estimates["rate"]
    for limit, end in ((rate.lower, 0), (rate.upper, 2)):
        root = optimize.brentq(
            lambda r: profile(rate.value) - profile(r) - 1.92073, rate.value, end
        )
        assert limit == pytest.approx(root, rel=1e-4)


def test_the_bootstrap_agrees_with_wald(result):
    drawn = jaxhiv.analyse(Growth(), COUNTS, uncertainty="bootstrap")
    assert drawn.estimates["rate"] == pytest.approx(result.estimates["rate"], rel=0.08)
    pd.testing.assert_frame_equal(drawn.tables["fitted"], result.tables["fitted"], rtol=0.15)


def test_the_report_sets_the_data_against_the_fit(result, tmp_path):
    fitted = result.tables["fitted"]
    assert fitted["observed"].tolist() == COUNTS
    assert fitted["expected"].sum() == pytest.approx(sum(COUNTS))
    assert result.log_likelihood == pytest.approx(profile(result.estimates["rate"].value))
    assert not result.warnings
    assert "doubling time" in (result.save(tmp_path) / "report.html").read_text()
    assert jaxhiv.Result.load(tmp_path).estimates == result.estimates


def test_counts_that_the_model_cannot_follow_get_a_warning():
    assert "times the variance" in jaxhiv.analyse(Growth(), [40, 9, 150, 3, 61]).warnings[0]


def test_limits_keep_a_range_that_the_model_does_not_declare():
    totals = jaxhiv.analyse(Growth(), [0, 1, 0, 1, 2]).tables["by_axis_0"]
    assert (totals["total_lower"] > 0).all() and totals["total_lower"].is_monotonic_increasing


def test_counts_without_an_optimum_get_a_reason():
    failed = jaxhiv.analyse(Growth(), [0, 0, 0, 0, 5])
    assert not failed.converged and not failed.estimates
    assert "no finite maximum" in failed.reason


@pytest.mark.parametrize("kind", [Surveyed, SurveyedOnTheSide])
def test_terms_besides_the_counts_are_fitted(kind):
    assert float(jaxhiv.fit(kind(), COUNTS).model.rate) == pytest.approx(0.6185, abs=1e-4)


def test_counts_come_in_any_form_and_are_checked():
    for given in (COUNTS, tuple(COUNTS), pd.Series(COUNTS), jnp.array(COUNTS)):
        np.testing.assert_array_equal(CountData(given).counts, np.array(COUNTS, float), strict=True)
    assert np.isnan(CountData(pd.Series([1, None], dtype="Int64")).counts[1])
    for wrong in ([4, -9.5], [4, np.inf], ["four"], [[1, 2], [3]]):
        with pytest.raises(jaxhiv.InputError, match="count"):
            CountData(wrong)


def test_counts_that_cannot_be_fitted_are_refused():
    with pytest.raises(jaxhiv.InputError, match=r"shape \(5,\), but the counts have"):
        jaxhiv.fit(Growth(), pd.DataFrame({"cases": COUNTS}))
    with pytest.raises(jaxhiv.InputError, match="No count was observed"):
        jaxhiv.fit(Growth(), [np.nan, np.nan])


def test_a_fit_survives_pickling(result):
    again = pickle.loads(pickle.dumps(result.fit))
    assert again.space.constraints == (POSITIVE, REAL)
    assert again.space.constraints[0].is_logarithmic
    assert again.standard_errors() == result.fit.standard_errors()


def test_too_many_draws_are_refused():
    with pytest.raises(jaxhiv.InputError, match="limit of 100,000"):
        jaxhiv.analyse(Growth(), COUNTS, uncertainty="bootstrap", draws=10**9)
