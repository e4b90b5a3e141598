"""The untreated model against quadrature, closed forms and finite differences."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxhiv import InputError
from jaxhiv.durations import Exponential, Weibull
from jaxhiv.models.backcalc import BackCalculation, ByCalendarTime, CaseSeries
from jaxhiv.models.backcalc.curve import difference_components

# Three years, a year, a quarter, a month and longer ones; the last is forecast.
EDGES = 1978 + np.array([0, 3, 4, 4.25, 4.25 + 1 / 12, 7, 12, 20])
DATA = CaseSeries.of(EDGES, [1, 4, 2, 1, 30, 90], population=1000.0, completeness=0.9)


def by_quadrature(cdf, breaks=()):
    def chance(period, cohort):
        first, last = EDGES[cohort : cohort + 2]
        inside = [time for time in breaks if first < time < last] or None

        def within(start):
            return np.diff(cdf(start, EDGES[period : period + 2] - start))[0]

        return integrate.quad(within, first, last, points=inside)[0] / (last - first)

    return np.fromfunction(np.vectorize(chance), (7, 7), dtype=int)


def weibull_cdf(times, scale):
    return 1 - np.exp(-((np.maximum(times, 0) / scale) ** 2.5))


def test_infections_are_uniform_within_uneven_periods():
    onset = BackCalculation.of(DATA, Weibull(2.5, 11.0)).course(DATA).onset
    expected = by_quadrature(lambda _, lags: weibull_cdf(lags, 11))
    np.testing.assert_allclose(onset, expected, atol=1e-6)


def test_the_incubation_may_change_within_a_period():
    changing = ByCalendarTime((Weibull(2.5, 11.0), Weibull(2.5, 5.0)), (1983.5,))
    expected = by_quadrature(lambda at, lags: weibull_cdf(lags, 11 if at < 1983.5 else 5), [1983.5])
    onset = BackCalculation.of(DATA, changing).course(DATA).onset
    np.testing.assert_allclose(onset, expected, atol=5e-6)


def test_people_and_deaths_follow_the_equations_of_constant_rates():
    onset, before, after = 0.1, 0.03, 0.5
    edges = np.arange(121) / 12
    data = CaseSeries.of(edges, np.ones(120), population=100.0)
    model = BackCalculation.of(
        data, Exponential(onset), survival=Exponential(after), death_rate=before
    )

    def slopes(_, state):
        free, ill, _ = state
        return 100 - (onset + before) * free, onset * free - after * ill, onset * free

    free, ill, cases = integrate.solve_ivp(slopes, (0, 10), [0, 0, 0], rtol=1e-10).y[:, -1]
    found = jax.jit(lambda: model.derived(data))()
    assert found["cumulative"][-1] == pytest.approx(1000)
    assert found["living"][-1] == pytest.approx(free + ill, rel=1e-4)
    assert np.sum(found["cases"]) == pytest.approx(cases, rel=1e-4)
    assert np.sum(found["deaths"]) == pytest.approx(1000 - free - ill, rel=1e-4)


def test_the_likelihood_is_poisson_and_differentiable_in_the_incubation():
    model = BackCalculation.of(DATA, Weibull(2.5, 11.0))
    both = jax.jit(
        jax.value_and_grad(lambda s: model.replace({"incubation.scale": s}).log_likelihood(DATA))
    )
    means = 0.9 * by_quadrature(lambda _, lags: weibull_cdf(lags, 11)) @ (1000 * np.diff(EDGES))
    value, slope = both(11.0)
    assert value == pytest.approx(stats.poisson.logpmf(DATA.counts, means[:6]).sum(), rel=1e-5)
    assert slope == pytest.approx(float(both(11.0001)[0] - both(10.9999)[0]) / 2e-4, rel=1e-6)


@given(st.integers(1, 5), st.integers(8, 40), st.integers(0, 1000))
def test_roughness_is_the_sum_of_squared_differences(order, periods, seed):
    basis, roughness = difference_components(tuple(range(periods + 1)), order)
    curve = np.random.default_rng(seed).normal(size=periods)
    expected = (np.diff(curve, order) ** 2).sum()
    assert roughness @ (basis.T @ curve) ** 2 == pytest.approx(expected, rel=1e-6)


def test_a_straight_line_is_smooth_over_uneven_periods():
    basis, roughness = difference_components(tuple(EDGES), 2)
    assert roughness @ (basis.T @ (EDGES[1:] + EDGES[:-1] - 3960)) ** 2 < 1e-18


def test_changes_must_rise():
    with pytest.raises(InputError, match="rising order"):
        ByCalendarTime([Weibull(2.5, 11.0)] * 3, (1990, 1985))
