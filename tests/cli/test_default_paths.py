"""Every command runs to its end as a new user would type it, on an example."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app
from jaxhiv.options import COMMANDS

pytestmark = pytest.mark.slow

# The example in whose folder each line is run.
LINES = {
    "ages --infected infected.csv --cases cases.csv": "ages",
    "backcalc cases.csv --treatment treatment.toml": "dutch-aids",
    "calibrate model.toml": "care-cascade",
    "cd4 model.toml": "simulated-cd4",
    "cd4 cases.csv": "simulated-cases",
    "check cases-1.csv": "us-aids",
    "delays triangle.csv": "reporting-delays",
    "epp simulated.PJNZ": "simulated-country",
    "incubation seroconversion.csv": "seroconversion",
    "joint study.toml": "joint",
    "optimise budget.toml": "care-cascade",
    "partners couples.csv": "partners",
    "sensitivity model.toml": "test-and-treat",
    "simulate scenario-1.toml": "us-aids",
    "simulate model.toml": "test-and-treat",
    "stages visits.csv --transitions 2-3,3-4,4-5 --exact-entry 5": "stages",
    "sweep model.toml --draws 100": "test-and-treat",
    "treatment cohort.csv": "treatment-cohort",
}
COUNTRY = jaxhiv.example("simulated-country")


def test_no_command_is_left_out():
    assert {line.split()[0] for line in LINES} == set(COMMANDS)


@pytest.mark.parametrize("line", LINES)
def test_a_command_gives_a_result(line, monkeypatch):
    monkeypatch.chdir(jaxhiv.example(LINES[line]))
    done = CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    document = json.loads(done.stdout)
    assert document["findings"]
    assert any(document["tables"].values())


def fit_country(*words):
    """In a process of its own, since thousands of projections need optimised code."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "jaxhiv", "epp", "simulated.PJNZ", "--fit", "--json", *words]
    document = json.loads(subprocess.check_output(command, cwd=COUNTRY, env=environment))
    assert document["settings"]["uncertainty"] == "importance"
    return pd.DataFrame(document["tables"]["years"])


def assert_holds_the_truth(years):
    both = years.merge(
        pd.read_csv(COUNTRY / "truth.csv"), on=["region", "year"], suffixes=("", "_true")
    )
    both = both[both["year"].between(1995, 2015)]
    assert len(both) == 21 * years["region"].nunique()
    lower, upper, truth = (both[f"prevalence_15_49_{end}"] for end in ("lower", "upper", "true"))
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.8
    # Limits that held everything would say nothing.
    assert np.median(upper / lower) < 2


def test_the_default_fit_of_a_country_holds_the_simulated_truth():
    assert_holds_the_truth(fit_country().assign(region="Simulated country"))


def test_the_joint_fit_of_two_regions_holds_the_simulated_truth():
    tables = ["--surveillance", "regions.csv", "--populations", "populations.csv"]
    assert_holds_the_truth(fit_country("--joint", *tables))
