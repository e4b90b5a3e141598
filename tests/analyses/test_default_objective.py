"""The note that a calibration's default objective is not that of the first release."""

import tomllib

import numpy as np
import pytest

import jaxhiv

MODEL = {
    "first_year": 1980,
    "last_year": 1985,
    "steps_per_year": 1,
    "groups": ["M"],
    "at_risk": [4e5],
    "initial_infected": [300],
    "incubation": "exponential:rate=0.3",
    "aids_survival": "exponential:rate=1",
    "infectivity": [[0.01]],
    "contact_rates": 100,
}
CASES = {"year": np.arange(1980, 1985), "group": ["M"] * 5, "cases": [110, 260, 480, 1100, 1900]}


@pytest.mark.slow
def test_only_a_calibration_that_names_no_objective_gets_the_note():
    def notes(model, **options):
        result = jaxhiv.calibrate(model, cases=CASES, uncertainty="none", **options)
        return [text for text in result.warnings if "first release" in text]

    (note,) = notes(MODEL)
    assert 'objective = "poisson"' in note and "--objective poisson" in note
    assert not notes(MODEL, objective="negative-binomial")
    assert not notes(MODEL | {"calibration": {"objective": "negative-binomial"}})


def test_every_example_names_its_objective():
    paths = [path for path in jaxhiv.example("us-aids").glob("*.toml") if path.stem != "sweep"]
    assert len(paths) >= 5
    for path in paths:
        assert "objective" in tomllib.loads(path.read_text())["calibration"], path.name
