"""Each model's predictive check, on data that NumPy simulated."""

import equinox as eqx
import jax
import numpy as np
from scipy import stats

from jaxhiv.durations import LogNormal, Weibull
from jaxhiv.models.ages import AgeModel, age_sample
from jaxhiv.models.backcalc.regressions import BinomialUptake, Offers
from jaxhiv.models.counts import CountData
from jaxhiv.models.delays import ReportingDelays
from jaxhiv.models.incubation import Incubation, observations
from jaxhiv.models.partners import PartnerModel, couples
from jaxhiv.models.stages import StageModel, Steps, arrange

PEOPLE = 2000


def assert_tells_apart(model, data, wrong):
    """The truth fits the data as it fits its own replicate, and the `wrong` values do not."""
    count = eqx.filter_jit(type(model).predictive_checks)

    def distance(counts, tally):
        seen = ~np.isnan(tally.observed)
        return 4 * np.sum((np.sqrt(counts) - np.sqrt(tally.expected))[seen] ** 2)

    right, other = (
        jax.device_get(count(each, data, jax.random.key(0)))
        for each in (model, model.replace(wrong))
    )
    assert right
    for name, tally in right.items():
        limit = stats.chi2(np.sum(~np.isnan(tally.observed))).isf(0.002)
        assert distance(tally.observed, tally) < limit
        assert 0 < distance(tally.replicated, tally) < limit
        assert distance(other[name].observed, other[name]) > 2 * limit


def test_truncated_and_censored_waiting_times():
    random = np.random.default_rng(0)
    times, ends = 10 * random.weibull(2, PEOPLE), random.uniform(5, 15, PEOPLE)
    times, ends = times[times < ends], ends[times < ends]
    exact = np.arange(len(times)) % 2 == 0
    lower, upper = (np.where(exact, times, end(times / 3) * 3) for end in (np.floor, np.ceil))
    data = observations(lower, upper, truncated_above=ends)
    assert_tells_apart(Incubation(Weibull(2.0, 10.0)), data, {"duration.shape": 1.3})


def test_single_and_grouped_ages():
    ages, edges = 30 * np.random.default_rng(0).lognormal(0, 0.2, (2, PEOPLE)), [0, 25, 30, 40, 200]
    young = ages[0][ages[0] < 35]
    data = {
        "infected": age_sample(young, young, above=35),
        "cases": age_sample(edges[:-1], edges[1:], np.histogram(ages[1], edges)[0]),
    }
    model = AgeModel(LogNormal(30.0, 0.2), LogNormal(30.0, 0.2))
    assert_tells_apart(model, data, {"infected.median": 33.0, "cases.median": 33.0})


def test_replicated_reports_keep_each_period_s_total():
    weights = np.array([5.0, 3, 0, 2])
    counts = np.random.default_rng(0).poisson(np.outer([0, 30, 40, 50, 60, 70], weights)) * 1.0
    counts[np.add.outer(range(6), range(4)) > 5] = np.nan
    model, data = ReportingDelays(weights), CountData(counts)
    assert_tells_apart(model, data, {"weights": np.array([3.0, 5, 0, 2])})
    again = eqx.filter_jit(type(model).predictive_checks)(model, data, jax.random.key(1))[
        "counts"
    ].replicated
    kept = np.reshape(again, counts.shape) * ~np.isnan(counts)
    np.testing.assert_array_equal(kept.sum(axis=1), np.nansum(counts, axis=1))


def test_people_who_start_treatment():
    later, people = np.linspace(0, 1, 5), np.full(5, 400.0)
    treated = np.random.default_rng(0).binomial(400, 0.1 + 0.4 * later) * 1.0
    data = Offers(np.column_stack([1 - later, later]), np.zeros(5, int), people, treated)
    assert_tells_apart(BinomialUptake(np.array([[0.1], [0.5]])), data, {"chances": 0.3})


def test_partners_positive_at_entry():
    random = np.random.default_rng(0)
    before = random.uniform(1, 100, PEOPLE)
    positive = random.exponential(100, PEOPLE) < before
    tests = np.where(positive, -np.inf, 0), np.where(positive, 0, np.inf)
    data = couples(before, 0.0, *tests, incubation=Weibull(9.0, 500.0), stage_shares=np.ones(3) / 3)
    assert_tells_apart(PartnerModel([[0.01] * 3], 0.01), data, {"rates": 0.015})


def test_moves_between_visits_given_no_exact_death():
    random = np.random.default_rng(0)
    gap, ill = random.choice([1.0, 3.0], PEOPLE), random.exponential(1 / 0.4, PEOPLE)
    death = ill + random.exponential(1 / 0.8, PEOPLE)
    seen = 1 * (ill < gap) + (death < gap)
    rest = (seen == 2, np.minimum(gap, death), np.zeros((PEOPLE, 0)), np.eye(3, dtype=bool))
    data = arrange(Steps(np.arange(PEOPLE), 0 * seen, seen, *rest))
    model = StageModel([0.4, 0.8], ("1", "2", "3"), ((0, 1), (1, 2)), targets=(2,))
    assert_tells_apart(model, data, {"rates": np.array([0.25, 0.8])})
