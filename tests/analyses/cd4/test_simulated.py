import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhiv
from benchmarks import cd4_simulation as simulation

pytestmark = pytest.mark.slow

NAMES = ["infections", "undiagnosed"]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    jaxhiv.example("simulated-cd4", folder)
    return folder


@pytest.fixture(scope="module")
def result(example):
    return jaxhiv.cd4(example / "model.toml")


def test_the_example_is_what_the_simulation_gives(example):
    for name, table in simulation.example_tables().items():
        pd.testing.assert_frame_equal(pd.read_csv(example / name), table)


def test_the_truth_is_recovered_and_covered(example, result):
    truth = pd.read_csv(example / "truth.csv").query("year >= 1990")
    found = result.tables["years"].query("year >= 1990")
    for name in NAMES:
        assert (found[name] - truth[name]).abs().sum() < 0.06 * truth[name].sum()
        assert truth[name].between(found[f"{name}_lower"], found[f"{name}_upper"]).mean() > 0.85


def test_aic_chooses_more_knots_for_two_waves_than_for_one(result):
    knots = result.tables["knots"]
    chosen = knots[knots["chosen"]].set_index("group")
    assert_allclose(chosen["aic"], knots.groupby("group", sort=False)["aic"].min())
    assert chosen["knots"]["MSM"] > chosen["knots"]["heterosexual"]


@pytest.mark.parametrize(("group", "warned"), [("MSM", True), ("heterosexual", False)])
def test_a_choice_of_the_most_knots_on_offer_is_warned_of(example, group, warned):
    counts = pd.read_csv(example / "diagnoses.csv").query("group == @group")
    found = jaxhiv.cd4(counts, settings=example / "model.toml", knots=[2, 3, 4], uncertainty="none")
    assert any("most knots on offer, 4" in warning for warning in found.warnings) == warned


@pytest.mark.parametrize("method", ["wald", "bootstrap", "profile"])
def test_intervals_allow_for_the_bias_of_too_few_knots(example, method):
    counts = pd.read_csv(example / "diagnoses.csv").query("group == 'heterosexual'")
    # Three true values lie close to their limits, which few replicates would place too roughly.
    found = jaxhiv.cd4(counts, settings=example / "model.toml", uncertainty=method, draws=1000)
    truth = pd.read_csv(example / "truth.csv").query("group == 'heterosexual'")["infections"]
    years, knots = found.tables["years"], found.tables["knots"]
    assert knots.query("chosen")["knots"].item() == 2
    held = (years["infections_lower"] <= truth.values) & (truth.values <= years["infections_upper"])
    assert held[:10].sum() >= 9
    assert_allclose(knots["weight"].sum(), 1)


def test_a_weight_that_rests_at_0_does_not_cut_the_bootstrap_short(example):
    counts = pd.read_csv(example / "diagnoses.csv").query("group == 'MSM'")
    wald, drawn = (
        jaxhiv.cd4(counts, settings=example / "model.toml", knots=10, uncertainty=method, draws=64)
        for method in ("wald", "bootstrap")
    )
    assert drawn.fit.on_bound[1]
    first = [each.tables["years"].iloc[0] for each in (drawn, wald)]
    reach = [row["infections"] - row["infections_lower"] for row in first]
    assert reach[0] > 0.8 * reach[1]


def test_the_bootstrap_agrees_with_wald_for_groups_and_totals(example, result):
    drawn = jaxhiv.cd4(example / "model.toml", uncertainty="bootstrap", draws=64)
    assert drawn.details["failed_draws"] == 0
    for table in ("years", "totals"):
        for name in ("undiagnosed", "share_diagnosed", "time_to_diagnosis"):
            rows = [each.tables[table].query("year >= 1990") for each in (drawn, result)]
            widths = [each[f"{name}_upper"] - each[f"{name}_lower"] for each in rows]
            assert 0.7 < np.median(widths[0] / widths[1]) < 1.2


def test_without_deaths_the_number_living_is_withheld(example):
    counts = pd.read_csv(example / "diagnoses.csv").drop(columns="deaths")
    found = jaxhiv.cd4(counts, settings=example / "model.toml", by_group=False)
    assert found.tables["years"]["living"].isna().all()
    assert "living" not in found.estimates
    assert any("no deaths" in warning for warning in found.warnings)


def test_defaults_find_the_truth_and_the_dispersion(example):
    rng = np.random.default_rng(0)
    truth = simulation.truth(simulation.EPIDEMICS["MSM"])
    means = 10 * truth.filter(like="stage").to_numpy()
    stages = rng.poisson(means * rng.gamma(1 / 0.02, 0.02, means.shape))
    counts = pd.DataFrame(stages, columns=["cd4_1", "cd4_2", "cd4_3", "cd4_4", "hiv_aids"])
    counts = counts.assign(year=truth["year"], diagnoses=stages.sum(axis=1))
    found = jaxhiv.cd4(counts, uncertainty="none")
    assert 0.01 < found.fit.model.overdispersion[0] < 0.03
    assert not any("on the same side" in warning for warning in found.warnings)
    aic = found.tables["knots"]["aic"].min()
    assert (
        f"not what it minimises: compare fits by their AIC, here {aic:,.1f}" in found.findings[-1]
    )
    undiagnosed = found.tables["years"].query("year >= 1990")["undiagnosed"].to_numpy()
    assert np.abs(undiagnosed / truth["undiagnosed"][10:] / 10 - 1).mean() < 0.1


def test_every_chart_can_be_drawn_from_the_tables(result):
    for chart in result.charts:
        for layer in chart.layers:
            columns = {layer.x, layer.y, layer.lower, layer.upper, layer.by} - {None}
            assert columns <= set(result.tables[layer.table])
    assert result.plot("infections_by_group").axes[0].get_title() == "MSM"
