import errno
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from jaxhiv import InputError, sweep
from jaxhiv.sweeps import spread
from tests.inference.toy_models import Normal
from tests.sweeps.toys import VARY, after, require_every_draw_once, wave

pytestmark = pytest.mark.slow

DRAWS = 3000
WAITS_MIDWAY = """
import sys
import jaxhiv
jaxhiv.configure(devices=3)
from tests.sweeps.toys import VARY, after, wave
with after(1500, lambda: input("midway\\n")):
    jaxhiv.sweep(wave, vary=VARY, draws=3000, chunk=100, out=sys.argv[1])
"""


def run(out, function=wave, **options):
    return sweep(function, **{"vary": VARY, "draws": DRAWS, "chunk": 256, "out": out} | options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.fixture(scope="module")
def whole():
    return run(None, chunk=None)


@pytest.fixture
def stored(tmp_path):
    run(tmp_path)
    return tmp_path


def test_a_second_run_is_refused_and_a_killed_one_resumes(tmp_path, whole):
    """The first run has three devices and parts of 100; the last has two, and parts of 256."""
    with subprocess.Popen(
        [sys.executable, "-c", WAITS_MIDWAY, tmp_path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[2],
    ) as first:
        try:
            assert first.stdout.readline() == b"midway\n"
            with pytest.raises(InputError, match="Another sweep is writing"):
                run(tmp_path)
        finally:
            first.kill()
    (tmp_path / "draws" / ".unfinished").write_bytes(b"PAR1 half a part")
    resumed = run(tmp_path)
    assert 1300 <= resumed.details["resumed_draws"] <= 1400
    require_every_draw_once(tmp_path, whole.draws)
    pd.testing.assert_frame_equal(resumed.tables["outputs"], whole.tables["outputs"], rtol=1e-12)


def test_ctrl_c_keeps_the_finished_parts(tmp_path, whole):
    with pytest.raises(KeyboardInterrupt), after(1000, lambda: signal.raise_signal(signal.SIGINT)):
        run(tmp_path)
    assert run(tmp_path, chunk=None).details["resumed_draws"] == 768
    require_every_draw_once(tmp_path, whole.draws)


def test_a_full_disk_leaves_no_broken_part(tmp_path, whole, monkeypatch):
    write = pq.write_table

    def fill_up(rows, path, **options):
        if rows["draw"][0].as_py() >= 512:
            path.write_bytes(b"PAR1 half a part")
            raise OSError(errno.ENOSPC, "Error writing bytes to file")
        write(rows, path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(pq, "write_table", fill_up)
        with pytest.raises(InputError, match=r"No space left.*run the same command again"):
            run(tmp_path)
    assert len(list((tmp_path / "draws").iterdir())) == 2
    assert run(tmp_path).details["resumed_draws"] == 512
    require_every_draw_once(tmp_path, whole.draws)


def test_a_finished_sweep_is_left_alone_or_extended(tmp_path, whole):
    run(tmp_path, draws=1000)
    before = contents(tmp_path)
    assert run(tmp_path, draws=1000).details["resumed_draws"] == 1000
    assert contents(tmp_path) == before
    assert run(tmp_path).details["resumed_draws"] == 1000
    require_every_draw_once(tmp_path, whole.draws)


def test_a_damaged_part_is_named_and_can_be_made_again(stored, whole):
    part = sorted((stored / "draws").iterdir())[4]
    part.write_bytes(part.read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{part.name} is damaged. Delete it"):
        run(stored)
    part.unlink()
    assert run(stored).details["resumed_draws"] == DRAWS - 256
    require_every_draw_once(stored, whole.draws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"design": "sobol"}, "design random, not sobol"),
        ({"float32": True}, "precision float64, not float32"),
        ({"draws": 2000}, "3,000 draws, not 2,000"),
        ({"vary": VARY | {"x": VARY["x"] | {"high": 3}}}, "other distributions"),
        ({"function": lambda x, y: {"depth": x}}, "other outputs"),
        ({"function": lambda x, y: {"height": y * jnp.sin(x) * (1 + 1e-7)}}, "no longer comes"),
    ],
)
def test_another_sweep_is_refused(stored, change, message):
    before = contents(stored)
    with pytest.raises(InputError, match=message):
        run(stored, **change)
    assert contents(stored) == before


def test_a_changed_parameter_or_data_is_refused_even_if_no_output_shows_it(tmp_path):
    options = {"vary": {"sd": VARY["y"]}, "outputs": ["variance"], "data": np.ones(3)}
    run(tmp_path, Normal(), **options)
    with pytest.raises(InputError, match="'twin' has changed"):
        run(tmp_path, Normal(twin=1e-9), **options)
    with pytest.raises(InputError, match="'data' has changed"):
        run(tmp_path, Normal(), **options | {"data": np.ones(4)})


def test_a_latin_hypercube_cannot_be_extended(tmp_path):
    run(tmp_path, design="latin-hypercube", draws=1000)
    with pytest.raises(InputError, match="1,000 draws, not 3,000"):
        run(tmp_path, design="latin-hypercube")


def test_a_folder_that_cannot_be_trusted_is_refused(stored):
    first = min((stored / "draws").iterdir())
    shutil.copy(first, first.with_name("part-000000000100-000000000356.parquet"))
    with pytest.raises(InputError, match="draw 100 twice"):
        run(stored)
    description = stored / "sweep.json"
    description.write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match=r"format 2\. Upgrade"):
        run(stored)
    description.unlink()
    with pytest.raises(InputError, match="missing or damaged"):
        run(stored)


def test_a_long_sweep_takes_percentiles_from_a_sample_and_the_rest_from_all(whole, monkeypatch):
    monkeypatch.setattr(spread, "MOST_HELD", 1500)
    sampled, other_chunk = (run(None, chunk=size).tables["outputs"] for size in (256, None))
    pd.testing.assert_frame_equal(sampled, other_chunk, rtol=1e-12)
    heights = whole.draws["height"]
    exact = heights.mean(), heights.std(), heights.min(), heights.max()
    np.testing.assert_allclose(sampled.loc[0, ["mean", "sd", "minimum", "maximum"]].tolist(), exact)
    assert sampled.loc[0, "median"] != heights.median()
    assert (heights < sampled.loc[0, "median"]).mean() == pytest.approx(0.5, abs=0.03)
