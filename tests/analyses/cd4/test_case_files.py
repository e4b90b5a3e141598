"""Whole runs on case files. All take the settings of `simulated-cd4`, and so compile once."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxhiv
from benchmarks import case_simulation as simulation
from benchmarks.cd4_simulation import EPIDEMICS
from jaxhiv.cli.app import app
from jaxhiv.report.series import scene

pytestmark = pytest.mark.slow

EXAMPLE = jaxhiv.example("simulated-cases")
SETTINGS = jaxhiv.example("simulated-cd4") / "model.toml"


def run(data, **options):
    return jaxhiv.cd4(data, settings=SETTINGS, **options)


def width(result, name, year):
    row = result.tables["years"].set_index("year").loc[year]
    return row[f"{name}_upper"] - row[f"{name}_lower"]


@pytest.fixture(scope="module")
def split():
    return run(EXAMPLE / "cases.csv", by="transmission", migration=True, imputations=5)


@pytest.fixture(scope="module")
def counts():
    return pd.read_csv(SETTINGS.with_name("diagnoses.csv")).query("group == 'MSM'")


def test_the_examples_truth_is_recovered_by_route(split):
    truth = pd.read_csv(EXAMPLE / "truth.csv").query("year >= 1995")
    both = truth.merge(split.tables["years"], on=["year", "group"], suffixes=("_true", ""))
    assert len(both) == len(truth)
    for name in ("infections", "undiagnosed"):
        true = both[f"{name}_true"]
        assert (both[name] - true).abs().sum() < 0.15 * true.sum()
        assert true.between(both[f"{name}_lower"], both[f"{name}_upper"]).mean() > 0.8
    assert 0.8 < both["imported_infections"].sum() / both["imported_infections_true"].sum() < 1.6


def test_everybody_is_counted_once_among_the_living(split):
    cases, last = pd.read_csv(EXAMPLE / "cases.csv"), split.tables["totals"].iloc[-1]
    alive = cases["dateofdeathisodate"].isna().sum()
    assert alive < last["diagnosed"] < 1.03 * alive
    assert last["living"] == pytest.approx(last["diagnosed"] + last["undiagnosed"])
    assert 0 < last["imported_undiagnosed_lower"] < last["imported_undiagnosed_upper"]


def test_data_quality_adds_up_to_the_file(split):
    cases, quality = pd.read_csv(EXAMPLE / "cases.csv"), split.tables["data_quality"]
    assert set(quality["group"]) == {"HETERO", "MSM"}
    assert quality["cases"].sum() == pytest.approx(len(cases))
    assert quality["cases"] @ quality["missing_cd4"] == pytest.approx(cases["cd4_num"].isna().sum())
    unknown = (cases["transmission"] == "UNK").sum()
    assert quality["cases"] @ quality["missing_transmission"] == pytest.approx(unknown)
    last = quality.query("year == 2023").set_index("group")["completeness"]
    assert last["HETERO"] < last["MSM"] < 0.8


def test_the_report_opens_with_findings_and_ends_with_methods(split):
    text = repr(split)
    parts = ["TEST", "in 2020", "probability of a", "target of 95%", "HETERO: ", "Data quality"]
    places = [text.index(part) for part in (*parts, "each step changed", "Methods", "inner knots")]
    assert places == sorted(places)
    steps = ["as reported", "diagnosed abroad set apart", "reporting delay", "imputation"]
    assert list(split.tables["steps"]["step"]) == [*steps, "migration"]


def test_a_stage_has_one_colour_in_every_chart(split):
    legends = (scene(chart, split.tables).legend for chart in split.charts)
    keys = {(key.label.split(" at ")[0], key.colour) for legend in legends for key in legend}
    stages = [key for key in keys if key[0].startswith("CD4") or key[0] == "AIDS"]
    assert len(stages) == len(dict(stages)) == len({colour for _, colour in stages}) == 5


def test_higher_odds_of_a_late_stage_mean_more_undiagnosed(split):
    last = split.tables["not_at_random"].query("year == 2020")
    assert list(last["odds"]) == [0.5, 1, 2]
    assert (np.diff(last["undiagnosed"]) > 10).all()
    main = split.tables["totals"].set_index("year")["undiagnosed"][2020]
    assert last["undiagnosed"].iloc[1] == pytest.approx(main, rel=1e-4)


def test_imputation_removes_the_bias_and_its_intervals_are_wider_than_complete_datas():
    rng = np.random.default_rng(0)
    people = simulation.infected(rng, {simulation.MIXED: EPIDEMICS["MSM"]}, scale=2)
    whole, gappy = (simulation.case_file(people, rng, delayed=False, gaps=g) for g in (False, True))
    results = [run(whole, knots=10), *(run(gappy, knots=10, imputations=m) for m in (0, 5))]
    complete, ignored, imputed = (r.tables["years"]["undiagnosed"][15:41].sum() for r in results)
    assert ignored < 0.92 * complete
    assert abs(imputed - complete) < 0.2 * (complete - ignored)
    assert width(results[2], "undiagnosed", 2005) > 1.1 * width(results[0], "undiagnosed", 2005)


def test_a_completeness_column_undoes_an_incomplete_last_year(counts):
    share = np.where(counts["year"] == 2023, 0.6, 1)
    thinned = counts.assign(**counts.filter(regex="diagnoses|hiv_aids|cd4").mul(share, axis=0))
    whole, told, untold = (
        run(each, knots=10) for each in (counts, thinned.assign(completeness=share), thinned)
    )
    values = [each.estimates["undiagnosed"].value for each in (whole, told, untold)]
    assert values[1] == pytest.approx(values[0], rel=0.03)
    assert values[2] < 0.7 * values[0]
    assert width(told, "undiagnosed", 2023) > width(whole, "undiagnosed", 2023)


def test_a_result_of_delays_gives_completeness_and_its_uncertainty(counts):
    cases = pd.read_csv(EXAMPLE / "cases.csv").dropna(subset="dateofnotificationisodate")[-300:]
    dates = cases.iloc[:, 2:4].set_axis(["diagnosis", "report"], axis=1)
    delays = jaxhiv.delays(dates, period="year", as_of="2023-12-31")
    shares = delays.tables["cases"].set_index("period")["completeness"]
    exact = run(counts.assign(completeness=counts["year"].map(shares).fillna(1)), knots=10)
    carried = run(counts, delays=delays, knots=10)
    assert_allclose(
        carried.tables["years"]["undiagnosed"], exact.tables["years"]["undiagnosed"], 1e-6
    )
    assert width(carried, "undiagnosed", 2023) > 1.02 * width(exact, "undiagnosed", 2023)


def test_emigrants_leave_the_living_and_change_no_infections(counts, tmp_path):
    counts.to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "left.csv").write_text("year,emigrants\n2022,100\n2023,50\n")
    arguments = ["cd4", tmp_path / "counts.csv", "--counts", tmp_path / "left.csv", "--json"]
    arguments += ["--settings", SETTINGS, "--knots", 10, "--place", "Utopia"]
    document = json.loads(CliRunner().invoke(app, list(map(str, arguments))).stdout)
    stayed, left = run(counts, knots=10).estimates, document["estimates"]
    assert left["living"]["value"] == pytest.approx(stayed["living"].value - 150)
    assert left["infections"]["value"] == pytest.approx(stayed["infections"].value)
    assert document["title"].startswith("Utopia")
