"""The mathematics between case records and counts, each against something independent."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import log_softmax

from benchmarks import migrant_simulation as reference
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.pooling import normal_interval, rubin
from jaxhiv.models.cd4.adjustments.completeness import fit_delays, make_triangle
from jaxhiv.models.cd4.adjustments.imputation import Variable, from_donors, impute
from jaxhiv.models.cd4.adjustments.migration import infected_before_arrival
from jaxhiv.numerics.logistic import fit_logistic, log_probabilities
from jaxhiv.parameters import RATE, REAL


def test_logistic_regression_reaches_scipys_optimum_from_any_start():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
    counts, sd = rng.poisson(2, (60, 3)) * 1.0, np.array([5.0, 2, 1])
    counts[design[:, 1] > 0, 2] = 0

    def loss(flat):
        terms = flat.reshape(3, 3)
        return np.sum((terms / sd) ** 2) / 2 - np.sum(counts * log_softmax(design @ terms.T, 1))

    expected = minimize(loss, np.zeros(9), tol=1e-10).x.reshape(3, 3)
    far = fit_logistic(design, counts[::-1, ::-1] * 50, sd)
    for start in (None, far):
        assert_allclose(fit_logistic(design, counts, sd, start).coefficients, expected, atol=1e-4)


def test_draws_of_a_proportion_have_the_binomial_spread():
    fit, rng = fit_logistic(np.ones((1, 1)), np.array([[300.0, 100]]), np.array([50.0])), _rng()
    shares = [np.exp(log_probabilities(np.ones((1, 1)), fit.draw(rng)))[0, 1] for _ in range(2000)]
    assert_allclose(
        [np.mean(shares), np.std(shares)], [0.25, (0.25 * 0.75 / 400) ** 0.5], rtol=0.05
    )


def _rng():
    return np.random.default_rng(0)


def test_imputation_recovers_a_share_that_complete_cases_get_wrong():
    rng, count = _rng(), 6000
    year, old = rng.integers(2000, 2020, count), rng.integers(2, size=count)
    late = 1 * (rng.random(count) < 0.2 + 0.5 * old)
    hidden = rng.random(count) < 0.1 + 0.7 * old
    unknown = rng.random(count) < 0.2
    variables = {
        "late": Variable(np.where(hidden, -1, late), hidden),
        "old": Variable(np.where(unknown, -1, old), unknown),
        "counted": Variable(1 * hidden, np.zeros(count, bool)),
    }
    copies = list(impute(variables, year, 8, rng))
    assert late[~hidden].mean() < late.mean() - 0.1
    assert_allclose(np.mean([copy["late"] for copy in copies]), late.mean(), atol=0.02)
    assert all((copy["late"] == late)[~hidden].all() for copy in copies)
    assert np.std([copy["late"].mean() for copy in copies]) > 0.003


def test_donors_come_from_the_imputed_band():
    values, bands = (
        np.array([10.0, 20, 600, np.nan, np.nan, np.nan]),
        np.array([0, 0, 1, -1, -1, -1]),
    )
    filled = from_donors(values, bands, np.array([0, 0, 1, 1, 0, -1]), _rng())
    assert filled[3] == 600
    assert filled[4] in (10, 20)
    assert np.isnan(filled[5])


def _reports(rng, mean_delay, close=2020.0, count=8000):
    diagnosis = rng.uniform(2010, 2020, count)
    reported = diagnosis + rng.exponential(mean_delay(diagnosis))
    year = diagnosis.astype(int)
    true = np.bincount(year - 2010, reported < close) / np.bincount(year - 2010)
    return make_triangle(range(2010, 2020), year, reported, close, np.ones(count)), true


def test_completeness_is_the_chain_ladders():
    triangle = _reports(_rng(), lambda t: 1 + 0 * t)[0]
    sums = triangle.cumsum(axis=1)
    factors = [sums[: 10 - d, d].sum() / sums[: 10 - d, d - 1].sum() for d in range(9, 0, -1)]
    assert_allclose(fit_delays(triangle).completeness(), 1 / np.cumprod([1, *factors]), rtol=1e-5)


@pytest.mark.parametrize("close", [2020.0, 2019.6])
def test_completeness_is_recovered_wherever_in_the_year_reports_close(close):
    triangle, true = _reports(_rng(), lambda t: 0.7 + 0 * t, close)
    assert_allclose(fit_delays(triangle).completeness(), true, atol=0.03)


def test_a_trend_follows_reporting_that_speeds_up():
    triangle, true = _reports(_rng(), lambda t: np.exp(-(t - 2010) / 7), count=20_000)
    steady, changing = (fit_delays(triangle, trend) for trend in (False, True))
    assert steady.completeness()[-1] < true[-1] - 0.15
    assert changing.completeness()[-1] == pytest.approx(true[-1], abs=0.04)
    assert changing.slope()[0] < -5 * changing.slope()[1]


def test_draws_of_completeness_vary_as_the_estimate_does():
    rng = _rng()
    fits = [fit_delays(_reports(rng, lambda t: 0.7 + 0 * t, count=1500)[0]) for _ in range(80)]
    errors = [fit.draw(rng)[-1] - fit.completeness()[-1] for fit in fits for _ in range(5)]
    assert 0.8 < np.std(errors) / np.std([fit.completeness()[-1] for fit in fits]) < 1.6


def test_reports_in_one_batch_at_the_end_of_each_year_are_complete():
    year = _rng().integers(2010, 2020, 500)
    triangle = make_triangle(range(2010, 2020), year, year + 0.999, 2020.0, np.ones(500))
    assert_allclose(fit_delays(triangle).completeness(), 1)


def test_infection_before_arrival_matches_brute_force_quadrature():
    migrants = reference.simulate(_rng(), 30)[0]
    migrants.acute[:3], migrants.since_arrival[:3] = True, [0.1, 0.5, 0]
    migrants.markers[3:8], migrants.until_aids[3:6] = np.nan, [0, 2, -1]
    expected = [reference.by_quadrature(migrants, case) for case in range(30)]
    assert_allclose(infected_before_arrival(migrants), expected, atol=1e-3)
    assert expected[1:3] == pytest.approx([0, 1])


def test_infection_before_arrival_is_calibrated_on_a_simulated_truth():
    migrants, before = reference.simulate(_rng(), 4000)
    chances = infected_before_arrival(migrants)
    for part in np.array_split(np.argsort(chances), 4):
        assert chances[part].mean() == pytest.approx(before[part].mean(), abs=0.04)


def test_rubins_rules_give_the_textbook_interval():
    copies = [Interval(*np.array([value, 1.0, 0, 0])) for value in (1, 2, 3)]
    pooled = rubin(np.array(2.0), copies, REAL, Uncertainty())
    # The variance is 1 + 4/3, and t on 2 (7/4)^2 = 6.125 degrees of freedom is 2.4349.
    assert_allclose(
        [pooled.se, pooled.upper - 2], np.sqrt(7 / 3) * np.array([1, 2.4349]), rtol=1e-4
    )


def test_limits_of_a_positive_count_widen_steadily_and_stay_positive():
    se = np.linspace(1, 300, 300)
    interval = normal_interval(np.full(300, 100.0), se, RATE, Uncertainty())
    assert_allclose(interval.lower[:10], 100 - 1.959964 * se[:10])
    assert (np.diff(interval.lower) < 0).all()
    assert (np.diff(interval.upper) > 0).all()
    assert interval.lower.min() > 0
