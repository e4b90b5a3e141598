"""The example, through the treatment era."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app

FOLDER = jaxhiv.example("dutch-aids")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("dutch")
    files = [FOLDER / "cases.csv", "--treatment", FOLDER / "treatment.toml", "--out", out]
    run = CliRunner().invoke(app, ["backcalc", *map(str, files), "--order=1", "--forecast=7"])
    assert run.exit_code == 0, run.output
    assert (out / "cohorts.png").exists()
    return jaxhiv.Result.load(out)


def test_the_tables_are_the_papers_with_its_misprints_mended():
    totals = pd.read_csv(FOLDER / "cases.csv").groupby("start")["cases"].sum()
    assert totals[[1985, 1986, 1987, 1995, 2003]].tolist() == [68, 136, 245, 533, 234]
    printed = pd.read_csv(FOLDER / "published.csv").set_index("year")
    assert printed.loc[2004, "cumulative"].tolist() == [5583, 1052, 7680]
    assert printed.loc[2004, "living"].tolist() == [1774, 458, 6118]
    assert printed.loc[1984, "cumulative"].isna().tolist() == [False, False, True]


def test_three_groups_run_to_2010_and_say_that_they_rest_on_stand_ins(result):
    infections = result.tables["infections"]
    assert infections.groupby("group")["year"].max().tolist() == [2010] * 3
    assert infections[["year", "end"]].iloc[0].tolist() == [1978, 1981]
    assert any("stand-in" in warning for warning in result.warnings)
    fitted = result.tables["cases"].dropna().groupby("group")[["observed", "expected"]].sum()
    np.testing.assert_allclose(fitted["expected"], fitted["observed"], rtol=1e-5)


def test_the_classes_with_the_lower_aic_are_chosen(result):
    classes = result.tables["treatment_classes"]
    assert classes["classes"].tolist() == [2, 3] * 3 and classes["aic"].nunique() == 6
    assert (
        classes["chosen"] == (classes["aic"] == classes.groupby("group")["aic"].transform("min"))
    ).all()


def test_wald_limits_that_the_counts_refute_give_way_to_the_bootstrap(result):
    def highest(found):
        return (
            found.tables["infections"].query("group == 'drug users' and year < 1998")["upper"].max()
        )

    assert result.tables["fits"].set_index("group").loc["drug users", "intervals"] == "bootstrap"
    assert highest(result) < 1052
    options = {"treatment": FOLDER / "treatment.toml", "order": 1, "forecast": 7}
    wald = jaxhiv.backcalc(FOLDER / "cases.csv", uncertainty="wald", **options)
    assert highest(wald) > 10_000
    assert any("far above what the counts allow" in warning for warning in wald.warnings)
