"""`--uncertainty nuts` as a user meets it."""

import json

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from jaxhiv.cli.app import app

TIMES = np.random.default_rng(0).exponential(4, 12).round(2)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "times.csv").write_text("time\n" + "\n".join(map(str, TIMES)))
    (tmp_path / "p.toml").write_text('rate = {distribution = "gamma", shape = 20, rate = 10}')
    start = ["incubation", "times.csv", "--family", "exponential", "--json"]
    return lambda words: CliRunner().invoke(app, start + words.split())


def test_the_document_holds_the_posterior_and_its_diagnostics(run, tmp_path):
    ran = run("--uncertainty nuts --priors p.toml --arviz draws.nc")
    assert ran.exit_code == 0, ran.output
    document, law = json.loads(ran.stdout), stats.gamma(20 + 12, scale=1 / (10 + TIMES.sum()))
    found = [document["estimates"]["rate"][key] for key in ("lower", "value", "upper")]
    np.testing.assert_allclose(found, law.ppf([0.025, 0.5, 0.975]), rtol=0.04)
    assert document["duration"]["rate"] == pytest.approx(law.median(), rel=0.02)
    assert document["settings"]["priors"] == {"rate": "gamma(shape=20, rate=10)"}
    (sampler,) = document["tables"]["sampler"]
    assert sampler["r_hat"] < 1.01
    assert sampler["ess_tail"] > 400
    counted = sum(row["observed"] for row in document["tables"]["predictive_counts"])
    assert counted == pytest.approx(len(TIMES))
    assert (tmp_path / "draws.nc").exists()


def test_too_few_effective_draws_exit_3_with_the_document(run):
    ran = run("--uncertainty nuts --priors p.toml --draws 100")
    assert ran.exit_code == 3
    document = json.loads(ran.stdout)
    assert document["converged"] is False
    assert "effective draws" in document["reason"]
    assert document["tables"]["diagnostics"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--priors p.toml", "makes no use of priors"),
        ("--arviz draws.nc", "Add --uncertainty nuts"),
        ("--uncertainty nuts --arviz times.csv", "Name a .nc file"),
        ("--uncertainty nuts --draws 5", "needs 100 or more"),
        ("--uncertainty nuts --priors absent.toml", "absent.toml"),
    ],
)
def test_options_that_do_not_go_together(run, words, message):
    ran = run(words)
    assert ran.exit_code == 2
    assert message in ran.stderr
