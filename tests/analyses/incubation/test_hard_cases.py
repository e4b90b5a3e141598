import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxhiv
from jaxhiv import InputError
from jaxhiv.analyses.incubation.families import Problem
from jaxhiv.cli.app import app
from jaxhiv.io.incubation.layouts import TimeFrame
from jaxhiv.io.incubation.waiting_times import read_waiting_times

pytestmark = pytest.mark.slow

NAN = np.nan


def candidate(columns, family="weibull", shift=0.0):
    """The fit alone, which spares compiling its intervals."""
    rows = read_waiting_times(jaxhiv.read_table(columns), TimeFrame())
    return Problem(rows, shift, 0.0).ranked([family])[0]


def test_a_censored_row_is_cut_to_its_truncation_window():
    rows = {
        "lower": [0, 3, 4, 1.5, 2],
        "upper": [2, 3, NAN, 1.5, 5],
        "truncated_below": [1, NAN, NAN, NAN, 1],
        "truncated_above": [NAN, NAN, 6, 5, 8],
    }
    found = candidate(rows, "exponential")
    assert found.fit.model.duration.rate == pytest.approx(0.33452, abs=5e-6)
    assert found.log_likelihood == pytest.approx(-7.34680, abs=5e-6)


def test_the_exponential_s_shift_runs_up_to_an_exact_earliest_onset():
    rows = {"lower": [2, 3, 4, 6], "upper": [2, 3, 4, NAN], "truncated_below": [1, 1, 1, 1]}
    found = candidate(rows, "exponential", shift=None)
    assert found.converged
    assert (found.fit.model.shift, found.outline.mean) == pytest.approx((2, 2 + 7 / 3))
    # The log-likelihood is -3 log(15 - 4 shift), give or take a constant.
    assert found.profile.limits(0.8)[0] == pytest.approx(
        (15 - 7 * np.exp(stats.chi2(1).ppf(0.8) / 6)) / 4, abs=1e-3
    )


def test_a_shift_that_only_makes_the_density_infinite_is_no_estimate():
    times = 3 + stats.weibull_min(0.6).ppf((np.arange(158) + 0.5) / 158)
    result = jaxhiv.incubation({"time": times, "truncated_above": times + 99}, shift="profile")
    assert not result.converged
    assert "rises without end as the shift nears the earliest exact time" in result.reason


def test_intervals_over_wide_scales():
    found = candidate({"lower": [1, 10, 100], "upper": [10, 100, 1000]})
    assert found.fit.model.duration.shape == pytest.approx(0.6531, abs=5e-5)
    assert found.fit.model.duration.scale == pytest.approx(73.39, abs=5e-3)
    assert found.log_likelihood == pytest.approx(-3.7152, abs=5e-5)


@pytest.mark.parametrize(
    "rows",
    [
        {"lower": [1, 2], "upper": [10, NAN]},
        {"time": [1, 2, 3], "event": [0, 0, 0]},
        {"lower": [0, 0, 0], "upper": [1, 2, 3]},
        {"lower": [1], "upper": [2], "count": [30]},
        {"lower": [0, 2, 0, 5], "upper": [2, NAN, 5, NAN], "count": [10, 5, 5, 10]},
    ],
)
def test_a_likelihood_that_only_levels_off_gives_no_estimate(rows):
    result = jaxhiv.incubation(rows)
    assert (result.converged, result.estimates) == (False, {})
    assert "no finite maximum" in result.reason


def test_one_inspection_time_identifies_neither_parameter():
    rows = {"lower": [0, 5], "upper": [5, NAN], "count": [10, 20]}
    result = jaxhiv.incubation(rows, progressed_by=[5], uncertainty="wald")
    assert "do not identify shape, scale" in result.warnings[0]
    assert result.estimates["shape"][2:] == (0, np.inf)
    assert result.estimates["progressed_by_5"][:2] == pytest.approx(
        (1 / 3, (2 / 9 / 30) ** 0.5), 1e-3
    )


def test_unscaled_covariates_give_the_regression_and_its_tests():
    rng = np.random.default_rng(3)
    load, arm = rng.normal(5e6, 1e6, 120), rng.choice(["placebo", "treated"], 120)
    design = np.column_stack([np.ones(120), (load - 4e6) / 1e6, arm == "treated"])
    time = rng.exponential(np.exp(design @ [2.0, -0.5, 0.7]))
    rows = pd.DataFrame({"time": time, "load": load, "arm": arm})
    result = jaxhiv.incubation(
        rows, family="exponential", covariates="load,arm", at={"load": 4e6}, uncertainty="wald"
    )

    def regression(columns):
        def depth(weights):
            return -stats.expon.logpdf(time, scale=np.exp(design[:, columns] @ weights)).sum()

        return optimize.minimize(depth, np.ones(len(columns)))

    full, found = regression([0, 1, 2]), result.estimates
    ours = [found["mean"], found["coefficient_load"], found["time_ratio_arm_treated"]]
    expected = [np.exp(full.x[0]), full.x[1] / 1e6, np.exp(full.x[2])]
    assert [one.value for one in ours] == pytest.approx(expected, rel=1e-4)
    information = design.T * (time / np.exp(design @ full.x)) @ design
    assert ours[1].se == pytest.approx(np.linalg.inv(information)[1, 1] ** 0.5 / 1e6, rel=1e-4)
    ratios = [2 * (regression(kept).fun - full.fun) for kept in ([0, 2], [0, 1], [0])]
    assert list(result.tables["tests"]["statistic"][:3]) == pytest.approx(ratios, rel=1e-6)
    assert list(result.tables["tests"]["degrees_of_freedom"][:3]) == [1, 1, 2]

    bunched = rows.assign(time=rng.uniform(9, 11, 120))
    poor = jaxhiv.incubation(
        bunched, family="exponential", covariates="load,arm", uncertainty="wald"
    )
    assert any("fits the counts poorly" in text for text in poor.warnings)
    assert not result.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "weibul"}, "Did you mean 'weibull'"),
        ({"shift": -1}, "0 or more, or 'profile'"),
        ({"shift": "soon"}, "0 or more, or 'profile'"),
        ({"quantiles": [95]}, "between 0 and 1"),
        ({"progressed_by": [-1]}, "above 0"),
        ({"precision": 0}, "recording step"),
        ({"exposure_growth": NAN}, "finite rate"),
        ({"unit": "moons"}, "not a unit"),
        ({"family": "gumbel", "shift": "profile"}, "a shift already"),
        ({"family": "turnbull", "covariates": "age"}, "--where"),
        ({"family": "turnbull", "uncertainty": "wald"}, "--uncertainty bootstrap"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxhiv.incubation([1.0, 2.0, 4.0], **options)


def test_an_impossible_row_exits_with_2_and_shows_its_values(tmp_path):
    (path := tmp_path / "cases.csv").write_text("exposure,onset\n1980,1984\n1983.5,1982\n")
    run = CliRunner().invoke(app, ["incubation", str(path), "--json"])
    assert (run.exit_code, run.stdout) == (2, "")
    assert "cases.csv, row 3 (exposure = '1983.5', onset = '1982')" in run.stderr


def test_turnbull_puts_no_mass_where_nobody_is_at_risk_and_says_so():
    rows = {"entry": [0, 0, 0, 0, 5, 5], "time": [1, 3, 3, 3, 7, 8], "event": [1, 0, 0, 0, 1, 1]}
    result = jaxhiv.incubation(rows, family="turnbull")
    assert list(result.tables["masses"]["mass"]) == pytest.approx([1 / 4, 3 / 8, 3 / 8])
    assert result.estimates["median"].value == 7
    assert "between 3 and 5 years, so the distribution is not identified" in result.warnings[0]


def test_replicates_that_end_censored_still_give_limits():
    rows = {
        "entry": [0, 0, 1, 2, 2, 3, 0, 4],
        "time": [3, 4, 5, 6, 7, 8, 9, 10],
        "event": [1, 1, 0, 1, 1, 0, 1, 1],
    }
    result = jaxhiv.incubation(
        rows, family="turnbull", uncertainty="bootstrap", draws=200, progressed_by=[9]
    )
    share = result.estimates["progressed_by_9"]
    assert 0.2 < share.lower < share.value < share.upper == pytest.approx(1)
    assert "no upper limit for mean" in result.warnings[-1]


def test_exposure_windows_that_end_at_onset_raise_no_false_alarm():
    rng = np.random.default_rng(1)
    window = rng.uniform(5, 30, 200)
    onset = np.ceil(rng.uniform(0, window) + 6 * rng.weibull(2.5, 200))
    rows = {"exposure_start": 0 * onset, "exposure_end": np.minimum(window, onset)}
    rows |= {"onset_start": onset - 1, "onset_end": onset}
    result = jaxhiv.incubation(rows, unit="days", uncertainty="none")
    assert result.tables["tests"]["p_value"].iloc[-1] > 0.1
    law = stats.weibull_min(result.estimates["shape"].value, 0, result.estimates["scale"].value)
    counts = result.tables["counts"]
    expected = 200 * (law.sf(counts["lower"]) - law.sf(counts["upper"]))
    np.testing.assert_allclose(counts["expected"], expected, rtol=1e-6)


def test_the_band_is_whole_where_the_curve_is_nearly_one():
    """There a share has too few digits for a search on the logit scale."""
    result = jaxhiv.incubation(12.24 * np.random.default_rng(0).weibull(8, 40))
    band = result.tables["fitted"]
    assert band["upper"].iloc[-1] > 1 - 1e-10
    assert band[["lower", "upper"]].notna().all(axis=None)
    assert not [text for text in result.warnings if "could not be followed" in text]
