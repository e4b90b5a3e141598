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


def assert_agreement(words, tolerance):
    words = [*words, "--json"]
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    outputs = [
        subprocess.check_output([sys.executable, "-m", "jaxhiv", *words], env=environment),
        CliRunner().invoke(app, words, catch_exceptions=False).stdout,
    ]
    optimised, quick = (
        [found["value"] for found in json.loads(text)["estimates"].values()] for text in outputs
    )
    assert len(quick) >= 5
    np.testing.assert_allclose(optimised, quick, rtol=tolerance)
