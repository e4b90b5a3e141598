"""`jaxhiv partners`, against a SciPy fit and simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxhiv
from benchmarks.simulated_cohorts import LONGINI_RATES, couples
from jaxhiv.cli.app import app
from jaxhiv.io.files.toml import load_toml

pytestmark = pytest.mark.slow

EXAMPLE = jaxhiv.example("partners") / "couples.csv"
RATES = ["rate_stage_2", "rate_stage_3", "rate_stage_4"]
TRUTH = [0, 0.008, 0.061]
FALL = stats.chi2.ppf(0.95, 1) / 2


def likelihood_of(frame):
    """Longini's incubation is a sum of exponentials, whose restricted mean has a closed form."""
    exits = LONGINI_RATES[:3]
    weights = [np.prod([b / (b - a) for b in exits if b != a]) for a in exits]
    lengths = 1 / exits + [1, 0, 0]

    def covered(share):
        t = frame["exposure_before"].to_numpy() / share
        return share * (
            np.minimum(t, 1) - np.expm1(-np.outer((t - 1).clip(0), exits)) @ (weights / exits)
        )

    third, both = covered(lengths[2] / lengths.sum()), covered(lengths[1:].sum() / lengths.sum())
    after, *tests = frame[["exposure_after", "last_negative", "first_positive"]].to_numpy().T

    def log_likelihood(rates):
        earlier = rates[0] * (both - third) + rates[1] * third
        negative, positive = (np.exp(-earlier - rates[2] * np.minimum(t, after)) for t in tests)
        return np.log(np.nan_to_num(negative, nan=1) - np.nan_to_num(positive)).sum()

    return log_likelihood


def best(function, start):
    found = optimize.minimize(
        lambda x: -function(x / 100), start, bounds=[(1e-9, 50)] * len(start), tol=1e-13
    )
    return found.x / 100, -found.fun


@pytest.fixture(scope="module")
def document():
    return json.loads(CliRunner().invoke(app, ["partners", str(EXAMPLE), "--json"]).stdout)


def test_staged_pooled_and_grouped_fits_agree_with_scipy(document):
    frame, estimates = pd.read_csv(EXAMPLE), document["estimates"]
    rates, staged = best(likelihood_of(frame), [1, 1, 5])
    assert_allclose([estimates[name]["value"] for name in RATES], rates, rtol=1e-3)
    assert document["log_likelihood"] == pytest.approx(staged, abs=1e-6)
    rate, pooled = best(lambda one: likelihood_of(frame)(np.repeat(one, 3)), [1])
    assert estimates["rate_pooled"]["value"] == pytest.approx(rate[0], rel=1e-4)
    apart = [best(likelihood_of(part), [1, 1, 5]) for _, part in frame.groupby("risk_group")]
    statistics = 2 * np.array([staged - pooled, apart[0][1] + apart[1][1] - staged])
    tests = pd.DataFrame(document["tables"]["tests"])
    assert_allclose(tests["statistic"], statistics, rtol=1e-5)
    assert list(tests["degrees_of_freedom"]) == [2, 3]
    second, _, fourth = document["tables"]["group_ratios"]
    assert fourth["rate_ratio"] == pytest.approx(apart[1][0][2] / apart[0][0][2], rel=1e-3)
    assert fourth["rate_ratio_lower"] < 2 < fourth["rate_ratio_upper"]
    assert (second["rate_ratio_lower"], second["rate_ratio_upper"]) == (0, None)


def test_the_limits_of_a_ratio_lie_on_its_profile(document):
    log_likelihood = likelihood_of(pd.read_csv(EXAMPLE))
    for end in ("lower", "upper"):
        ratio = document["estimates"]["per_contact_ratio_4_3"][end]

        def tied(rates, ratio=ratio):
            return log_likelihood([*rates, -11 * np.log1p(ratio * np.expm1(-rates[1] / 11))])

        assert document["log_likelihood"] - best(tied, [0.5, 0.7])[1] == pytest.approx(
            FALL, abs=2e-3
        )


@pytest.mark.parametrize("method", ["profile", "wald"])
def test_a_rate_on_its_bound_gets_a_one_sided_profile_interval(method):
    frame = couples([0, *TRUTH], 300, seed=2)
    result = jaxhiv.partners(frame, uncertainty=method)
    value, _, lower, upper = result.estimates["rate_stage_2"]
    assert value == lower == 0
    profile = best(lambda rest: likelihood_of(frame)([upper, *rest]), [1, 5])[1]
    assert result.log_likelihood - profile == pytest.approx(FALL, abs=2e-3)
    assert any("one-sided" in text for text in result.warnings)


def test_recovery_and_coverage_on_simulated_couples():
    truth = np.array([0.004, 0.008, 0.061])
    fits = [
        jaxhiv.partners(couples([0, *truth], 300, seed=seed), uncertainty="wald").estimates
        for seed in range(20)
    ]
    value, _, lower, upper = np.transpose([[fit[name] for name in RATES] for fit in fits])
    assert (abs(value.mean(axis=1) - truth) < 3 * value.std(axis=1) / np.sqrt(20)).all()
    assert ((truth >= lower.T) & (truth <= upper.T)).sum(axis=0).min() >= 17


def test_contact_rates_scale_each_couples_exposure():
    frame = couples([0, 0.004, 0.008, 0.061], 300, seed=0)
    usual = jaxhiv.partners(frame, uncertainty="wald").estimates
    twice = jaxhiv.partners(frame.assign(contact_rate=22), contact_rate=11, uncertainty="wald")
    for name in RATES[1:]:
        assert twice.estimates[name].value == pytest.approx(usual[name].value / 2, rel=1e-5)


def test_a_large_study_is_pointed_to_the_exact_averaging():
    frame = couples([0, 0.01, 0.04, 0.061], 300, seed=0)
    assert "--averaging probability" in jaxhiv.partners(frame, uncertainty="wald").warnings[0]


def test_a_stage_without_exposure_gets_no_estimate():
    frame = couples([0, 0.004, 0.008, 0], 300, seed=0).assign(exposure_after=0)
    frame["exposure_before"] += np.linspace(0, 0.5, 300)
    result = jaxhiv.partners(frame)
    assert_allclose(result.estimates["rate_stage_4"], [np.nan, np.inf, 0, np.inf])
    assert any("do not identify rate_stage_4" in text for text in result.warnings)
    assert "stage_rates" not in result.details


def test_the_transmission_model_takes_the_fitted_rates(document, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(document))
    content = load_toml(jaxhiv.example("us-aids") / "scenario-1.toml")
    del content["cases"]
    study = {"incubation": "longini", "relative_infectivity": {"partner_study": str(tmp_path)}}
    model = jaxhiv.load_model(content | study | {"contact_rates": 50})
    relative = np.append(model.infectivity_profile.relative, np.ravel(model.aids_infectivity)[0])
    rates = np.array([0, *(document["estimates"][name]["value"] for name in RATES)])
    assert_allclose(relative / relative[3], rates / rates[3])


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("-3,6,0,6", "", ["row 3", "exposure_before", "-3"]),
        ("30,12,12,6", "", ["row 3", "not before the first positive"]),
        ("30,12,,", "", ["row 3", "no test result"]),
        ("30,4,6,12", "", ["row 3", "without any exposure", "--outside-rate"]),
        ("0,6,,0", "--outside-rate free", ["row 3", "without any exposure"]),
        ("30,12,0,6", "--stage-1-rate often", ["--stage-1-rate", "'free'"]),
        ("30,12,0,6", "--stage-shares 1,2", ["three lengths"]),
        ("30,12,0,6", "--contact-rate 0", ["--contact-rate"]),
        ("30,12,0,6", "--averaging rates", ["Did you mean 'rate'"]),
        ("30,12,0,6", "--reference-group a", ["risk_group"]),
    ],
)
def test_bad_input_is_named(row, options, message, tmp_path):
    header = "exposure_before,exposure_after,last_negative,first_positive"
    (path := tmp_path / "couples.csv").write_text(f"{header}\n40,6,,0\n{row}\n")
    done = CliRunner().invoke(app, ["partners", str(path), *options.split()])
    assert done.exit_code == 2
    assert [part for part in message if part not in done.stderr] == [], done.stderr


def test_a_study_in_which_nobody_was_infected_gives_upper_limits():
    rows = {"exposure_before": [30, 60], "exposure_after": 5, "last_negative": 6}
    result = jaxhiv.partners(pd.DataFrame(rows).assign(first_positive=np.nan))
    rate = result.estimates["rate_stage_4"]
    assert (rate.value, rate.lower) == (0, 0)
    assert rate.upper == pytest.approx(1.9207 / 10, rel=1e-3)
