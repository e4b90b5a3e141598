"""Back-calculation of simulated epidemics. Most fits share one shape, and so one compilation."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxhiv
from benchmarks.simulated_epidemics import INCUBATION, SHAPES, epidemic, yearly_delays
from jaxhiv.durations import Weibull
from jaxhiv.models import BackCalculation, CaseSeries

pytestmark = pytest.mark.slow

TRUTH, MEANS = epidemic(next(iter(SHAPES)))
COUNTS = np.random.default_rng(1).poisson(MEANS, (40, 30))
YEARS = np.arange(1965, 1995)
ONSET = np.tril(linalg.toeplitz(yearly_delays()))


def run(cases=COUNTS[0], columns=None, **options):
    table = {"year": YEARS, "cases": cases} | (columns or {})
    defaults = {"incubation": INCUBATION, "forecast": 5, "uncertainty": "wald"}
    return jaxhiv.backcalc(table, **defaults | options)


def column(result, name="infections", table="infections"):
    return result.tables[table][name].to_numpy()


def independent_fit(weight, order=2):
    """Log infections, their covariance, the marginal likelihood and the degrees of freedom."""
    differences = np.diff(np.eye(30), order, axis=0)
    penalty = weight * differences.T @ differences

    def objective(logs):
        means = ONSET @ np.exp(logs)
        value = logs @ penalty @ logs / 2 - stats.poisson.logpmf(COUNTS[0], means).sum()
        return value, penalty @ logs + np.exp(logs) * ((1 - COUNTS[0] / means) @ ONSET)

    best = optimize.minimize(objective, np.log(TRUTH), jac=True, method="BFGS", tol=1e-7)
    slopes = ONSET * np.exp(best.x)
    information = slopes.T @ (slopes / slopes.sum(axis=1, keepdims=True))
    covariance = np.linalg.inv(information + penalty)
    marginal = ((30 - order) * np.log(weight) + np.linalg.slogdet(covariance)[1]) / 2 - best.fun
    return best.x, covariance, marginal, np.trace(covariance @ information)


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.fixture(scope="module")
def groups():
    group, year = np.indices(COUNTS.shape).reshape(2, -1)
    table = {"year": YEARS[year], "group": group, "cases": COUNTS.ravel()}
    return jaxhiv.backcalc(table, incubation=INCUBATION, uncertainty="wald")


@pytest.mark.parametrize(("order", "weight"), [(1, 3.0), (2, 15.0), (3, 200.0)])
def test_a_given_smoothing_agrees_with_scipy(order, weight):
    found = run(order=order, smoothing=weight)
    logs, covariance, _, freedom = independent_fit(weight, order)
    upper = np.exp(logs + 1.959964 * np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(column(found)[:30], np.exp(logs), rtol=2e-3)
    np.testing.assert_allclose(column(found, "upper")[:30], upper, rtol=2e-3)
    assert found.details["degrees_of_freedom"] == pytest.approx(freedom, rel=1e-3)
    assert found.details["aic"] == pytest.approx(2 * (freedom - found.log_likelihood), rel=1e-4)


def test_the_smoothing_maximises_the_marginal_likelihood(result):
    weight = column(result, "smoothing", "fits")[0]
    assert np.argmax([independent_fit(weight * factor)[2] for factor in (0.8, 1, 1.25)]) == 1


def test_the_smoothing_may_minimise_aic():
    best = run(smoothing="aic", uncertainty="none")
    weight = column(best, "smoothing", "fits")[0]
    for factor in (0.5, 2):
        assert (
            run(smoothing=weight * factor, uncertainty="none").details["aic"] > best.details["aic"]
        )


def test_a_straight_log_curve_takes_the_largest_smoothing_and_says_so():
    found = run(ONSET @ (10 * np.exp(0.15 * np.arange(30))))
    np.testing.assert_allclose(np.diff(np.log(column(found)[:30])), 0.15, atol=1e-3)
    assert any("no bend" in warning for warning in found.warnings)


def test_two_waves_are_recovered_and_covered(groups):
    found, lower, upper = (
        column(groups, n).reshape(40, 30) for n in ("infections", "lower", "upper")
    )
    assert abs(found - TRUTH)[:, :25].sum(axis=1).mean() / TRUTH[:25].sum() < 0.12
    assert ((lower <= TRUTH) & (upper >= TRUTH)).mean() > 0.9


def test_groups_are_fitted_as_if_alone_and_add_up(groups, result):
    np.testing.assert_allclose(column(groups)[:30], column(result)[:30], rtol=1e-4)
    totals = groups.tables["totals"]
    np.testing.assert_allclose(totals["infections"], column(groups).reshape(40, 30).sum(axis=0))
    above = (column(groups, "upper") - column(groups)).reshape(40, 30)
    own = totals["infections_upper"] - totals["infections"]
    np.testing.assert_allclose(own**2, (above**2).sum(axis=0))


def test_the_function_on_arrays_gives_the_same_numbers(result):
    data = CaseSeries.of(np.arange(1965, 2001), COUNTS[0])
    model = BackCalculation.of(data, Weibull(2.5, 11.0)).tabulated(data)
    found = jaxhiv.fit_infections(model, data)
    assert found.converged and found.aic == pytest.approx(result.details["aic"])
    np.testing.assert_allclose(found.curves["infections"].upper, column(result, "upper"))


def test_recent_years_are_marked_and_the_document_is_whole(result):
    marked = column(result, "year")[column(result, "barely_informed")]
    # A tenth of a cohort has AIDS within 4.47 years, so the last marked one is 3.5 years old.
    assert marked.tolist() == list(range(1991, 2000))
    tables = json.loads(result.to_json())["tables"]
    assert list(tables["infections"][0])[:5] == ["year", "group", "infections", "lower", "upper"]
    assert tables["cases"][-1]["observed"] is None


def test_a_sum_has_its_log_scale_limits_until_one_years_limit_needs_more(result):
    logs, covariance, *_ = independent_fit(column(result, "smoothing", "fits")[0])
    early = np.exp(logs) * (np.arange(30) <= 10)
    reach = 1.959964 * np.sqrt(early @ covariance @ early) / early.sum()
    lower, upper = (column(result, f"cumulative_{side}", "people") for side in ("lower", "upper"))
    np.testing.assert_allclose([lower[10], upper[10]], early.sum() * np.exp([-reach, reach]), 2e-3)
    assert upper[29] > lower[28] + column(result, "upper")[29]


def test_the_limits_of_sums_cover_the_truth(groups):
    lower, upper = (column(groups, f"cumulative_{side}", "people") for side in ("lower", "upper"))
    truth = np.tile(TRUTH.cumsum(), 40)
    assert (lower > truth).mean() < 0.03 and (upper < truth).mean() < 0.03


def test_forecasts_carry_incidence_forward_or_follow_the_user(result):
    last = column(result)[29]
    np.testing.assert_allclose(column(result)[30:], last)
    np.testing.assert_allclose(column(run(growth=-0.1))[30:], last * 0.9 ** np.arange(1, 6))
    plan = {"year": np.arange(1995, 2000), "infections": [900, 0, 0, 0, 0]}
    planned = run(scenario=plan, forecast=0)
    extra = np.tril(ONSET[:5, :5]) @ (np.array(plan["infections"]) - last)
    change = column(planned, "expected", "cases") - column(result, "expected", "cases")
    np.testing.assert_allclose(change[30:], extra, atol=0.01)


def test_prediction_limits_are_wider_than_poisson_ones(result):
    cases = result.tables["cases"]
    lower, upper = stats.poisson.interval(0.95, cases["expected"])
    assert (cases["lower"] <= lower).all() and (cases["upper"] >= upper).all()
    assert cases["upper"].iloc[-1] > upper[-1] + 20


def test_the_population_is_an_offset(result):
    # Second differences do not see a population that grows at a steady rate.
    population = 1e6 * 1.05 ** np.arange(30)
    found = run(columns={"population": population})
    np.testing.assert_allclose(column(found)[:30], column(result)[:30], rtol=1e-3)
    np.testing.assert_allclose(
        column(found, "per_1000")[:30], 1000 * column(found)[:30] / population
    )


def test_completeness_undoes_a_late_fall_in_reports():
    shares = np.append(np.ones(27), [0.9, 0.7, 0.3])
    corrected = run(MEANS * shares, {"completeness": shares})
    np.testing.assert_allclose(column(corrected, "eventual", "cases")[27:30], MEANS[27:], rtol=0.02)
    assert "stray from the fit" in " ".join(run(MEANS * shares).warnings)


def test_overdispersion_is_found_and_widens_the_intervals():
    random = np.random.default_rng(2)
    cases = random.poisson(MEANS * random.gamma(50, 1 / 50, 30))
    found = run(cases, errors="negative-binomial")
    assert 0.008 < column(found, "overdispersion", "fits")[0] < 0.04
    assert found.estimates["cumulative"].se > 0 and not any("stray" in w for w in found.warnings)
    poisson = run(cases)
    assert any("negative-binomial" in warning for warning in poisson.warnings)
    assert column(found, "upper", "cases")[20] > column(poisson, "upper", "cases")[20] + 50


def test_a_fitted_incubation_brings_its_unit_and_its_uncertainty(result, tmp_path):
    scales = 132 * np.exp(0.1 * stats.norm.ppf((np.arange(40) + 0.5) / 40))
    details = {
        "duration": {"family": "weibull", "shape": 2.5, "scale": 132.0},
        "unit": "months",
        "duration_draws": {"shape": [2.5] * 40, "scale": scales.tolist()},
    }
    path = tmp_path / "result.json"
    path.write_text(jaxhiv.Result(model="incubation", title="", details=details).to_json())
    found = run(incubation=path)
    np.testing.assert_allclose(column(found), column(result), rtol=1e-4)
    assert any("is in months" in warning for warning in found.warnings)

    def cumulative(one, part=""):
        return column(one, f"cumulative{part}", "people")[12]

    slow = run(incubation=f"weibull:shape=2.5,scale={np.quantile(scales, 0.975) / 12}")
    own = np.log(cumulative(result, "_upper") / cumulative(result))
    added = np.log(cumulative(slow) / cumulative(result))
    expected = cumulative(result) * np.exp(np.hypot(own, added))
    assert cumulative(found, "_upper") == pytest.approx(expected, rel=0.02)
    assert added > 2 * own


def test_delays_supply_the_completeness():
    reported = MEANS * np.append(np.ones(28), [0.8, 0.4])
    columns = {"reported": reported, "expected": MEANS, "completeness": reported / MEANS}
    cases = pd.DataFrame({"period": YEARS, "end": YEARS + 1} | columns).tail(10)
    found = run(reported, delays=jaxhiv.Result(model="delays", title="", tables={"cases": cases}))
    np.testing.assert_allclose(column(found, "completeness", "cases")[27:31], [1, 0.8, 0.4, 1])
    np.testing.assert_allclose(
        column(found), column(run(reported, {"completeness": reported / MEANS}))
    )


def test_one_case_supports_no_estimate():
    found = run(np.eye(30)[-1])
    assert not found.converged and "do not settle" in found.reason and not found.tables


def test_padding_leaves_no_trace_in_the_fit(result):
    fit = result.fit["all"]
    assert fit.position.shape == fit.information.shape[1:] == (30,)
    whole = fit.model.log_likelihood(fit.data) + fit.model.log_prior()
    assert float(fit.log_posterior) == pytest.approx(float(whole), rel=1e-10)


def test_a_holdout_is_the_forecast_from_the_earlier_rows_alone():
    held = run(holdout_from=1991, forecast=0)
    data = CaseSeries.of(np.arange(1965, 1996), COUNTS[0, :26])
    alone = jaxhiv.fit_infections(BackCalculation.of(data, Weibull(2.5, 11.0)), data)
    check, (mean, se, *_) = held.tables["forecast_check"], np.array(alone.curves["cases"])[:, 26:]
    assert check["year"].tolist() == [1991, 1992, 1993, 1994]
    np.testing.assert_array_equal(check["observed"], COUNTS[0, 26:])
    np.testing.assert_allclose(check["expected"], mean, rtol=1e-4)
    random = np.random.default_rng(0)
    counts = random.poisson(random.lognormal(np.log(mean), se / mean, (50_000, 4)))
    limits = np.quantile(counts, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(check[["lower", "upper"]], limits, rtol=0.02)
    slope = (COUNTS[0, 25] - COUNTS[0, 23]) / 2
    np.testing.assert_allclose(check["straight_line"], COUNTS[0, 25] + slope * np.arange(1, 5))
    with pytest.raises(jaxhiv.InputError, match="fewer than 4 counts"):
        run(holdout_from=1967)
