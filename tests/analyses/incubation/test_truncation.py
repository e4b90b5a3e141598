"""Transfusion and haemophilia data: truncation, and exposure known only to a window."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.analyses.incubation.families import Problem
from jaxhiv.cli.app import app
from jaxhiv.durations import Gompertz, LogLogistic, Weibull
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times
from jaxhiv.models import Incubation

CASES = jaxhiv.example("transfusion") / "cases.csv"
log_likelihood = jax.jit(Incubation.log_likelihood)


@pytest.fixture(scope="module")
def lui():
    return jaxhiv.incubation(CASES, level=0.9)


def maximised(family, start, data):
    """Without derivatives, which would cost far more to compile than this does to run."""

    def depth(logs):
        return -float(log_likelihood(Incubation(family(*np.exp(logs))), data))

    tight = {"xatol": 1e-6, "fatol": 1e-10}
    found = optimize.minimize(depth, np.log(start), method="Nelder-Mead", options=tight)
    return family(*np.exp(found.x)), -found.fun


def test_the_weibull_on_lui_s_counts(lui):
    values = {name: found.value for name, found in lui.estimates.items()}
    assert lui.log_likelihood == pytest.approx(-68.465, abs=5e-4)
    assert [values["shape"], values["scale"]] == pytest.approx([2.480, 5.541], abs=5e-4)
    assert [12 * values["median"], 12 * values["mean"]] == pytest.approx([57.4, 59.0], abs=0.05)
    # The paper's average of the exact times, which the counts give to within their grouping.
    assert 12 * values["naive_mean"] == pytest.approx(30.7, abs=1)


def test_the_mean_has_no_upper_limit_and_the_user_is_told(lui):
    assert lui.estimates["mean"].upper == np.inf
    assert lui.document()["estimates"]["mean"]["upper"] is None
    assert "no upper 90% limit on scale, mean, median" in lui.warnings[0]
    assert "duration_draws" not in lui.details
    assert (lui.tables["fitted"]["lower"] == 0).all()
    far = optimize.minimize_scalar(
        lambda shape: -float(log_likelihood(Incubation(Weibull(shape, 1e6)), lui.fit.data)), (1, 3)
    )
    assert lui.log_likelihood + far.fun == pytest.approx(0.27, abs=5e-3)


def test_expected_counts_fill_the_paper_s_table_empty_cells_and_all(lui):
    counts, given = lui.tables["counts"], pd.read_csv(CASES)
    cell = ["exposure_start", "onset_start", "onset_end"]
    np.testing.assert_allclose(counts[[*cell, "observed"]], given[[*cell, "count"]])
    law = stats.weibull_min(lui.estimates["shape"].value, 0, lui.estimates["scale"].value)
    exposure = given[["exposure_start"]].to_numpy() + (np.arange(2000) + 0.5) / 2000
    start, end = (law.cdf(given[[name]].to_numpy() - exposure) for name in cell[1:])
    cohorts = given.assign(chance=(end - start).mean(axis=1)).groupby("exposure_start")
    expected = (end - start).mean(axis=1) / cohorts["chance"].transform("sum")
    np.testing.assert_allclose(
        counts["expected"], expected * cohorts["count"].transform("sum"), 1e-5
    )
    # All of 1978 is pooled, and so are the first two cells of 1982.
    pooled = counts.groupby(np.array([0, 0, 0, *range(1, 11), *range(10, 15)]))[
        ["observed", "expected"]
    ].sum()
    test = lui.tables["tests"].iloc[-1]
    assert test["statistic"] == pytest.approx(stats.chisquare(*pooled.T.to_numpy()).statistic)
    assert test["degrees_of_freedom"] == 15 - 7 - 2


@pytest.mark.parametrize(
    ("family", "start", "expected"),
    [(LogLogistic, [2, 7], (-68.525, 87.7, 117.4)), (Gompertz, [0.03, 0.8], (-68.510, 47.1, 45.1))],
)
def test_the_other_families_on_lui_s_counts(lui, family, start, expected):
    law, height = maximised(family, start, lui.fit.data)
    assert height == pytest.approx(expected[0], abs=5e-4)
    assert [12 * law.quantile(0.5), 12 * law.mean()] == pytest.approx(expected[1:], abs=0.05)
    if family is LogLogistic:
        # The tail is so heavy that a mean taken over the first 200 years falls short.
        peer = stats.fisk(law.shape, scale=law.scale)
        assert law.mean() == pytest.approx(peer.mean())
        assert 12 * integrate.quad(peer.sf, 0, 200)[0] == pytest.approx(116.9, abs=0.05)


def test_both_events_in_windows(public_data):
    rows = read_waiting_times(jaxhiv.read_table(public_data / "haemophilia.csv"), TimeFrame())
    law, height = maximised(Weibull, [2, 10], Problem(rows, 0.0, 0.0).data)
    assert (law.shape, height) == pytest.approx((1.832, -177.511), abs=5e-4)
    assert law.scale == pytest.approx(12.72, abs=5e-3)


def test_the_real_transfusion_data_have_no_maximum_and_get_no_estimate(public_data, tmp_path):
    adults = pd.read_csv(public_data / "transfusion-aids.csv").query("adult == 1")
    rows = pd.DataFrame(
        {"exposure": adults["infect"], "onset": adults["infect"] + adults["induct"]}
    )
    rows.to_csv(path := tmp_path / "adults.csv", index=False)
    run = CliRunner().invoke(app, ["incubation", str(path), "--observed-to", "8", "--json"])
    document = json.loads(run.stdout)
    assert (run.exit_code, document["converged"], document["estimates"]) == (3, False, {})
    assert "no finite maximum: it keeps rising with scale running off" in document["reason"]
    assert document["log_likelihood"] == pytest.approx(-274.886, abs=5e-4)
    shape = jaxhiv.incubation(rows, observed_to=8).fit.model.duration.shape
    assert shape == pytest.approx(2.105, abs=5e-4)
