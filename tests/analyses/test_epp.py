import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxhiv
from benchmarks import epp_vectors as vectors
from jaxhiv import InputError
from jaxhiv.analyses.epp import posterior
from jaxhiv.analyses.epp.best_fit import search
from jaxhiv.inference.bayes.importance import Sample
from jaxhiv.inference.bayes.metropolis import WALKERS
from jaxhiv.inference.bayes.target import prepare
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models.epp import AgeStructured
from jaxhiv.models.labels import element_labels

pytestmark = pytest.mark.slow

FOLDER = jaxhiv.example("simulated-country")
FILE = read_spectrum(FOLDER / "simulated.PJNZ")
REGIONS, TRUTH = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("regions", "truth"))
BY_REGION = {"fit": True, "surveillance": REGIONS, "populations": FOLDER / "populations.csv"}


def test_a_projection_and_its_scenario():
    result = jaxhiv.epp(FILE, art_coverage=0.9, scenario_years=(2022, 2026))
    truth = TRUTH[TRUTH["region"] == "Simulated country"]
    np.testing.assert_allclose(result.tables["years"]["living"], truth["living"], 0.03, 100)
    assert any("not official estimates" in text for text in result.findings)
    assert any("does not respond to ART" in text for text in result.warnings)
    courses = result.tables["scenarios"].set_index(["scenario", "year"])
    usual, raised = courses.loc["The file's targets"], courses.loc["90% on ART"]
    pd.testing.assert_series_equal(usual.loc[2022], raised.loc[2022])
    # The target is a share of those who had HIV when the year's last step began.
    before = raised["living"] - raised["infections"] / 10
    np.testing.assert_allclose((raised["on_art"] / before).loc[2026:], 0.9, atol=0.005)
    averted = (usual["aids_deaths"] - raised["aids_deaths"]).sum()
    assert result.tables["averted"]["deaths_averted"][0] == pytest.approx(averted)
    assert averted > 0
    assert not any("yet more AIDS deaths" in text for text in result.warnings)
    assert element_labels(
        result.fit, "averted", result.fit.derived_axes("deaths_averted"), (1,)
    ) == ["averted[90% scenario]"]
    assert len(result.tables["file_surveillance"].query("type == 'survey'")) == 4


def test_treatment_that_raises_deaths_is_pointed_out(monkeypatch):
    country = FILE.country()
    harmful = dataclasses.replace(country, mortality_on=10 * country.mortality_on)
    monkeypatch.setattr(type(FILE), "country", lambda *_, **__: harmful)
    result = jaxhiv.epp(FILE, art_coverage=0.9, scenario_years=(2022, 2026))
    assert any("In 2023" in text and "yet more AIDS deaths" in text for text in result.warnings)


def test_a_scenario_below_the_files_targets_is_called_a_cut():
    result = jaxhiv.epp(FILE, art_coverage=0.6, scenario_years=(2022, 2026))
    assert result.tables["averted"]["deaths_averted"][0] < 0
    assert any("60% on ART is a cut" in text for text in result.warnings)


@pytest.fixture(scope="module")
def lowlands():
    # Posteriors take too long without the optimising compiler. The validation page has them.
    return jaxhiv.epp(FILE, **BY_REGION, region="Lowlands", uncertainty="none")


def test_a_search_by_differences_finds_the_fit_by_exact_derivatives(lowlands):
    exact = lowlands.fit["Lowlands"]
    start = AgeStructured.for_data(
        exact.model.country, exact.data, epidemic_start=exact.model.curve.epidemic_start
    )
    found = search(start, exact.data)
    assert found.reason is None
    assert found.log_posterior == pytest.approx(float(exact.log_posterior), abs=1e-3)
    errors = [np.sqrt(np.diag(np.linalg.inv(fit.information))) for fit in (found, exact)]
    np.testing.assert_array_less(abs(found.position - exact.position), 0.05 * errors[1])
    np.testing.assert_allclose(*errors, rtol=0.05)


def test_draws_have_the_density_and_results_of_the_general_sampler(lowlands, monkeypatch):
    fitted, options = lowlands.fit["Lowlands"], Uncertainty("importance", 0.95, WALKERS, 0)
    target, start, root = prepare(fitted, {}, {})[:3]
    points = start + np.random.default_rng(0).normal(size=(WALKERS, start.size)) @ root.T / 10
    densities = []

    def one_batch(log_density, *_):
        densities.extend(log_density(points)[::-1])
        return Sample(points[::-1], WALKERS, 0.0, None, WALKERS, 0)

    monkeypatch.setattr(posterior, "importance_sample", one_batch)
    draws = posterior.fit_intervals(fitted, options).draws

    @jax.jit
    def directly(point):
        model = target.model_at(point)
        return target.log_density(point), model.parameters() | model.derived(fitted.data)

    for draw in (0, 77):
        density, results = directly(points[::-1][draw])
        assert densities[draw] == pytest.approx(float(density), abs=1e-7)
        for name, values in draws.items():
            np.testing.assert_allclose(values[draw], results[name], 1e-8, 1e-12, err_msg=name)


def test_a_regions_best_fit_is_near_its_truth(lowlands):
    result = lowlands
    assert result.converged, result.reason
    years = result.tables["years"].merge(TRUTH, on=["region", "year"], suffixes=("", "_true"))
    years = years[years["year"].between(2005, 2022)]
    # Surveys with a standard error of 0.005 set the level.
    np.testing.assert_allclose(years["prevalence_15_49"], years["prevalence_15_49_true"], atol=0.01)
    assert "in Lowlands" in result.findings[0]
    assert "spectrum" not in result.tables
    assert {"prevalence", "incidence", "deaths", "art_coverage", "pyramid"} <= {
        chart.name for chart in result.charts
    }


@pytest.mark.parametrize("region", [None, "Urban"])
def test_a_file_of_regions_needs_their_populations(public_data, region):
    with pytest.raises(InputError, match=r"regions \(Urban, Rural\).*--populations"):
        jaxhiv.epp(vectors.FILES["botswana_563"], fit=True, region=region)


def test_a_table_of_one_of_the_files_regions_needs_them_too(public_data):
    urban = REGIONS[REGIONS["region"] == "Lowlands"].assign(region="Urban")
    with pytest.raises(InputError, match="--populations"):
        jaxhiv.epp(vectors.FILES["botswana_563"], fit=True, surveillance=urban)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curve": "r-spline"}, "Add --fit"),
        ({"uncertainty": "wald"}, "Add --fit"),
        ({"art_coverage": 90}, "0.9 for 90%"),
        ({"art_coverage": 0.9, "scenario_years": (2025, 2040)}, "1970-2030"),
        ({"fit": True, "curve": "r-trend"}, "--curve has no"),
        ({"fit": True, "joint": True}, "several regions"),
        ({"fit": True, "epidemic_start": 1995}, "earlier --epidemic-start"),
        ({"fit": True, "surveillance": REGIONS}, "--populations"),
        (BY_REGION | {"region": "Lowland"}, "Did you mean 'Lowlands'"),
        (BY_REGION | {"surveillance": REGIONS.replace({2022: 2035})}, "after the projection"),
        (BY_REGION | {"surveillance": REGIONS.replace("Lowlands", "Coast")}, "no population for"),
        (BY_REGION | {"surveillance": [REGIONS, REGIONS]}, "twice"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        jaxhiv.epp(FILE, **options)


def test_a_file_without_surveillance_cannot_be_fitted():
    with pytest.raises(InputError, match="--surveillance"):
        jaxhiv.epp(dataclasses.replace(FILE, xml=None), fit=True)
