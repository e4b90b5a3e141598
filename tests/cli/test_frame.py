"""What every command shares: output, exit codes, progress and a quick start."""

import json
import os
import subprocess
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar
from unittest import mock

import typer
from typer.testing import CliRunner

from jaxhiv import InputError, Result, progress
from jaxhiv.cli import display, frame
from jaxhiv.cli.app import app
from jaxhiv.options import forms
from jaxhiv.options.common import Command, IntervalOptions
from jaxhiv.options.declaring import argument
from tests.report.samples import AWKWARD, sample


@dataclass(frozen=True)
class ToyOptions(Command, IntervalOptions):
    """A command that reads nothing."""

    name: ClassVar[str] = "toy"

    file: Path = argument(forms.FILE, "Any name.")


def analyse(args, read):
    if args.file.name == "bad":
        raise InputError("bad, row 3: '\x1b[2J' is not a number.")
    warnings.warn("From a library.", stacklevel=1)
    with progress.task("Fitting", 2) as advance:
        advance(2)
    failure = {"converged": False, "reason": "It ran off."} if args.file.name == "flat" else {}
    return sample(AWKWARD, charts=[], settings={"level": args.level}, **failure)


def run(*words, **options):
    program = typer.Typer()
    program.command()(frame.typer_command(ToyOptions))
    with mock.patch.object(frame, "_analyse", analyse):
        return CliRunner(**options).invoke(program, list(map(str, words)), catch_exceptions=False)


def test_json_is_alone_on_standard_output(tmp_path):
    done = run("good", "--json", "--level", 0.8, "--out", tmp_path)
    assert done.exit_code == 0
    assert json.loads(done.stdout) == json.loads((tmp_path / "result.json").read_text())
    assert json.loads(done.stdout)["settings"]["level"] == 0.8
    assert done.stderr.startswith("Warning: From a library.\nWarning: The last limit")


def test_the_summary_is_plain_text_in_any_encoding():
    done = run("good", charset="ascii")
    assert done.exit_code == 0
    assert all(name in done.stdout for name in AWKWARD[:3])
    assert "\x1b" not in done.output
    assert "Warning" not in done.stdout


def test_bad_input_exits_with_2_and_writes_nothing(tmp_path):
    done = run("bad", "--json", "--out", tmp_path / "out")
    assert (done.exit_code, done.stdout) == (2, "")
    assert done.stderr == "Error: bad, row 3: '\\x1b[2J' is not a number.\n"
    assert not list(tmp_path.iterdir())


def test_no_optimum_exits_with_3_and_keeps_earlier_output(tmp_path):
    run("good", "--out", tmp_path)
    done = run("flat", "--json", "--out", tmp_path)
    assert (done.exit_code, json.loads(done.stdout)["reason"]) == (3, "It ran off.")
    assert str(tmp_path / "failed" / "report.html") in done.stderr
    assert Result.load(tmp_path).converged


def test_a_bad_output_folder_is_refused_before_any_work(tmp_path):
    run("good", "--out", tmp_path)
    for words, message in [
        (["good", "--out", tmp_path / "cases.csv" / "below"], "is a file, not a folder"),
        ([tmp_path / "model.toml", "--out", tmp_path], "is read by this run"),
    ]:
        done = run(*words)
        assert done.exit_code == 2
        assert message in done.stderr
        assert "From a library" not in done.stderr


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    for is_terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=is_terminal: answer)
        with display.working("Working"), progress.task("[b]Fitting", 5) as advance:
            advance(3)
            with progress.task("Within"):
                pass
        out, err = capsys.readouterr()
        assert (out, "[b]Fitting" in err, "3 of 5" in err) == ("", is_terminal, is_terminal)


def test_a_reader_that_stops_early_does_not_lose_the_output(tmp_path):
    (tmp_path / "cases.csv").write_text("year,cases\n1985,3\n")
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "jaxhiv", "check", "cases.csv", "--out", "out"]
    done = subprocess.run(words, cwd=tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert Result.load(tmp_path / "out").model == "check"


RUN_ALL = """
import json, sys
from typer.testing import CliRunner
from jaxhiv.cli.app import app

for words in json.loads(sys.argv[1]):
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    loaded = [name for name in ("jax", "matplotlib", "pandas") if name in sys.modules]
    print(json.dumps([done.exit_code, done.output, loaded]))
"""
COMMANDS = sorted(typer.main.get_command(app).commands)
# How each command is given a file whose header, or whose keys, it cannot use.
WRONG_HEADER = {
    "ages": ["--infected", "wrong.csv", "--cases", "wrong.csv"],
    "backcalc": ["wrong.csv", "--incubation", "weibull:shape=2.5,scale=11"],
    "check": ["wrong.csv", "--column", "cases=absent"],
    "stages": ["wrong.csv", "--transitions", "1-2"],
    **{name: ["wrong.toml"] for name in ("calibrate", "simulate", "sensitivity", "sweep", "joint")},
}


def test_help_and_header_errors_need_no_jax(tmp_path):
    (tmp_path / "wrong.csv").write_text("colour,weight\n1,2\n3,4\n")
    (tmp_path / "wrong.toml").write_text("colour = 1\n")
    quick = [["--help"], ["--version"], ["example"], *([name, "--help"] for name in COMMANDS)]
    wrong = [[n, *WRONG_HEADER.get(n, ["wrong.csv"])] for n in COMMANDS if n != "example"]
    script = [sys.executable, "-c", RUN_ALL, json.dumps(quick + wrong)]
    lines = subprocess.check_output(script, cwd=tmp_path, text=True).splitlines()
    for words, (code, output, loaded) in zip(quick + wrong, map(json.loads, lines), strict=True):
        if words in quick:
            assert (code, loaded) == (0, []), words
        else:
            assert (code, "jax" in loaded) == (2, False), words
            assert output.startswith("Error: wrong."), words
