"""What earlier releases promised: their names, their options and their files.

The files beside this one were written in format 1. They are never to be written again.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxhiv
from jaxhiv.io.durations import read_duration
from scripts import api_page, public

HERE = Path(__file__).parent


def test_no_public_name_or_option_is_lost():
    assert public.broken(public.promised(), public.surface()) == []


def test_new_names_are_recorded_and_described():
    assert public.promised() == public.surface(), "run `make pages`"
    assert api_page.PAGE.read_text(encoding="utf-8") == api_page.markdown(), "run `make pages`"


@pytest.mark.parametrize(
    ("now", "problems"),
    [
        ("a b? e? * d? c? f?", []),
        ("a? b? c?", []),
        ("a b?", ["f has lost c"]),
        ("a * b? c?", ["f has moved b"]),
        ("a b? * c", ["f now needs c"]),
        ("a b? * c? d", ["f now needs d"]),
    ],
)
def test_only_optional_additions_keep_a_promise(now, problems):
    promised = {"f": ["a", "b?", "*", "c?"], "g": []}
    assert public.broken(promised, {"f": now.split(), "h": ["x"]}) == [*problems, "g is gone"]


def test_a_format_1_result_opens_is_drawn_and_serves_as_a_duration(tmp_path):
    result = jaxhiv.Result.load(HERE / "result.json")
    # Four exact times that sum to 20: the rate is 4 / 20, and its standard error half of that.
    assert result.estimates["rate"][:2] == pytest.approx((0.2, 0.1))
    assert (result.save(tmp_path) / f"{result.charts[0].name}.png").exists()
    assert read_duration(HERE / "result.json").rate == pytest.approx(0.2)


def test_a_format_1_model_file_means_what_it_meant():
    model = jaxhiv.load_model(HERE / "model.toml")
    assert (model.groups, model.first_year, model.last_year) == (("men", "women"), 1980, 1985)
    np.testing.assert_array_equal(model.at_risk, [400_000, 150_000])
    np.testing.assert_array_equal(model.infectivity, [[0.007, 0.001], [0.0014, 0]])
    np.testing.assert_array_equal(model.contact_rates[:3], [[220, 150], [200, 150], [120, 150]])
    assert model.parameters()["interventions.condoms.start"] == 1983.5


def test_a_format_1_compartment_file_means_what_it_meant():
    model = jaxhiv.load_model(HERE / "compartments.toml")
    assert (model.years, model.scenarios) == (
        range(1985, 2041),
        ("late_treatment", "yearly_testing"),
    )
    np.testing.assert_array_equal(model.parameters()["testing"], [0, 0, 0, 0])
    assert model.parameters()["transmission"] == 0.6


def test_a_format_1_sweep_is_continued(tmp_path):
    # Resuming works the stored draws out again, and refuses if they no longer come out the same.
    folder = shutil.copytree(HERE / "sweep", tmp_path / "sweep")
    before = pd.read_parquet(folder / "draws")
    result = jaxhiv.sweep(HERE / "model.toml", draws=12, out=folder)
    assert "8 of the draws were already" in " ".join(result.findings)
    after = pd.read_parquet(folder / "draws")
    assert after["draw"].tolist() == [*range(12)]
    pd.testing.assert_frame_equal(after[:8], before, check_exact=True)
