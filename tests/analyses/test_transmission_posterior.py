"""The default calibration: an exact posterior, its median course, and its forecast."""

import dataclasses
import json
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.analyses.transmission import fitting
from jaxhiv.cli.app import app
from jaxhiv.inference.bayes.target import Target, prepare
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.priors import read_priors
from jaxhiv.models import ObservedCounts

pytestmark = pytest.mark.slow

TWO_GROUPS = {
    "first_year": 1980,
    "last_year": 1990,
    "steps_per_year": 3,
    "groups": ["M", "W"],
    "group_names": {"M": "Men", "W": "Women"},
    "at_risk": [4e5, 2e5],
    "initial_infected": [300, 0],
    "incubation": "exponential:rate=0.3",
    "aids_survival": "exponential:rate=1",
    "infectivity": [[0.01, 0.002], [0.004, 0.001]],
    "contact_rates": {"M": [160, 150, 120, 90, 60, 45, 40], "W": [150, 150, 140, 120]},
    "interventions": {"condoms": {"start": 1986.5, "contacts": 0.8}},
}


@pytest.fixture(scope="module")
def truth():
    return jaxhiv.simulate(TWO_GROUPS)


@pytest.fixture(scope="module")
def cases(truth):
    rows = truth.tables["projection"]
    return rows[["year", "group"]].assign(cases=np.random.default_rng(0).poisson(rows.aids_cases))


@pytest.fixture(scope="module")
def result(cases):
    return jaxhiv.calibrate(TWO_GROUPS, cases=cases, holdout_from=1988, draws=50)


def test_the_default_is_a_converged_posterior_that_holds_the_truth(result, truth):
    assert result.converged
    assert (result.settings["uncertainty"], result.settings["objective"]) == (
        "nuts",
        "negative-binomial",
    )
    assert {"rate_change_sd", "overdispersion"} <= {*result.estimates} & {
        *result.settings["priors"]
    }
    totals, true = (one.tables["totals"] for one in (result, truth))
    assert true.ever_infected.between(totals.ever_infected_lower, totals.ever_infected_upper).all()
    draws = result.posterior.draws["ever_infected"]
    headline = result.estimates["ever_infected_1990"]
    np.testing.assert_allclose(
        [headline.lower, headline.value, headline.upper], np.quantile(draws, [0.025, 0.5, 0.975])
    )
    assert set(result.tables["groups"].group_name) == {"Men", "Women"}


def test_the_shared_program_finds_the_optimum_of_the_ordinary_fit(result):
    model, data = result.fit.model, result.fit.data
    choices = fitting.Choices("negative-binomial", None, None, 0.02, sampled=True)
    ordinary = fitting.fit_contact_rates(model, data, choices)
    shared = fitting.fit_contact_rates(model, data, choices, Uncertainty("nuts"))
    np.testing.assert_allclose(shared.position, ordinary.position, atol=1e-3)
    assert float(shared.log_posterior) == pytest.approx(float(ordinary.log_posterior), abs=1e-6)
    counted = result.document()["effective_parameters"]
    assert counted == pytest.approx(fitting.misfit(ordinary).effective_parameters, rel=0.1)
    assert 0 < counted < model.contact_rates.size


def test_the_saved_model_follows_the_median_course(result, tmp_path):
    saved = dataclasses.replace(result, charts=[]).save(tmp_path)
    again, medians = (
        jaxhiv.simulate(saved / "calibrated.toml").tables["totals"],
        result.tables["totals"],
    )
    for column in ("ever_infected", "aids_cases"):
        np.testing.assert_allclose(again[column], medians[column], rtol=0.06)
    np.testing.assert_allclose(again.infections, result.fit.model.simulate().infections.sum(axis=1))


def test_the_years_held_out_are_forecast_and_not_fitted(result, cases):
    assert result.tables["cases"].year.max() == 1987
    assert len(result.fit.model.contact_rates) == 8
    check = result.tables["forecast_check"]
    assert check.observed.tolist() == cases.query("year >= 1988").cases.tolist()
    assert check.observed.between(check.lower, check.upper).all()
    means = result.tables["projection"].query("year >= 1988")
    assert (check.upper - check.lower).sum() > (
        means.aids_cases_upper - means.aids_cases_lower
    ).sum()


def test_the_sampled_density_is_the_stated_posterior_times_the_jacobian(result):
    fitted = result.fit
    target, start, root = prepare(
        fitted, read_priors(fitting.PRIORS), fitting.short_names(fitted.model)
    )[:3]
    position, density = jax.jit(Target.position), jax.jit(Target.log_density)
    np.testing.assert_allclose(position(target, start), fitted.position, atol=1e-8)
    gaps, nudges = [], 1e-5 * np.eye(len(start))
    for point in start + np.random.default_rng(1).normal(size=(4, len(start))) @ root.T:
        free = np.asarray(position(target, point))
        model = fitted.space.place(fitted.model, free)
        logs, sd, excess = free[:16].reshape(8, 2), *np.exp(free[16:])
        expected = np.asarray(model.simulate(years=8, plain=True).aids_cases)
        own = stats.nbinom(1 / excess, 1 / (1 + excess * expected)).logpmf(fitted.data.counts).sum()
        own += stats.norm(np.log(model.prior.first_rates), 1).logpdf(logs[0]).sum()
        lags = abs(np.arange(7) - np.arange(7)[:, None])
        own += stats.multivariate_normal(cov=sd**2 * 0.3**lags).logpdf(np.diff(logs.T)).sum()
        own += stats.norm([0, np.log(0.0025)], [0.3, 1.5]).logpdf(free[16:]).sum()
        slopes = [position(target, point + h) - position(target, point - h) for h in nudges]
        own += np.linalg.slogdet(np.array(slopes) / 2e-5)[1]
        gaps.append(float(density(target, point)) - own)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-4)


def test_a_survey_and_deaths_join_the_cases_from_a_file_or_from_python(cases, truth, tmp_path):
    totals, early = truth.tables["totals"].set_index("year"), cases.query("year < 1985")
    alive = totals.susceptible + totals.living_with_hiv
    survey = {"kind": "proportions", "years": [1987], "sizes": 1e6}
    share = (totals.living_with_hiv[1986] + totals.living_with_hiv[1987]) / (
        alive[1986] + alive[1987]
    )
    content = TWO_GROUPS | {"observations": {"prevalence": survey | {"values": [share]}}}
    deaths = ObservedCounts("aids_deaths", [1985, 1986], totals.aids_deaths[[1985, 1986]].round())
    both = jaxhiv.calibrate(
        content, cases=early, observations={"deaths": deaths}, uncertainty="none"
    )
    assert set(both.tables["fitted"].series) == {"cases", "deaths", "prevalence"}
    more = dataclasses.replace(deaths, values=deaths.values + 1)
    changed = jaxhiv.calibrate(
        content, cases=early, observations={"deaths": more}, uncertainty="none"
    )
    assert changed.input_hash != both.input_hash
    living = both.tables["totals"].set_index("year").living_with_hiv
    assert living[[1986, 1987]].sum() == pytest.approx(
        totals.living_with_hiv[[1986, 1987]].sum(), rel=0.03
    )
    assert "prevalence" in tomllib.loads(both.files["calibrated.toml"])["observations"]


def test_a_model_object_is_simulated_and_calibrated(cases, truth, tmp_path):
    model = jaxhiv.load_model(TWO_GROUPS)
    pd.testing.assert_frame_equal(jaxhiv.simulate(model).tables["totals"], truth.tables["totals"])
    fitted = jaxhiv.calibrate(model, cases=cases, objective="poisson", uncertainty="none")
    saved = dataclasses.replace(fitted, charts=[]).save(tmp_path)
    again = CliRunner().invoke(app, ["simulate", str(saved / "calibrated.toml"), "--json"])
    totals = pd.DataFrame(json.loads(again.stdout)["tables"]["totals"])
    np.testing.assert_allclose(
        totals.infections_averted, fitted.tables["totals"].infections_averted
    )
    np.testing.assert_allclose(totals.aids_cases, truth.tables["totals"].aids_cases, rtol=0.1)
