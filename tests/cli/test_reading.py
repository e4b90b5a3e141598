import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app

TABLE = "Jaartal\tSex\tAantal\n1985\tM\t1,234\n1985\tF\t2,345\n"


def run(*options):
    return CliRunner().invoke(app, ["check", "-", *options], input=TABLE)


def test_options_reach_the_reader():
    columns = ["--column", "year=jaartal", "--column", "cases=Aantal"]
    done = run(*columns, "--where", "sex=M", "--decimal", "point", "--json")
    document = json.loads(done.stdout)
    assert (document["rows_used"], document["rows_skipped"]) == (1, 1)
    assert document["tables"]["columns"][2]["values"] == "1234 to 1234"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--column", "cases"], "NAME=HEADER"),
        (["--column", "cases=Sex", "--column", "cases=Aantal"], "given twice"),
        (["--where", "age=3"], "no column 'age'"),
        (["--decimal", "coma"], "Did you mean 'comma'"),
        (["--date-order", "dmy"], "day-first"),
        (["--encoding", "klingon"], "not an encoding"),
        (["--sheet", "2"], "not a workbook"),
        (["--max-rows", "1"], "--max-rows"),
    ],
)
def test_bad_options_exit_with_2(options, message):
    done = run(*options)
    assert done.exit_code == 2
    assert message in done.stderr


def test_options_load_without_pandas_and_the_reader_without_jax():
    script = (
        "import sys, jaxhiv.options; assert 'pandas' not in sys.modules;"
        "import jaxhiv.analyses.check, jaxhiv.io.files.toml; assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_refusal_comes_with_the_warnings_that_may_explain_it(tmp_path):
    rows = (jaxhiv.example("simulated-cd4") / "diagnoses.csv").read_text()
    (tmp_path / "diagnoses.csv").write_text(rows.replace("MSM", "msm", 1))
    done = CliRunner().invoke(app, ["cd4", str(tmp_path / "diagnoses.csv"), "--pooled"])
    assert done.exit_code == 2
    assert "differ only in letter case" in done.stderr
