"""Flags, keywords and settings all come from one declaration."""

import inspect
import json

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app
from jaxhiv.io.cd4.settings import Settings
from jaxhiv.options import COMMANDS

ON_THE_COMMAND_LINE = typer.main.get_command(app).commands
ONLY_FLAGS = {"json", "out", "device", "arviz"}


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_a_keyword(name):
    keywords = inspect.signature(getattr(jaxhiv, name)).parameters
    flags = {each.name for each in ON_THE_COMMAND_LINE[name].params if each.opts[0][:2] == "--"}
    assert flags - ONLY_FLAGS
    assert flags - ONLY_FLAGS <= set(keywords)


def test_help_puts_every_command_in_a_group_and_gives_flags_no_value():
    text = run("--help").output
    assert "─ Commands" not in text
    assert all(f" {name} " in text for name in COMMANDS)
    assert "<bool>" not in text + run("cd4", "--help").output


def test_a_wrong_keyword_names_the_function():
    with pytest.raises(TypeError, match=r"^cd4\(\) got an unexpected keyword argument 'knot'"):
        jaxhiv.cd4("cases.csv", knot=3)


def test_options_for_reading_are_keywords(tmp_path):
    rows = pd.DataFrame({"wait": [1.0, 2.0, 4.0, 5.0, 90.0], "site": list("aaaab")})
    rows.to_csv(tmp_path / "times.csv", sep=";", index=False)
    options = {"columns": {"time": "wait"}, "where": {"site": "a"}, "uncertainty": "none"}
    for source in (rows, tmp_path / "times.csv"):
        result = jaxhiv.incubation(source, family="exponential", **options)
        assert result.estimates["mean"].value == pytest.approx(3.0)


def test_limits_on_size_are_keywords():
    file = jaxhiv.example("care-cascade") / "model.toml"
    with pytest.raises(jaxhiv.InputError, match="more than the limit of 10"):
        jaxhiv.simulate(file, max_steps=10)


def test_the_keywords_of_cd4_are_checked_as_its_settings_are():
    assert {"place", "as_of", "delay_by", "missing_odds"} < set(Settings.model_fields)
    file = jaxhiv.example("simulated-cases") / "cases.csv"
    for wrong in ({"imputations": 201}, {"missing_odds": [1000]}, {"knots": 31}):
        for keywords in (wrong, {"settings": wrong}):
            with pytest.raises(jaxhiv.InputError, match=next(iter(wrong))):
                jaxhiv.cd4(file, **keywords)


def test_check_describes_a_model_file_and_the_tables_that_it_names():
    done = run("check", jaxhiv.example("care-cascade") / "model.toml", "--json")
    document = json.loads(done.stdout)
    assert document["kind"] == "compartments"
    assert "calibrate" in document["findings"][0]
    assert any(each["name"].endswith("deaths.csv") for each in document["inputs"])


def test_check_takes_every_toml_file_of_the_examples():
    kinds = set()
    for name in jaxhiv.datasets.descriptions():
        for file in jaxhiv.example(name).glob("*.toml"):
            kinds.add(jaxhiv.check(file).details["kind"])
    assert kinds == {"compartments", "transmission", "study", "cd4", "fit", "treatment"}


def test_check_shows_the_columns_that_cd4_reads():
    file = jaxhiv.example("simulated-cases") / "cases.csv"
    result = jaxhiv.check(file)
    assert (result.tables["columns"]["read_as"] != "").all()
    assert "As cases for cd4" in result.findings[-1]


def test_draws_can_be_exported_from_a_command_that_samples_by_default(tmp_path):
    (tmp_path / "empty.toml").touch()
    done = run("calibrate", tmp_path / "empty.toml", "--arviz", tmp_path / "draws.nc")
    assert "empty.toml" in done.stderr, "the export was refused before the model was read"
    done = run("calibrate", tmp_path / "empty.toml", "--arviz", "a.nc", "--uncertainty", "wald")
    assert "Add --uncertainty nuts" in done.stderr
