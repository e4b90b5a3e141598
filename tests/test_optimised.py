"""The suite compiles with little optimisation. Here the real compiler gives the same answers."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("command", "file", "options", "tolerance"),
    [
        ("sweep", "sweep.toml", ["--draws", "200"], 1e-9),
        ("calibrate", "as-published-1.toml", ["--uncertainty", "none"], 1e-5),
    ],
)
def test_the_program_agrees_with_the_suite(command, file, options, tolerance):
    assert_agreement([command, str(jaxhiv.example("us-aids") / file), *options], tolerance)


def test_so_does_a_sweep_with_a_general_incubation(tmp_path):
    text = (jaxhiv.example("us-aids") / "sweep.toml").read_text()
    for old, new in [
        ('"bacchetti-moss"', '"weibull:shape=2.5,scale=11"'),
        ("incubation.hazards", "incubation.scale"),
        ('cases = "cases-1.csv"', ""),
    ]:
        assert old in text
        text = text.replace(old, new)
    (path := tmp_path / "weibull.toml").write_text(text)
    assert_agreement(["sweep", str(path), "--draws", "200"], 1e-9)


def test_the_main_job_gives_a_converged_posterior():
    path = jaxhiv.example("us-aids") / "scenario-1.toml"
    document = json.loads(run_optimised(["calibrate", str(path), "--json"]))
    assert document["converged"]
    assert document["settings"]["uncertainty"] == "nuts"
    ever = document["estimates"]["ever_infected_1990"]
    assert 1.2 * ever["lower"] < ever["value"] < ever["upper"] / 1.2
    # Cases did not fall after the last count.
    cases = {row["year"]: row["aids_cases"] for row in document["tables"]["totals"]}
    assert cases[1988] < cases[1989] < cases[1992]


def run_optimised(words):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return subprocess.check_output([sys.executable, "-m", "jaxhiv", *words], env=environment)


def assert_agreement(words, tolerance):
    words = [*words, "--json"]
    outputs = [
        run_optimised(words),
        CliRunner().invoke(app, words, catch_exceptions=False).stdout,
    ]
    optimised, quick = (
        [found["value"] for found in json.loads(text)["estimates"].values()] for text in outputs
    )
    assert len(quick) >= 5
    np.testing.assert_allclose(optimised, quick, rtol=tolerance)
