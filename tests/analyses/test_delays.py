import json

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxhiv
from benchmarks.simulated_epidemics import reports
from jaxhiv.cli.app import app
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.prediction import prediction_limits
from jaxhiv.io.delays import read_delays

pytestmark = pytest.mark.slow

FOLDER = jaxhiv.example("reporting-delays")
SHARES = np.array([0.3, 0.35, 0.2, 0.1, 0.05])
KNOWN = np.add.outer(np.arange(12), np.arange(5)) < 12


def as_triangle(counts, listed=KNOWN):
    period, delay = np.nonzero(listed)
    return {"period": 1980 + period, "delay": delay, "cases": counts[listed]}


def read(source, **options):
    defaults = {"period": None, "as_of": None, "max_steps": 5000}
    return read_delays(jaxhiv.read_table(source), **defaults | options)


def test_england_and_wales(public_data):
    file = str(public_data / "reporting-delays.csv")
    run = CliRunner().invoke(app, ["delays", file, "--column", "cases=y", "--json"])
    last = json.loads(run.stdout)["tables"]["cases"][-4:]
    assert [round(row["expected"], 1) for row in last] == [389.5, 441.0, 440.1, 436.6]
    assert last[-1]["period"] == 1992.75
    assert all(row["reported"] < row["lower"] < row["expected"] < row["upper"] for row in last)


def test_estimates_are_the_chain_ladders_and_limits_cover_the_final_counts():
    random, held = np.random.default_rng(0), []
    for _ in range(60):
        counts = random.poisson(np.outer(np.linspace(40, 200, 12), SHARES))
        cases = jaxhiv.delays(as_triangle(counts)).tables["cases"]
        held += list(cases["lower"].le(counts.sum(1)) & cases["upper"].ge(counts.sum(1)))[-4:]
    so_far = counts.cumsum(axis=1)
    factors = [so_far[: 12 - d, d].sum() / so_far[: 12 - d, d - 1].sum() for d in range(1, 5)]
    assert cases["expected"].iloc[-1] == pytest.approx(counts[-1, 0] * np.prod(factors), rel=1e-5)
    assert 0.92 < np.mean(held) < 0.995


def test_a_period_with_no_reports_yet_keeps_an_upper_limit():
    counts = np.rint(np.outer(np.full(12, 40), SHARES))
    counts[-1] = 0
    last = jaxhiv.delays(as_triangle(counts)).tables["cases"].iloc[-1]
    assert last["expected"] == 0 and last["upper"] > 5
    assert last["completeness"] == pytest.approx(0.3, rel=1e-4)


def test_replicates_with_no_case_at_a_delay_are_ordinary_estimates():
    counts = np.rint(np.outer(np.full(12, 6), SHARES))
    counts[3, 4] = 1
    result = jaxhiv.delays(as_triangle(counts), uncertainty="bootstrap")
    assert not any("replicates" in warning for warning in result.warnings)
    means = np.asarray(result.fit.model.predict(result.fit.data))
    so_far = np.random.default_rng(0).poisson(means, (20_000, 12, 5)).cumsum(axis=2)
    steps = [so_far[:, : 12 - d, d - 1].sum(1) / so_far[:, : 12 - d, d].sum(1) for d in range(1, 5)]
    ladder = np.quantile(np.cumprod(steps[::-1], axis=0)[::-1], [0.025, 0.975], axis=1)
    limits = result.tables["delays"][["lower", "upper"]][:4].T
    np.testing.assert_allclose(limits, ladder, atol=0.02)
    assert limits.loc["upper", 3] == pytest.approx(1)


def test_long_delays_without_a_case_are_not_ruled_out():
    counts = np.rint(np.outer(np.full(12, 6), SHARES))
    shares = jaxhiv.delays(as_triangle(counts)).tables["delays"]
    watched = int(counts[:8].sum())
    exact = stats.binomtest(watched, watched).proportion_ci().low
    assert list(shares["reported_by"][3:]) == [1, 1]
    assert list(shares["lower"][3:]) == pytest.approx([exact, 1])
    bare = jaxhiv.delays(as_triangle(counts), uncertainty="none").tables["delays"]
    assert bare[["lower", "upper"]].isna().all(axis=None)


def test_rows_of_cases_make_the_same_triangle():
    rows, triangle = read(FOLDER / "reports.csv", as_of="1995-12-31"), read(FOLDER / "triangle.csv")
    for name in ("starts", "delays", "counts", "complete"):
        np.testing.assert_array_equal(getattr(rows, name), getattr(triangle, name))
    assert rows.counts.sum() == len(reports())


def test_a_row_of_dates_is_not_taken_for_the_header():
    text = (FOLDER / "reports.csv").read_bytes().replace(b"diagnosis,report", b"seen,told")
    assert jaxhiv.read_table(text).headers == ("seen", "told")


def test_zeros_in_the_future_and_absent_zeros_are_told_apart():
    counts = np.where(KNOWN, 3, 0)
    counts[2, 1] = 0
    for listed in (np.ones_like(KNOWN), counts > 0):
        table = jaxhiv.read_table(as_triangle(counts, listed))
        np.testing.assert_array_equal(read(table).complete, KNOWN)
        assert "diagonal" in table.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period,delay,cases\n1990,0,3\n1990,1,-4\n", "more cases of 1990 than"),
        ("period,delay,cases\n1990,0,3\n1990,-1,2\n", "delay is negative"),
        ("period,delay,cases\n1990,0,3\n1990,0,2\n", "more than once"),
        ("period,delay,cases\n1990,0,3\n1990,1,2\n", "fewer than two periods"),
        ("diagnosis,report\n1990-05-01,1990-04-01\n", "before the diagnosis"),
        ("year,cases\n1990,3\n", "--column"),
    ],
)
def test_bad_input_names_its_cause(text, message):
    with pytest.raises(jaxhiv.InputError, match=message):
        jaxhiv.delays(text.encode())


def test_prediction_limits_are_poisson_when_the_mean_is_known():
    means = np.array([0.0, 0.4, 12.0, 900.0])
    limits = prediction_limits(Interval(means, 0 * means, means, means), 0.0, Uncertainty())
    np.testing.assert_array_equal(limits, stats.poisson.interval(0.95, means))


def test_the_fit_that_is_returned_has_no_padding():
    counts = np.random.default_rng(0).poisson(200 * SHARES, KNOWN.shape)
    result = jaxhiv.delays(as_triangle(counts))
    fitted = result.fit
    assert fitted.data.counts.shape == KNOWN.shape
    assert fitted.standard_errors()["weights"].shape == SHARES.shape
    assert fitted.model.log_likelihood(fitted.data) == pytest.approx(result.log_likelihood)
