import dataclasses
import json
import runpy
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv import InputError, sweep
from jaxhiv.cli.app import app
from tests.analyses.sweep_models import TWO_GROUPS
from tests.inference.toy_models import Normal
from tests.sweeps.toys import VARY, wave

pytestmark = pytest.mark.slow

SPREAD = {"distribution": "uniform", "low": 0.1, "high": 0.4}


def command(*words):
    return CliRunner().invoke(app, ["sweep", *map(str, words)], catch_exceptions=False)


@pytest.fixture(scope="module")
def model():
    return jaxhiv.load_model(tomllib.loads(TWO_GROUPS))


def swept_parameter(model, name, **variation):
    """The drawn values, and the parameter that the model sees at each draw."""
    vary = {"drawn": SPREAD | {"parameter": name} | variation}
    rows = sweep(model, vary=vary, draws=4, outputs=lambda new: new.parameters()[name]).draws
    return rows.filter(like="drawn"), rows.filter(like="output").to_numpy()


def test_the_command_stores_what_single_simulations_give(tmp_path, model):
    file, out = tmp_path / "model.toml", tmp_path / "out"
    file.write_text(TWO_GROUPS)
    kept = "ever_infected,totals.aids_cases,projection.infections[2003,women]"
    words = [file, "--draws", 150, "--chunk", 70, "--outputs", kept, "--json", "--out", out]
    document = json.loads(command(*words).stdout)
    rows = pd.read_parquet(out / "draws")
    assert rows["draw"].tolist() == list(range(150))
    for _, row in rows.iloc[[0, 69, 70, 149]].iterrows():
        rates = np.asarray(model.contact_rates) * row.filter(like="contacts").to_numpy(float)
        changed = model.replace({"contact_rates": rates, "incubation.rate": row["incubation.rate"]})
        path = jax.device_get(changed.simulate())
        expected = [20 + path.infections.sum(), *path.aids_cases.sum(1), path.infections[3, 1]]
        np.testing.assert_allclose(row.iloc[4:-1].to_numpy(float), expected, rtol=1e-11)

    table = pd.DataFrame(document["tables"]["outputs"]).set_index("output")
    described = rows[table.index].describe([0.025, 0.975]).T.drop(columns="count")
    if "50%" not in described:
        described.insert(4, "50%", rows[table.index].median())
    np.testing.assert_allclose(table, described, rtol=1e-11)
    assert list(document["estimates"]) == ["ever_infected", "projection.infections[2003, women]"]
    assert [row["time"] for row in document["tables"]["trajectories"]] == list(range(2000, 2006))
    assert (out / "trajectories.png").exists()

    file.write_text(TWO_GROUPS.replace("steps_per_year = 4", "steps_per_year = 5"))
    refused = command(*words)
    assert refused.exit_code == 2
    assert "'steps_per_year' has changed" in refused.stderr


def test_float32_keeps_the_draws_and_measures_its_error():
    double, single = (sweep(tomllib.loads(TWO_GROUPS), draws=200, float32=on) for on in (0, 1))
    assert [name for name in double.draws if name.startswith("totals")] == []
    assert single.draws["ever_infected"].dtype == np.float32
    assert single.draws["incubation.rate"].equals(double.draws["incubation.rate"])
    kept = list(double.estimates)
    errors = abs(single.draws[kept].to_numpy() / double.draws[kept].to_numpy() - 1)
    assert 1e-7 < errors.max() < 1e-5
    assert single.details["float32_error"] == pytest.approx(errors.max(), rel=0.5)
    assert not single.warnings
    assert jnp.ones(1).dtype == np.float64


def test_float32_warns_where_it_loses_the_answer():
    result = sweep(lambda x, y: jnp.sqrt(1 + 1e-6 * y) - 1, vary=VARY, draws=200, float32=True)
    assert "Leave out --float32" in result.warnings[0]


def test_later_years_of_one_group_can_be_varied(model):
    at = {"year": [2003, 2005], "group": "women"}
    drawn, seen = swept_parameter(model, "contact_rates", apply="add", per="year", at=at)
    assert list(drawn) == ["drawn[2003]", "drawn[2005]"]
    expected = np.tile([[60.0, 40], *[[50, 30]] * 5], (4, 1, 1))
    expected[:, [3, 5], 1] += drawn
    np.testing.assert_allclose(seen, expected.reshape(4, -1))


def test_a_shared_number_can_be_varied_by_group_and_a_matrix_by_cell(model):
    np.testing.assert_array_equal(*swept_parameter(model, "mortality", per="group"))
    drawn, seen = swept_parameter(model, "infectivity", per=["source", "group"])
    assert list(drawn)[1] == "drawn[men, women]"
    np.testing.assert_array_equal(drawn, seen)


def test_shares_still_sum_to_one(model):
    mixed = dataclasses.replace(model, mixing=np.array([[0.5, 0.5], [0.3, 0.7]]))
    drawn, seen = swept_parameter(mixed, "mixing", at={"group": "men", "source": "women"})
    np.testing.assert_allclose(seen, np.c_[1 - drawn, drawn, np.tile([0.3, 0.7], (4, 1))])
    drawn, seen = swept_parameter(mixed, "mixing", per="source")
    np.testing.assert_allclose(seen[:, :2], drawn.div(drawn.sum(axis=1), axis=0))


def test_draws_out_of_range_are_kept_flagged_and_counted():
    result = sweep(Normal(), vary={"sd": VARY["x"]}, draws=300)
    rows = result.draws
    assert len(rows) == 300
    assert rows["finite"].equals(rows["sd"] > 0)
    assert result.details["failed_draws"] == (rows["sd"] <= 0).sum() > 0
    assert f"{result.details['failed_draws']} of 300 draws are left out" in result.warnings[0]
    assert result.warnings[1] == "Nothing that is varied changes total."
    good = rows["sd"][rows["finite"]]
    assert result.estimates["variance"].value == pytest.approx(np.median(good**2))
    assert not sweep(Normal(), vary={"sd": {"values": [-1]}}, draws=300).converged


def test_a_function_may_return_arrays_on_a_grid():
    vary = {"a": {"values": [1, 2]}, "b": SPREAD | {"points": 2}}
    rows = sweep(lambda a, b: jnp.array([a + b, a * b]), vary=vary, design="grid").draws
    np.testing.assert_allclose(rows["output[0]"], [1.1, 1.4, 2.1, 2.4])
    np.testing.assert_allclose(rows["output[1]"], [0.1, 0.4, 0.2, 0.8])


def test_a_file_may_name_an_analysis_whose_fit_is_swept(tmp_path):
    (tmp_path / "times.csv").write_text("time\n1\n2\n4\n9\n")
    file = tmp_path / "sweep.toml"
    text = """
        [fit]
        analysis = "incubation"
        data = "times.csv"
        family = "exponential"
        [sweep]
        design = "grid"
        outputs = ["mean"]
        vary.factor = { parameter = "duration.rate", apply = "multiply", values = [0.5, 1, 4] }
    """
    file.write_text(text)
    (row,) = json.loads(command(file, "--json").stdout)["tables"]["outputs"]
    assert [row["minimum"], row["median"], row["maximum"]] == pytest.approx([1, 4, 8])
    for wrong, message in [("famly = 'gamma'", "Did you mean 'family'"), ("family = 3", "family")]:
        file.write_text(text.replace('family = "exponential"', wrong))
        refused = command(file)
        assert refused.exit_code == 2
        assert message in refused.stderr


@pytest.mark.parametrize(
    "keywords",
    [
        {"analysis": "ages", "infected": "absent.csv", "cases": "absent.csv", "other_delays": [1]},
        {"analysis": "backcalc", "data": "absent.csv", "incubation": "longini", "forecast": 2},
        {"analysis": "cd4", "data": "absent.csv", "knots": [3, 4]},
        {"analysis": "delays", "data": "absent.csv"},
        {"analysis": "partners", "data": "absent.csv", "stage_shares": [0.1, 0.4, 0.5]},
        {"analysis": "stages", "data": "absent.csv", "transitions": "1-2", "times": [1, 2.5]},
    ],
    ids=lambda keywords: keywords["analysis"],
)
def test_every_analysis_is_reached_with_its_keywords(keywords):
    with pytest.raises(InputError, match=r"absent\.csv does not exist"):
        sweep({"fit": keywords}, vary=VARY, draws=10)


def test_a_back_calculation_names_its_outputs_by_calendar_period(tmp_path):
    cases = pd.DataFrame({"year": range(1981, 1991), "cases": np.arange(1, 11) ** 2 * 5})
    cases.to_csv(file := tmp_path / "cases.csv", index=False)
    keywords = {"data": str(file), "incubation": "weibull:shape=2.5,scale=8"}
    fitted = jaxhiv.backcalc(**keywords, uncertainty="none")
    unchanged = {"factor": {"parameter": "smoothing", "apply": "multiply", "values": [1]}}
    swept = sweep(
        {"fit": keywords | {"analysis": "backcalc"}},
        vary=unchanged,
        design="grid",
        outputs=["infections[1984]"],
    )
    expected = fitted.tables["infections"].set_index("year").loc[1984, "infections"]
    assert swept.draws["infections[1984]"].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ('= "contact_rates"', '= "contact_rate"', "", "vary.contacts: the model has no parameter"),
        ('per = "group"', 'per = "groups"', "", "Did you mean 'group'"),
        ('per = "group"', "at.year = 1999", "", "no year '1999'. Choose from: 2000"),
        ("low = 0.8", "low = 1.8", "", "give low below high"),
        ("low = 0.8", "mean = 0.8", "", "give low and high only"),
        ("low = 0.8", "lo = 0.8", "", "unknown key 'sweep.vary.contacts.lo'"),
        ('"incubation.rate"', "contact_rates", "", "would overwrite what 'contacts' does"),
        ("", "", "--outputs ever_infectd", "Did you mean 'ever_infected'"),
        ("", "", "--outputs totals.aids[1990]", "Choose from totals.aids[2000] to"),
        ("", "", "--design grid", "a grid needs points or values"),
        ("", "", "--design lhs", "latin-hypercube"),
        ("", "", "--draws 0", "--draws is 0"),
        ("", "", "--chunk 0", "--chunk is 0"),
        ("", "", "--workers 0", "--workers is 0"),
        ("", "", "--max-groups 1", "--max-groups"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, old, new, options, message):
    file = tmp_path / "model.toml"
    file.write_text(TWO_GROUPS.replace(old, new))
    done = command(file, "--draws", 10, "--out", tmp_path / "out", *options.split())
    assert done.exit_code == 2
    assert message in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        (wave, {"vary": {"x": VARY["x"]}}, "missing a required argument: 'y'"),
        (wave, {"vary": None}, "varies nothing"),
        (wave, {"vary": VARY | {"x": VARY["x"] | {"apply": "add"}}}, "Leave out apply"),
        (wave, {"draws": None}, "Say how many draws"),
        (lambda x, y: {"x": x}, {}, "'x' would name two columns"),
        (lambda x, y: "text", {}, "must return a number"),
        (3, {}, "cannot be swept"),
    ],
)
def test_bad_calls_are_refused(subject, options, message):
    with pytest.raises(InputError, match=message):
        sweep(subject, **{"vary": VARY, "draws": 10} | options)


def test_the_example_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(Path(__file__).parents[2] / "examples" / "sweep_an_intervention.py")
    rows = script["main"](draws=256)
    assert len(rows) == 256
    assert rows["share_averted"].between(0, 1).all()
    assert (rows.corr("spearman").loc["share_averted", ["start", "contacts_left"]] < -0.1).all()
