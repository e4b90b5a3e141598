"""The incubation of each cohort under treatment."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from jaxhiv.durations import MultiState, Weibull
from jaxhiv.models.backcalc import BackCalculation, CaseSeries, Pathways, Treatment, Uptake
from jaxhiv.models.backcalc.pathways import gumbel_sum_cdf, matched_gumbel

pytestmark = pytest.mark.slow

DATA = CaseSeries.of(np.arange(1990, 2011, 2), np.ones(8))
MOVES = np.diag([0.6, 0.7, 0.8, 0.7, 0.6], 1) + np.diag([0.1, 0.2, 0.1, 0.2, 0.1], -1)
EXITS, INITIAL = 0.8 * np.eye(6)[-1], np.array([0.3, 0.2, 0.2, 0.15, 0.1, 0.05])
STAGES = MultiState(MOVES, EXITS, INITIAL)
INTERCEPTS, EFFECTS = np.array([6.0, 2.0]), np.linspace(3, 0, 6)
PATHWAYS = Pathways(INTERCEPTS, EFFECTS, 1.5, np.eye(2), ((0,), (1, 0)))
YEARS = np.array([1996.0, 1999.0])
CHANCES = np.multiply.outer([[0.05, 0.06], [0.35, 0.1]], np.linspace(0.5, 1.2, 6))
WEIBULL, DEATH_RATE = Weibull(2.5, 11.0), 0.02


def course(chances, incubation=WEIBULL, pathways=PATHWAYS, death_rate=DEATH_RATE, **options):
    treatment = Treatment(STAGES, Uptake(YEARS, chances), pathways, **options)
    model = BackCalculation.of(DATA, incubation, death_rate=death_rate, treatment=treatment)
    found = model.course(DATA)
    return np.array([found.onset, found.death_before_aids])


def untreated():
    found = BackCalculation.of(DATA, WEIBULL, death_rate=DEATH_RATE).course(DATA)
    return np.array([found.onset, found.death_before_aids])


def followed_one_by_one(first_year, per, people=200_000):
    """Shares with AIDS, and dead before it, by period, from a simulation in continuous time."""
    random = np.random.default_rng(first_year)
    time = random.uniform(first_year, first_year + 2, people)
    death = time + random.exponential(1 / DEATH_RATE, people)
    stage, onset = random.choice(6, people, p=INITIAL), np.full(people, np.inf)
    # Yearly uptake is simulated by thinning offers that come at the rate 1.
    rates = np.column_stack([MOVES, EXITS, np.full(6, 1.0 * (per == "year"))])
    who, offered = np.arange(people), np.full(people, per == "arrival")
    while len(who):
        part = ((time - 1996) / 3)[:, None]
        early, late = CHANCES[:, :, stage].transpose(0, 2, 1)
        chances = (part >= 0) * (early + part.clip(0, 1) * (late - early))
        if per == "year":
            total = chances.sum(axis=1, keepdims=True)
            chances *= -np.log1p(-total) / np.maximum(total, 1e-12)
        kind = (random.uniform(size=(len(who), 1)) > chances.cumsum(axis=1)).sum(axis=1)
        starts = offered & (kind < 2)
        legs = random.gumbel(INTERCEPTS + EFFECTS[stage, None], 1.5)
        onset[who[starts]] = (time + (legs[:, 0] + (kind == 1) * legs[:, 1]).clip(0))[starts]
        ladder = rates[stage].cumsum(axis=1)
        time = time + random.exponential(1 / ladder[:, -1])
        event = (random.uniform(size=(len(who), 1)) * ladder[:, -1:] > ladder).sum(axis=1)
        onset[who[~starts & (event == 6)]] = time[~starts & (event == 6)]
        offered, stage = (event == 7) == (per == "year"), np.where(event < 6, event, stage)
        keep = ~starts & (event != 6) & (time < 2010)
        who, time, stage, offered = who[keep], time[keep], stage[keep], offered[keep]
    outcomes = onset[onset < death], death[death < onset]
    return np.array([np.histogram(times, DATA.edges)[0] for times in outcomes]) / people


@pytest.mark.parametrize("per", ["arrival", "year"])
def test_the_mixture_agrees_with_a_simulation_of_people(per):
    found = course(CHANCES, STAGES, per=per)
    for cohort, year in ((1, 1992), (4, 1998)):
        # Four standard errors of the simulation come to 0.003.
        np.testing.assert_allclose(found[..., cohort], followed_one_by_one(year, per), atol=0.003)


@pytest.mark.parametrize("kappa", [None, 0.1])
def test_without_uptake_every_cohort_follows_the_untreated_curve(kappa):
    np.testing.assert_allclose(course(0 * CHANCES, kappa=kappa), untreated(), atol=1e-9)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([None, 0.0, 0.1, 3.0]), st.booleans())
def test_each_cohorts_chances_are_probabilities(seed, kappa, everybody):
    random = np.random.default_rng(seed)
    chances = random.dirichlet(np.ones(3 - everybody), (2, 6)).transpose(0, 2, 1)[:, :2]
    incubation = Weibull(random.uniform(0.7, 4), random.uniform(2, 15))
    pathways = PATHWAYS.replace({"intercepts": random.uniform(-3, 8, 2)})
    found = course(chances, incubation, pathways, random.uniform(0, 0.2), kappa=kappa)
    assert (found >= 0).all()
    assert (found.sum(axis=(0, 1)) <= 1 + 1e-9).all()
    assert np.triu(found, 1).max() < 1e-12


def test_kappa_weights_the_untreated_curve_as_the_paper_does():
    never = PATHWAYS.replace({"intercepts": 500.0})
    level, faded = (course(np.full((2, 2, 6), 0.15), pathways=never, kappa=k)[0] for k in (0, 0.1))
    weights = np.where(np.arange(10) < 3, 1, 0.7)[:, None]
    np.testing.assert_allclose(level, weights * untreated()[0], atol=1e-9)
    np.testing.assert_allclose(faded[:, 3:], level[:, 3:], atol=1e-9)
    # Those infected in 1990-91 are 10 years on in 2000-01, near the mode of the incubation.
    assert faded[5, 0] / level[5, 0] == pytest.approx(np.exp(-0.1 * 10), rel=0.01)


def test_the_sum_of_two_gumbel_times_has_the_bessel_law_and_not_the_logistic():
    times = np.linspace(-2, 40, 22)
    root = 2 * np.exp(-(times - 8) / 3 / 2)
    cdf = jax.jit(gumbel_sum_cdf, static_argnums=3)
    np.testing.assert_allclose(cdf(times, 8, 3, 2), root * special.k1(root), atol=1e-8)
    assert cdf(8.0, 8, 3, 2) == pytest.approx(0.27973, abs=5e-6)


def test_longer_sums_have_the_moments_that_matching_keeps():
    times = np.linspace(-20, 100, 2401)
    masses = np.diff(jax.jit(gumbel_sum_cdf, static_argnums=3)(times, 9.0, 2.0, 3))
    middles = (times[1:] + times[:-1]) / 2
    mean = masses @ middles
    matched = matched_gumbel(9.0, 2.0, 3)
    expected = stats.gumbel_r(float(matched.location), float(matched.scale)).stats()
    np.testing.assert_allclose([mean, masses @ (middles - mean) ** 2], expected, rtol=1e-4)
    np.testing.assert_allclose(expected, 3 * np.array(stats.gumbel_r(3, 2).stats()))


def test_moment_matching_is_exact_for_one_leg_and_close_for_two():
    times, cdf = np.linspace(0, 30, 31), jax.jit(Pathways.cdf)
    gaps = abs(cdf(dataclasses.replace(PATHWAYS, sums="moments"), times) - cdf(PATHWAYS, times))
    assert gaps[0].max() < 1e-12
    assert 0.005 < gaps[1].max() < 0.03
