import dataclasses
import json
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app

pytestmark = pytest.mark.slow

US = jaxhiv.example("us-aids")


def command(*arguments):
    ran = CliRunner().invoke(app, [*map(str, arguments), "--json"])
    assert ran.exit_code == 0, ran.output
    return json.loads(ran.stdout)


def percent_diff(cases):
    cases = pd.DataFrame(cases)
    return 100 * (cases.expected - cases.observed).abs().sum() / cases.observed.sum()


@pytest.fixture(scope="module")
def as_published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    return folder, command("calibrate", US / "as-published-1.toml", "--draws", 400, "--out", folder)


@pytest.mark.parametrize("scenario", [1, 2])
@pytest.mark.parametrize(("fit_incubation", "most"), [(False, 4.0), (True, 1.35)])
def test_both_scenarios_fit_the_us_counts_as_published(scenario, fit_incubation, most):
    path = US / f"as-published-{scenario}.toml"
    result = jaxhiv.calibrate(path, fit_incubation=fit_incubation, draws=200)
    assert result.converged
    assert percent_diff(result.tables["cases"]) <= most
    assert result.estimates["percent_diff"].value == pytest.approx(
        percent_diff(result.tables["cases"])
    )
    assert 650_000 <= result.estimates["ever_infected_1990"].value <= 1_050_000
    assert ("incubation.hazards[0]" in result.estimates) == fit_incubation
    if not fit_incubation:
        shipped = jaxhiv.load_model(path).contact_rates
        np.testing.assert_allclose(result.fit.model.contact_rates, shipped, rtol=1e-3)


def test_the_tables_cover_every_year_and_agree_with_one_another(as_published):
    tables = {name: pd.DataFrame(rows) for name, rows in as_published[1]["tables"].items()}
    projection, totals = tables["projection"], tables["totals"].set_index("year")
    assert (len(tables["cases"]), len(tables["contact_rates"]), len(projection)) == (64, 120, 160)
    assert list(totals.index) == list(range(1974, 1994))
    np.testing.assert_allclose(projection.groupby("year").infections.sum(), totals.infections)
    np.testing.assert_allclose(totals.infections.cumsum() + 8, totals.ever_infected)
    np.testing.assert_allclose(totals.national_ever_infected, 1.105 * totals.ever_infected)
    assert (tables["contact_rates"].lower > 0).all()


def test_the_uncertainty_of_the_last_years_shows(as_published):
    document = as_published[1]
    totals = pd.DataFrame(document["tables"]["totals"]).set_index("year")
    assert totals.aids_cases_upper[1986] < 1.1 * totals.aids_cases_lower[1986]
    assert totals.infections_upper[1988] > 20 * totals.infections_lower[1988]
    rates = pd.DataFrame(document["tables"]["contact_rates"])
    assert not rates.identified[rates.year >= 1987].any()
    assert any("do not identify" in warning for warning in document["warnings"])
    assert not any("exhausted" in warning for warning in document["warnings"])


def test_the_saved_model_simulates_to_the_same_projection(as_published):
    folder, document = as_published
    again = command("simulate", folder / "calibrated.toml")
    for table, column in [("projection", "infections"), ("cases", "observed")]:
        ours, theirs = (pd.DataFrame(one["tables"][table])[column] for one in (again, document))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_an_exhausted_pool_is_named():
    content = tomllib.loads((US / "scenario-1.toml").read_text())
    content["contact_rates"]["OM"][-1] *= 100
    result = jaxhiv.simulate(content | {"cases": None})
    assert any("exhausted in Other men (by 198" in warning for warning in result.warnings)


def test_simulate_goes_on_without_its_case_file(tmp_path):
    (tmp_path / "model.toml").write_bytes((US / "scenario-1.toml").read_bytes())
    result = jaxhiv.simulate(tmp_path / "model.toml")
    assert "cases" not in result.tables
    assert "cases-1.csv" in result.warnings[0]


ONE_GROUP = {
    "first_year": 1980,
    "last_year": 1995,
    "steps_per_year": 4,
    "groups": ["=everyone"],
    "at_risk": 1e6,
    "initial_infected": 200,
    "incubation": "exponential:rate=0.25",
    "aids_survival": "exponential:rate=1",
    "infectivity": 0.01,
    "contact_rates": {"=everyone": [90, 90, 85, 80, 70, 60, 50, 40, 35, 30, 30, 30]},
    "interventions": {"condoms": {"start": 1993, "contacts": 0.5}},
    "calibration": {"objective": "poisson", "rate_change_sd": 0.15},
}


@pytest.fixture(scope="module")
def simulated():
    truth = jaxhiv.simulate(ONE_GROUP)
    cases = truth.tables["projection"].query("year < 1992")
    counts = np.random.default_rng(0).poisson(cases.aids_cases)
    return truth, pd.DataFrame({"year": cases.year, "cases": counts})


@pytest.mark.parametrize("objective", ["poisson", "negative-binomial", "relative-error"])
def test_every_objective_recovers_a_simulated_epidemic(simulated, objective):
    truth, cases = simulated
    result = jaxhiv.calibrate(ONE_GROUP, cases=cases, objective=objective, uncertainty="none")
    ours, true = (one.tables["totals"].ever_infected[:11] for one in (result, truth))
    np.testing.assert_allclose(ours[3:], true[3:], rtol=0.08)


def test_the_quick_bootstrap_agrees_with_refitting_the_whole_model(simulated, tmp_path):
    from jaxhiv.inference.options import Uncertainty
    from jaxhiv.inference.uncertainty import intervals

    truth, cases = simulated
    result = jaxhiv.calibrate(ONE_GROUP, cases=cases, draws=2000)
    whole = intervals(result.fit, Uncertainty("bootstrap", draws=400))
    for name in ("ever_infected", "cumulative_aids_cases", "infections_averted"):
        quick = result.estimates[f"{name}_1995"]
        assert quick.lower < truth.estimates[f"{name}_1995"].value < quick.upper
        assert quick.se == pytest.approx(whole[name].se, rel=0.25)

    saved = dataclasses.replace(result, charts=[]).save(tmp_path)
    again = jaxhiv.simulate(saved / "calibrated.toml")
    assert again.tables["cases"].observed.tolist() == cases.cases.tolist()


def test_the_optax_example_reaches_a_close_fit():
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples/calibrate_with_optax.py"))
    assert script["percent_diff"] < 6
