import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxhiv
from benchmarks.cd4_files import unpack
from jaxhiv.cli.app import app

pytestmark = pytest.mark.slow

PEOPLE = ["infections", "undiagnosed", "living"]


@pytest.fixture(scope="module")
def ecdc(public_data):
    return public_data / "ecdc"


@pytest.fixture(scope="module")
def dutch(ecdc):
    return jaxhiv.cd4(ecdc / "nl-2018.zip", ecdc_columns=True)


def test_the_2018_data_give_the_stored_results(dutch, ecdc):
    stored = pd.read_csv(ecdc / "nl-2018-results.csv").query("year >= 1986")
    years, columns = (dutch.tables[name].query("year >= 1986") for name in ("years", "ecdc"))
    assert 256.4 < dutch.details["deviance"] <= 256.52
    assert_allclose(years["infections"], stored["N_Inf_M"], rtol=0.01)
    assert_allclose(years["undiagnosed"], stored["N_Und"], rtol=0.01)
    assert list(columns)[:-1] == list(stored)[:-2]
    for name in stored.columns.drop(["Version", "Timestamp"]):
        # The stored file has six decimals.
        margin = 0.05 if name.startswith("LL_") else 1e-4
        assert_allclose(columns[name], stored[name], rtol=0.01, atol=margin, err_msg=name)


def test_counts_that_scatter_more_than_poisson_get_a_warning(dutch):
    assert any("--errors negative-binomial" in warning for warning in dutch.warnings)


def test_the_optimum_does_not_depend_on_the_start(dutch):
    rng, fitted = np.random.default_rng(0), dutch.fit
    fixed = {"incidence_weights": [0] + [np.nan] * 9}
    for scale in (1, 30, 1000, 30_000):
        start = {
            "incidence_weights": scale * rng.lognormal(size=10),
            "diagnosis_levels": rng.uniform(0.01, 2, 20),
        }
        model = fitted.model.replace(start)
        again = jaxhiv.fit(model, fitted.data, fixed=fixed, start_from_data=False)
        assert again.converged
        assert_allclose(again.log_likelihood, fitted.log_likelihood, atol=1e-6)


def test_the_2016_data_pass_the_optimum_at_which_the_ecdc_tool_stops(ecdc):
    result = jaxhiv.cd4(ecdc / "nl-2016.zip", uncertainty="none")
    assert 2250 < result.details["deviance"] <= 2256
    assert result.fit.model.errors == "two-step"
    assert result.fit.model.overdispersion[0] > 0.01
    assert any("on the same side for years on end" in warning for warning in result.warnings)


def test_two_populations_run_as_they_are(ecdc):
    arguments = ["cd4", str(ecdc / "two-populations.zip"), "--json", "--uncertainty", "none"]
    run = CliRunner().invoke(app, arguments)
    assert run.exit_code == 0
    tables = json.loads(run.stdout)["tables"]
    years, totals = pd.DataFrame(tables["years"]), pd.DataFrame(tables["totals"])
    assert set(years["group"]) == {"pop_0", "pop_1"}
    assert_allclose(years.groupby("year")[PEOPLE].sum(), totals[PEOPLE])


def test_a_late_start_leaves_recent_estimates_as_they_were(dutch, ecdc, tmp_path):
    late = jaxhiv.cd4(unpack(ecdc / "nl-2018.zip", tmp_path, from_year=1996))
    years, whole = (each.tables["years"].set_index("year") for each in (late, dutch))
    assert_allclose(years.loc[2002:, PEOPLE], whole.loc[2002:, PEOPLE], rtol=0.05)
    assert list(years.index[~years["weakly_informed"]]) == list(range(1996, 2016))
    limits = years.filter(regex="_(lower|upper)$")
    assert limits.loc[:1995].isna().all(axis=None)
    assert (limits.loc[1996:] >= 0).all(axis=None)
    assert (years.drop(columns=limits.columns).select_dtypes(float) >= 0).all(axis=None)
    unseen = late.tables["diagnoses"].query("year < 1996 and series == 'CD4 500+'")
    assert unseen["expected"].isna().all()
    assert late.tables["knots"]["zero_weights"].item() > 1
    assert any("Surveillance begins in 1996" in warning for warning in late.warnings)


def test_alternatives_are_fits_with_those_rates(dutch, ecdc):
    path, rates = ecdc / "nl-2018.zip", 1.2 * np.asarray(dutch.fit.model.progression_rates)
    swept = jaxhiv.cd4(path, settings={"alternatives": {"faster": {"rate_factor": 1.2}}})
    replaced = jaxhiv.cd4(path, settings={"progression": {"rates": rates.tolist()}})
    faster = swept.tables["alternatives"].query("alternative == 'faster'")["undiagnosed"]
    assert_allclose(faster, replaced.tables["years"]["undiagnosed"], rtol=1e-6)
    # Faster progression means that the same CD4 counts were reached sooner.
    assert faster.iloc[-1] < 0.95 * dutch.estimates["undiagnosed"].value


def test_the_australian_undiagnosed_have_limits_that_agree_with_the_share(public_data):
    result = jaxhiv.cd4(public_data / "australia-diagnoses.csv")
    years = result.tables["years"].query("year >= 2000")
    for limit, other in (("lower", "upper"), ("upper", "lower")):
        implied = years["diagnosed"] * (1 / years[f"share_diagnosed_{other}"] - 1)
        assert_allclose(years[f"undiagnosed_{limit}"], implied, rtol=0.15)
