"""`jaxhiv stages`, against R's msm and simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.cli.app import app
from jaxhiv.io.durations import read_duration

pytestmark = pytest.mark.slow

MOVES = "1-2,1-4,2-1,2-3,2-4,3-2,3-4"
RATES = [f"rate_{move.replace('-', '_')}" for move in MOVES.split(",")]


@pytest.fixture(scope="module")
def transplants(public_data):
    frame = pd.read_csv(public_data / "transplant-stages.csv")
    return frame.rename(columns={"PTNUM": "subject", "years": "time"})


@pytest.fixture(scope="module")
def plain(transplants):
    return jaxhiv.stages(transplants, transitions=MOVES, exact_entry=4, times=[3.3])


def values(result, names):
    return np.array([result.estimates[name].value for name in names])


def generator(rates):
    matrix = np.zeros((4, 4))
    for move, rate in zip(MOVES.split(","), rates, strict=True):
        matrix[int(move[0]) - 1, int(move[2]) - 1] = rate
    return matrix - np.diag(matrix.sum(axis=1))


def test_transplants_agree_with_msm(plain):
    assert -2 * plain.log_likelihood == pytest.approx(3968.798, abs=5e-4)
    msm = [0.1279, 0.0425, 0.2251, 0.3426, 0.0403, 0.1306, 0.3065]
    assert_allclose(values(plain, RATES), msm, atol=5e-5)
    assert_allclose(plain.estimates["rate_1_2"][2:], [0.1114, 0.1468], atol=1e-4)
    assert not plain.warnings


def test_probabilities_and_stays_follow_from_the_rates(plain):
    matrix = generator(values(plain, RATES))
    at = plain.tables["probabilities"].query("time == 3.3")
    assert_allclose(at["probability"], linalg.expm(3.3 * matrix)[:3].ravel(), rtol=1e-10)
    assert (at["lower"] < at["probability"]).all()
    stays = values(plain, ["mean_stay_2", "median_stay_2"])
    assert_allclose(stays, np.array([1, np.log(2)]) / -matrix[1, 1])
    assert_allclose(values(plain, ["mean"]), np.linalg.inv(-matrix[:3, :3])[0].sum())


def test_the_error_of_the_median_matches_finite_differences(plain):
    def median(logs):
        matrix = generator(np.exp(logs))
        return optimize.brentq(lambda t: linalg.expm(t * matrix)[0, 3] - 0.5, 1, 50, xtol=1e-13)

    logs = np.log(values(plain, RATES))
    slope = optimize.approx_fprime(logs, median, 1e-6)
    error = np.sqrt(slope @ np.linalg.solve(plain.fit.information, slope))
    assert_allclose(plain.estimates["median"][:2], [median(logs), error], rtol=1e-5)


@pytest.mark.parametrize(("unit", "factor"), [("months", 12), ("days", 365.25)])
def test_any_unit_and_order_of_rows_give_the_same_fit(transplants, plain, unit, factor, tmp_path):
    frame = transplants.assign(time=transplants["time"] * factor).sample(frac=1, random_state=0)
    frame.to_csv(tmp_path / "visits.csv", index=False)
    options = f"--transitions {MOVES} --exact-entry 4 --times 3.3 --unit {unit} --json".split()
    done = CliRunner().invoke(app, ["stages", str(tmp_path / "visits.csv"), *options])
    estimates = json.loads(done.stdout)["estimates"]
    rates = [estimates[name]["value"] * factor for name in RATES]
    assert_allclose(rates, values(plain, RATES), rtol=1e-5)
    (tmp_path / "result.json").write_text(done.stdout)
    assert_allclose(read_duration(tmp_path).mean(), plain.estimates["mean"].value, rtol=1e-5)


def test_sex_on_every_rate(transplants):
    result = jaxhiv.stages(
        transplants, transitions=MOVES, exact_entry=4, covariates="sex", uncertainty="none"
    )
    assert -2 * result.log_likelihood == pytest.approx(3954.777, abs=5e-4)
    (test,) = result.tables["tests"].itertuples()
    assert (test.statistic, test.degrees_of_freedom) == (pytest.approx(14.021, abs=1e-3), 7)
    # The likelihood is highest where no woman dies in state 2.
    assert "hazard_ratio_sex_2_4" in result.warnings[0]


def test_an_unscaled_covariate_converges_to_the_optimum(transplants):
    options = {"covariates": "age:1-2,age:1-4", "at": {"age": 50}, "uncertainty": "none"}
    result = jaxhiv.stages(transplants, transitions=MOVES, exact_entry=4, **options)
    after = transplants.groupby("subject").shift(-1).dropna(subset="time")
    before = transplants.loc[after.index]
    start, end = (part["state"].to_numpy(int) - 1 for part in (before, after))

    def log_likelihood(ratios):
        rates = np.tile(values(result, RATES), (len(before), 1))
        rates[:, :2] *= ratios ** (before[["age"]].to_numpy() - 50)
        matrices, rows = np.array([generator(row) for row in rates]), np.arange(len(before))
        gaps = (after["time"] - before["time"]).to_numpy()[:, None, None]
        shares = linalg.expm(matrices * gaps)[rows, start]
        return np.log(
            np.where(end == 3, (shares * matrices[..., 3]).sum(1), shares[rows, end])
        ).sum()

    ratios = values(result, ["hazard_ratio_age_1_2", "hazard_ratio_age_1_4"])
    assert log_likelihood(ratios) == pytest.approx(result.log_likelihood, abs=1e-8)
    assert (
        max(log_likelihood(ratios * 0.999), log_likelihood(ratios * 1.001)) < result.log_likelihood
    )


def test_a_fit_with_rates_a_million_apart_and_one_that_nothing_identifies():
    # 40 of 100 move within 1e-6, and 30 of 100 within 1. Nobody is followed in state 3.
    pairs = [(1, 1e-6, 2)] * 40 + [(1, 1e-6, 1)] * 60 + [(2, 1, 3)] * 30 + [(2, 1, 2)] * 70
    rows = [row for who, (a, t, b) in enumerate(pairs) for row in [(who, 0, a), (who, t, b)]]
    frame = pd.DataFrame(rows, columns=["subject", "time", "state"])
    result = jaxhiv.stages(frame, transitions="1-2,2-3,4-1", start=4, target=3)
    expected = -np.log([0.6, 0.7]) * [1e6, 1]
    assert_allclose(values(result, ["rate_1_2", "rate_2_3"]), expected, rtol=1e-5)
    assert_allclose(result.estimates["rate_4_1"], [np.nan, np.inf, 0, np.inf])
    assert any("do not identify rate_4_1" in text for text in result.warnings)
    assert np.isnan(result.estimates["median"].value)
    assert "duration" not in result.details


HEADER = "subject,time,state\n"
TWO = HEADER + "a,0,1\na,1,2\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWO + "b7,0,2\nb7,1.5,1\n", "", ["row 5", "subject b7", "row 4", "1.5", "forbid"]),
        (TWO + "a,2,3\na,3,2\n", "", ["row 5", "subject a", "forbid"]),
        (TWO + "a,2,9\na,3,1\n", "--censored 9=1,2", ["row 5", "forbid"]),
        (TWO + "a,1,3\n", "", ["row 4", "at the same time"]),
        (TWO + "a,2,7\n", "", ["row 4", "--censored"]),
        (TWO + "a,,3\n", "", ["row 4", "time"]),
        (HEADER + "a,0,1\nb,0,2\n", "", ["nothing to fit"]),
        ("subject,time\na,0\n", "", ["state"]),
        (TWO, "--exact-entry 5", ["--exact-entry", "'5'"]),
        (TWO, "--start 3", ["--start", "1, 2"]),
        (TWO, "--max-states 2", ["limit of 2", "--max-states"]),
        (TWO, "--transitions 1-2,1-2", ["twice"]),
        (TWO, "--transitions 1-2-3", ["FROM-TO"]),
        (TWO, "--covariates time:1-3", ["not in --transitions"]),
        (TWO, "--covariates time", ["same at every visit"]),
        (TWO, "--times -1", ["--times"]),
    ],
)
def test_bad_input_is_named(text, options, message, tmp_path):
    (path := tmp_path / "visits.csv").write_text(text)
    done = CliRunner().invoke(
        app, ["stages", str(path), "--transitions", "1-2,2-3", *options.split()]
    )
    assert done.exit_code == 2
    assert [part for part in message if part not in done.stderr] == [], done.stderr
