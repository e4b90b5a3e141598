"""Clashes are refused before the fit, and nothing that follows the fit can lose it."""

import errno
import io
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv import InputError, Result, progress
from jaxhiv.cli import display
from jaxhiv.cli.app import app
from tests.cli.test_frame import run

WEIBULL = "weibull:shape=2.5,scale=11"


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    """Runs a command beside an earlier fit of the incubation, and requires that nothing changes."""
    monkeypatch.chdir(tmp_path)
    duration = {"duration": {"family": "weibull", "shape": 2.5, "scale": 11}, "unit": "years"}
    Result(model="incubation", title="Earlier", details=duration).save("fit")
    Path("counts.csv").write_text("year,cases\n1985,3\n1986,9\n1987,20\n1988,41\n")
    monkeypatch.setattr(progress, "task", lambda *_: pytest.fail("The work began."))

    def refused(*words):
        before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
        done = CliRunner().invoke(app, words, catch_exceptions=False)
        assert done.exit_code == 2
        assert {p: p.read_bytes() for p in tmp_path.rglob("*") if p.is_file()} == before
        return done.stderr

    return refused


@pytest.mark.parametrize(
    "options",
    [
        ["--incubation", "fit"],
        ["--incubation", WEIBULL, "--incubation-from", "1986=fit/result.json"],
        ["--incubation", WEIBULL, "--survival", "./fit/../fit"],
    ],
)
def test_an_earlier_result_that_is_read_is_not_replaced(refusal, options):
    assert "is read by this run" in refusal("backcalc", "counts.csv", *options, "--out", "fit")


def test_nor_is_one_that_a_model_file_names(refusal):
    Path("model.toml").write_text(
        '[fit]\nanalysis = "backcalc"\ndata = "counts.csv"\nincubation = "fit"\n'
        '[sweep.vary.smoothing]\ndistribution = "uniform"\nlow = 1\nhigh = 2\n'
    )
    assert "is read by this run" in refusal("sweep", "model.toml", "--draws", "9", "--out", "fit")


def test_a_name_that_clashes_is_found_first(refusal):
    jaxhiv.example("simulated-cd4", ".")
    assert "already holds diagnoses.csv" in refusal("cd4", "model.toml", "--out", ".")


def test_the_draws_do_not_replace_a_users_file(refusal):
    Path("mine.nc").write_text("mine")
    options = ("--incubation", WEIBULL, "--uncertainty", "nuts", "--arviz", "mine.nc")
    assert "jaxhiv did not write" in refusal("backcalc", "counts.csv", *options)


def test_every_reader_makes_its_files_known():
    package = Path(jaxhiv.__file__).parent
    sources = [
        path for part in ("io", "analyses", "cli") for path in (package / part).rglob("*.py")
    ]
    direct = re.compile(r"\.read_(bytes|text)\(|(?<![\w.])open\(")
    assert {"/".join(p.parts[-2:]) for p in sources if direct.search(p.read_text())} <= {
        "files/reading.py",
        "output/folder.py",
    }


def test_a_result_that_the_folder_cannot_take_is_saved_elsewhere(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "model.toml").write_text("mine")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    done = run("good", "--out", tmp_path / "out")
    (spare,) = tmp_path.glob("jaxhiv-*")
    assert (done.exit_code, str(spare) in done.stderr, "Cases rose" in done.stdout) == (
        2,
        True,
        True,
    )
    assert Result.load(spare).converged
    assert (tmp_path / "out" / "model.toml").read_text() == "mine"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_the_result_is_saved_before_it_is_printed(tmp_path):
    (tmp_path / "cases.csv").write_text("year,cases\n1985,3\n")
    words = [sys.executable, "-m", "jaxhiv", "check", "cases.csv", "--out", "out"]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(words, cwd=tmp_path, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("Error: Could not write to standard output")
    assert Result.load(tmp_path / "out").model == "check"


def test_a_closed_pipe_is_no_error_on_windows_either(monkeypatch):
    class Failing(io.StringIO):
        def write(self, text):
            raise OSError(code, "Failed")

    monkeypatch.setattr(sys, "stdout", Failing())
    for code in (errno.EPIPE, errno.EINVAL):  # noqa: B007
        display.show("Findings")
    code = errno.EIO
    with pytest.raises(InputError, match="standard output: Failed"):
        display.show("Findings")
