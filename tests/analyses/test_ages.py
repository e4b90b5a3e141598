"""`jaxhiv ages`, against Chevret and others' fitted ages and simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from typer.testing import CliRunner

import jaxhiv
from benchmarks import simulated_cohorts as simulated
from jaxhiv.analyses.ages.families import AGE_FAMILIES, best_family
from jaxhiv.cli.app import app
from jaxhiv.io.ages import read_sample
from jaxhiv.io.durations import read_duration

pytestmark = pytest.mark.slow

PAPER = {"infected": "gamma:shape=15.03,rate=0.48", "cases": "gamma:shape=18.51,rate=0.49"}
FOLDER = jaxhiv.example("ages")


def run(*options):
    return CliRunner().invoke(app, ["ages", *map(str, options), "--json"])


def test_the_papers_ages(tmp_path):
    def cdf(x):
        """Gil-Pelaez's inversion of the ratio of characteristic functions."""

        def wave(w):
            ratio = (1 - 1j * w / 0.48) ** 15.03 / (1 - 1j * w / 0.49) ** 18.51
            return (np.exp(-1j * w * x) * ratio).imag / w

        return 0.5 - integrate.quad(wave, 0, 60, limit=500)[0] / np.pi

    done = run("--infected", PAPER["infected"], "--cases", PAPER["cases"])
    found = {name: entry["value"] for name, entry in json.loads(done.stdout)["estimates"].items()}
    assert_allclose([found["mean"], found["sd"]], [6.463, 3.444], atol=5e-4)
    assert found["median"] == pytest.approx(optimize.brentq(lambda x: cdf(x) - 0.5, 4, 8), abs=5e-4)
    assert found["progressed_by_10"] == pytest.approx(cdf(10), abs=1e-4)
    (tmp_path / "result.json").write_text(done.stdout)
    assert read_duration(tmp_path).mean() == pytest.approx(6.463, abs=5e-3)


def test_the_delay_adds_its_mean_and_variance():
    result = jaxhiv.ages(**PAPER, cd4="lognormal:median=480,sigma=0.45", cd4_max=1300)
    found = {name: estimate.value for name, estimate in result.estimates.items()}
    assert found["mean"] == pytest.approx(found["crude_mean"] + found["delay_mean"])
    assert found["sd"] ** 2 == pytest.approx(found["crude_sd"] ** 2 + found["delay_sd"] ** 2)
    counts = stats.lognorm(0.45, scale=480).ppf((np.arange(100_000) + 0.5) / 100_000)
    delays = 2.5 * (1300 - counts).clip(0) / (1300 - 480)
    assert_allclose([found["delay_mean"], found["delay_sd"]], [delays.mean(), delays.std()], 1e-4)
    table, curve = result.tables["sensitivity"], result.tables["fitted"]
    assert list(table["median_delay"]) == [1, 2, 2.5, 3, 4]
    assert_allclose(table["mean"], 6.463 + delays.mean() * table["median_delay"] / 2.5, atol=1e-3)
    area = integrate.trapezoid(1 - curve["cdf"], curve["time"])
    assert area == pytest.approx(found["mean"], abs=0.01)


@pytest.mark.parametrize(
    ("cases", "cause"),
    [
        ("gamma:shape=30,rate=0.8", "variance is negative"),
        ("gamma:shape=12,rate=0.35", "negative mass"),
        ("gamma:shape=12,rate=0.48", "swapped"),
    ],
)
def test_a_deconvolution_that_is_no_density_is_refused(cases, cause):
    done = run("--infected", PAPER["infected"], "--cases", cases)
    document = json.loads(done.stdout)
    assert (done.exit_code, document["estimates"]) == (3, {})
    assert "duration" not in document
    assert cause in document["reason"]
    assert "--family" in document["reason"] or cause == "swapped"


def test_the_example_recovers_its_truth_with_monte_carlo_limits():
    result = jaxhiv.ages(infected=FOLDER / "infected.csv", cases=FOLDER / "cases.csv")
    truth, ages = stats.gamma(3.5, scale=2), pd.read_csv(FOLDER / "infected.csv")["age"]
    for name, value in {"mean": 7, "median": truth.median(), "sd": truth.std()}.items():
        assert result.estimates[name].lower < value < result.estimates[name].upper
    shape = stats.gamma.fit(ages, floc=0)[0]
    assert result.estimates["infected_shape"].value == pytest.approx(shape, rel=1e-5)
    chosen = result.tables["families"].query("chosen")
    assert chosen["log_likelihood"].sum() == pytest.approx(result.log_likelihood, abs=1e-4)
    # The mean is a difference of two sample means.
    error = np.sqrt(ages.var() / 2000 + 18.5 * 4 / 8000)
    assert result.estimates["mean"].se == pytest.approx(error, rel=0.07)
    assert len(result.details["duration_draws"]["hazards"]) == 200


def test_a_direct_fit_recovers_an_incubation_and_refuses_an_impossible_one():
    random = np.random.default_rng(0)
    earlier = random.lognormal(np.log(30), 0.2, 200_000)

    def direct(ages):
        cases = simulated.grouped(ages, range(22, 62, 3))
        infected = "lognormal:median=30,sigma=0.2"
        return jaxhiv.ages(infected=infected, cases=cases, family="weibull", draws=200)

    found = direct(earlier + 10 * random.weibull(2, len(earlier))).estimates
    for name, truth in {"crude_shape": 2, "crude_scale": 10, "mean": 8.862}.items():
        assert abs(found[name].value - truth) < 3 * found[name].se < 0.04 * truth
    refused = direct(0.9 * earlier + 11)
    assert (refused.converged, refused.estimates) == (False, {})
    assert "more spread out" in refused.reason


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("gamma", stats.gamma(6, scale=5)),
        ("lognormal", stats.lognorm(0.3, scale=30)),
        ("weibull", stats.weibull_min(4, scale=35)),
    ],
)
def test_chi_square_picks_the_true_family_within_a_window(family, law):
    ages = law.rvs(30_000, random_state=0)
    frame = pd.DataFrame({"age": ages[(ages > 18) & (ages < 65)].astype(int)})
    table = jaxhiv.read_table(frame.assign(truncated_below=18, truncated_above=65))
    best, rows = best_family(read_sample(table, "age", completed_years=True), AGE_FAMILIES)
    (chosen,) = (row for row in rows if row["chosen"])
    assert (chosen["family"], chosen["p_value"] > 0.01) == (family, True)
    assert best.mean() == pytest.approx(law.mean(), rel=0.01)


def test_groups_of_completed_years_are_joined():
    frame = pd.DataFrame({"lower": [20, 30, 40], "upper": [29, 39, None], "count": [5, 9, 4]})
    assert list(read_sample(jaxhiv.read_table(frame), "age").upper) == [30, 40, np.inf]


GROUPS = "lower,upper,count\n20,30,5\n30,40,9\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age\n30\n-2\n41\n", "", ["row 3", "-2", "below 0"]),
        ("age\n30\n1985\n41\n", "", ["row 3", "1985", "in years"]),
        ("age\n30\n30\n41\n", "", ["2 distinct"]),
        ("years\n30\n", "", ["--column age="]),
        ("age,truncated_below\n30,18\n17,18\n", "", ["row 3", "17", "truncation window"]),
        (GROUPS + "35,50,4\n", "", ["row 3", "overlaps"]),
        (GROUPS + "50,45,4\n", "", ["row 4", "ends before"]),
        (GROUPS + "40,50,4\n", "--median-delay 3", ["--cd4"]),
        (GROUPS + "40,50,4\n", "--family gama", ["Did you mean 'gamma'"]),
    ],
)
def test_bad_input_is_named(text, options, message, tmp_path):
    (path := tmp_path / "cases.csv").write_text(text)
    done = run("--infected", PAPER["infected"], "--cases", path, *options.split())
    assert done.exit_code == 2
    assert [part for part in message if part not in done.stderr] == [], done.stderr
