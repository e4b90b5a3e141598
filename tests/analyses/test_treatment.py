"""The inputs of the treatment era, from a simulated cohort."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxhiv
from benchmarks.simulated_epidemics import GUMBEL_SCALE, INTERCEPTS, STAGE_EFFECTS
from jaxhiv.io.backcalc.treatment_file import read_treatment

COHORT = pd.read_csv(jaxhiv.example("treatment-cohort") / "cohort.csv")
BASE = jaxhiv.example("dutch-aids") / "treatment.toml"
TRUTH = (
    {f"intercept_{leg}": value for leg, value in INTERCEPTS.items()}
    | {f"stage_{n}": value for n, value in enumerate(STAGE_EFFECTS[:-1], 1)}
    | {"scale": GUMBEL_SCALE}
)


@pytest.fixture(scope="module")
def result():
    return jaxhiv.treatment(COHORT, base=BASE)


def test_the_truth_is_recovered(result):
    for name, value in (TRUTH | {"uptake_1996": 0.11, "uptake_1999": 0.45}).items():
        assert abs(result.estimates[name].value - value) < 2.5 * result.estimates[name].se
    assert not result.warnings


def test_the_gumbel_regression_agrees_with_scipy(result):
    rows = COHORT.dropna(subset="leg")
    leg = rows["leg"].map(list(INTERCEPTS).index)
    stage = 5 - np.digitize(rows["cd4"], [200, 350, 500, 700, 900])
    ends = np.array([rows["lower"].replace(0, -np.inf), rows["upper"].fillna(np.inf)])

    def misfit(x):
        location = x[leg] + np.append(x[3:8], 0)[stage]
        return -np.log(np.diff(stats.gumbel_r.cdf(ends, location, x[8]), axis=0)).sum()

    best = optimize.minimize(misfit, list(TRUTH.values()))
    np.testing.assert_allclose([result.estimates[name].value for name in TRUTH], best.x, atol=1e-3)
    assert result.tables["fits"]["log_likelihood"][0] == pytest.approx(-best.fun, abs=1e-5)


def test_the_written_file_serves_backcalc(result):
    content = tomllib.loads(result.files["treatment.toml"])
    users, others = read_treatment(content, ("drug users", "others"))
    assert users.death_rate == 0.0145 and users.times == others.times
    assert others.times.scale == result.estimates["scale"].value
    assert others.uptake.chances[1] == result.estimates["uptake_1999"].value


def test_groups_and_months_give_each_group_its_own_values_in_years(result):
    slower = COHORT.assign(group="others", lower=2 * COHORT["lower"], upper=2 * COHORT["upper"])
    both = pd.concat([COHORT.assign(group="drug users"), slower])
    both[["lower", "upper"]] *= 12
    found = jaxhiv.treatment(both, base=BASE, unit="months")
    content = tomllib.loads(found.files["treatment.toml"])
    scales = [one.times.scale for one in read_treatment(content, ("drug users", "others"))]
    np.testing.assert_allclose(scales, result.estimates["scale"].value * np.array([1, 2]), 1e-5)


def test_uptake_by_stage_at_two_times_is_the_observed_share():
    year, stage, treated = np.indices((2, 6, 2)).reshape(3, -1)
    started = 5 + 3 * stage + 20 * year
    rows = {"year": 1996.5 + 3 * year, "stage": stage + 1, "treated": treated}
    rows["count"] = np.where(treated, started, 100 - started)
    found = jaxhiv.treatment(rows, knots=[1996.5, 1999.5], by_stage=True).estimates
    np.testing.assert_allclose([e.value for e in found.values()], started[::2] / 100, atol=1e-6)
    assert found["uptake_1999.5_stage_6"].se == pytest.approx(np.sqrt(0.4 * 0.6 / 100), rel=1e-4)


def test_a_leg_without_events_gets_no_estimate():
    endless = COHORT.assign(upper=COHORT["upper"].mask(COHORT["leg"] == "haart_to_aids"))
    endless["lower"] = endless["lower"].mask(endless["upper"].isna(), 5.0)
    found = jaxhiv.treatment(endless, knots=[1996, 1999])
    assert not found.converged and "intercept_haart_to_aids" in found.reason


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("year,cd4\n1997,300\n", {}, "needs 'leg'"),
        ("year,treated\n1997,1\n", {}, "needs the column 'stage'"),
        ("year,stage,treated\n1997,7,1\n", {}, "row 2.*not one of 1 to 6"),
        ("year,stage,treated\n97,2,1\n", {}, "not a calendar year"),
        ("year,stage,treated\n1994,2,1\n", {"knots": [1996]}, "before the schedule"),
        ("year,stage,treated\n2001,2,1\n", {"knots": [1996, 1999]}, "too few years"),
        ("leg,stage,lower,upper\na,2,5,3\n", {}, "ends before it begins"),
        ("leg,stage,lower,upper\na,1,1,3\nb,2,1,3\n", {}, "tell their effects apart"),
    ],
)
def test_bad_input_names_its_cause(text, options, message):
    with pytest.raises(jaxhiv.InputError, match=message):
        jaxhiv.treatment(text.encode(), **options)
