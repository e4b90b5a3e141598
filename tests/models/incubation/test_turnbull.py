import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxhiv
from jaxhiv.models.incubation.turnbull import _nearest_rising

NAN = np.nan


def masses(rows, **options):
    return jaxhiv.incubation(rows, family="turnbull", **options).tables["masses"]


def test_exact_times_pull_an_interval_their_way():
    found = masses({"lower": [2, 3, 1], "upper": [2, 3, 3], "count": [1, 5, 5]})
    np.testing.assert_allclose(found, [[2, 2, 1 / 6], [3, 3, 5 / 6]], rtol=1e-7)


def test_intervals_that_all_overlap_put_everything_on_the_overlap():
    np.testing.assert_allclose(masses({"lower": [1, 2], "upper": [10, NAN]}), [[2, 10, 1]])


def test_the_seroconversion_data_reach_their_maximum_and_bootstrap():
    path = jaxhiv.example("seroconversion") / "seroconversion.csv"
    options = {"uncertainty": "bootstrap", "draws": 80, "progressed_by": [2.2]}
    result = jaxhiv.incubation(path, family="turnbull", **options)
    assert result.log_likelihood == pytest.approx(-35.963, abs=5e-4)
    share, table = result.estimates["progressed_by_2.2"], result.tables["masses"]
    assert share.value == pytest.approx(table["mass"][table["upper"] < 2.2].sum())
    assert share.lower < share.value < share.upper
    # Censoring can only add to the binomial error.
    assert 1 < share.se / np.sqrt(share.value * (1 - share.value) / 45) < 2.5


def test_right_censoring_gives_kaplan_and_meier():
    rng = np.random.default_rng(0)
    onset, leaving = rng.exponential(3, (2, 80)).round(1) + 0.1
    time, event = np.minimum(onset, leaving), onset <= leaving
    rows = {"time": [*time, 99], "event": [*event, False]}
    result = jaxhiv.incubation(rows, family="turnbull")
    found = result.tables["masses"][:-1]
    peer = stats.ecdf(stats.CensoredData(time[event], right=[*time[~event], 99])).cdf
    np.testing.assert_allclose(found["mass"].cumsum(), peer.evaluate(found["upper"]), rtol=1e-6)
    assert np.isnan(result.estimates["mean"].value)
    assert "the mean is undefined" in result.warnings[0]


def test_right_truncation_gives_lynden_bell(public_data):
    adults = pd.read_csv(public_data / "transfusion-aids.csv").query("adult == 1")
    time, limit = adults["induct"].to_numpy(), 8 - adults["infect"].to_numpy()
    result = jaxhiv.incubation({"time": time, "truncated_above": limit}, family="turnbull")
    steps = [1 - (time == t).sum() / ((time <= t) & (limit >= t)).sum() for t in np.unique(time)]
    expected = np.append(np.cumprod(steps[:0:-1])[::-1], 1)
    np.testing.assert_allclose(result.tables["masses"]["mass"].cumsum(), expected, rtol=1e-6)
    assert "only among people whose onset comes by then" in result.warnings[0]


# Fixed seeds: a few in a thousand such samples have no maximum, and are refused.
@pytest.mark.parametrize("seed", [*range(30), 66, 99, 225])
def test_no_point_anywhere_could_take_mass_and_raise_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    lower = rng.integers(1, 9, 40).astype(float)
    upper = lower + rng.integers(0, 4, 40)
    limited = rng.random((2, 40)) < 0.3
    below = np.where(limited[0], lower - rng.integers(1, 4, 40), 0).clip(0)
    above = np.where(limited[1], upper + rng.integers(0, 4, 40), 99)
    rows = {"lower": lower, "upper": upper, "truncated_below": below, "truncated_above": above}
    found, points = masses(rows), np.arange(0.5, 16, 0.5)[:, None]
    mass = (points == found["upper"].to_numpy()) @ found["mass"].to_numpy()
    seen = ((points > lower) & (points <= upper)) | ((points == lower) & (lower == upper))
    observable = (points > below) & (points <= above)
    weighed = mass @ observable > 0
    seen, observable = seen[:, weighed], observable[:, weighed]
    slopes = (seen / (mass @ seen) - observable / (mass @ observable)).sum(axis=1)
    assert slopes.max() < 1e-5
    assert mass.sum() == pytest.approx(1)


def test_windows_that_do_not_link_the_times_give_no_estimate():
    rows = {"time": [1, 2, 5, 6], "truncated_below": [0, 0, 4, 4], "truncated_above": [3, 3, 7, 7]}
    result = jaxhiv.incubation(rows, family="turnbull")
    assert not result.converged and not result.estimates
    assert "overlap too little" in result.reason


def test_pooling_agrees_with_scipys_isotonic_regression():
    random = np.random.default_rng(0)
    values, weights = random.normal(np.linspace(0, 5, 200)), random.uniform(0.1, 9, 200)
    expected = optimize.isotonic_regression(values, weights=weights).x
    assert _nearest_rising(values, weights) == pytest.approx(expected)
