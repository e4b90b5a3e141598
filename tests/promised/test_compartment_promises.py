"""More promises of format 1: compartment models' sweeps and scheme, and the released names."""

import shutil
from pathlib import Path

import jaxhiv
from scripts import public

HERE = Path(__file__).parent


def test_a_format_1_sweep_of_compartments_is_continued(tmp_path):
    folder = shutil.copytree(HERE / "compartment-sweep", tmp_path / "sweep")
    result = jaxhiv.sweep(HERE / "compartments.toml", draws=12, out=folder)
    assert "8 of the draws were already" in " ".join(result.findings)


def test_a_model_without_a_format_has_the_first():
    builder = jaxhiv.ModelBuilder(0, 1).compartment("ill").flow(to="ill", number=1)
    assert builder.build().scheme == "three-moves"


def test_no_released_name_is_lost_whatever_was_added_since():
    assert public.broken(public.recorded(public.RELEASED), public.surface()) == []
