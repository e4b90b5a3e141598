"""Longini's 45 people, against the values of SciPy and of R's survreg."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxhiv
from jaxhiv.analyses.incubation import analysis
from jaxhiv.cli.app import app
from jaxhiv.durations import Exponential, Gamma
from jaxhiv.io.durations import read_duration
from jaxhiv.models import Incubation, observations

pytestmark = pytest.mark.slow

PATH = jaxhiv.example("seroconversion") / "seroconversion.csv"
PEOPLE = pd.read_csv(PATH).fillna({"upper": np.inf})
ALLOWED = stats.chi2(1).ppf(0.95) / 2


def analyse(data=PATH, **options):
    return jaxhiv.incubation(data, unit="months", quantiles=[0.95], progressed_by=[3], **options)


def log_likelihood(law):
    return np.log(law.sf(PEOPLE["lower"]) - law.sf(PEOPLE["upper"])).sum()


def highest(function, lower, upper):
    found = optimize.minimize_scalar(lambda x: -function(x), bounds=(lower, upper))
    return -found.fun


@pytest.mark.parametrize(
    ("shift", "exponential", "weibull"),
    [(0, -56.794, -48.906), (0.8, -43.300, -43.273), (1, -42.399, -41.479)],
)
def test_log_likelihoods_and_their_ratio_at_fixed_shifts(shift, exponential, weibull):
    result = analyse(shift=shift, uncertainty="wald")
    assert result.log_likelihood == pytest.approx(weibull, abs=5e-4)
    ratio = result.tables["tests"].iloc[0]
    assert weibull - ratio["statistic"] / 2 == pytest.approx(exponential, abs=1e-3)
    assert ratio["p_value"] == pytest.approx(stats.chi2(1).sf(ratio["statistic"]))
    shape = result.estimates["shape"]
    assert result.tables["tests"]["statistic"][1] == pytest.approx(((shape[0] - 1) / shape.se) ** 2)


def test_the_command_gives_the_weibull_with_profile_limits_and_a_duration(tmp_path):
    words = f"incubation {PATH} --unit months --shift 1 --quantiles 0.95 --progressed-by 3 --json"
    run = CliRunner().invoke(app, [*words.split(), "--out", str(tmp_path)])
    assert run.exit_code == 0, run.stderr
    document = json.loads(run.stdout)
    found = document["estimates"]
    assert [found[n]["value"] for n in ("shape", "scale")] == pytest.approx(
        [0.789, 0.8916], abs=5e-5
    )

    scales = {
        "mean": lambda shape, value: (value - 1) / stats.weibull_min.mean(shape),
        "median": lambda shape, value: (value - 1) / np.log(2) ** (1 / shape),
        "quantile_0.95": lambda shape, value: (value - 1) / np.log(20) ** (1 / shape),
        "progressed_by_3": lambda shape, value: 2 / (-np.log1p(-value)) ** (1 / shape),
    }
    for name, scale in scales.items():
        for limit in (found[name]["lower"], found[name]["upper"]):

            def along(shape, scale=scale, limit=limit):
                return log_likelihood(stats.weibull_min(shape, 1, scale(shape, limit)))

            fall = document["log_likelihood"] - highest(along, 0.3, 2)
            assert fall == pytest.approx(ALLOWED, abs=2e-3), name
    at_three = next(row for row in document["tables"]["fitted"] if row["time"] == 3)
    assert at_three["upper"] == pytest.approx(found["progressed_by_3"]["upper"], rel=1e-4)
    assert float(read_duration(tmp_path).mean()) == pytest.approx(found["mean"]["value"] / 12)
    assert len(document["duration_draws"]["base.shape"]) == 200
    assert {"fitted.png", "density.png", "counts.png"} <= {p.name for p in tmp_path.iterdir()}


def test_a_profiled_shift_rests_on_a_kink_and_widens_the_other_limits():
    result = analyse(shift="profile")
    shift, mean = result.estimates["shift"], result.estimates["mean"]
    assert shift.value == 1.05

    def best_at(delay, mean=None):
        def height(logs):
            shape, scale = np.exp(logs)
            scale = scale if mean is None else (mean - delay) / stats.weibull_min.mean(shape)
            lower, upper = (PEOPLE[["lower", "upper"]].to_numpy().T - delay).clip(0)
            return np.log(np.exp(-((lower / scale) ** shape)) - np.exp(-((upper / scale) ** shape)))

        return -optimize.minimize(lambda logs: -height(logs).sum(), [-0.2, 0.0]).fun

    assert best_at(shift.value) == pytest.approx(result.log_likelihood, abs=1e-6)
    assert result.log_likelihood - best_at(shift.lower) == pytest.approx(ALLOWED, abs=2e-3)
    joint = max(best_at(delay, mean.upper) for delay in np.arange(0.95, 1.145, 0.02))
    assert result.log_likelihood - joint == pytest.approx(ALLOWED, abs=0.01)
    assert mean.upper > analyse(shift=1.05).estimates["mean"].upper + 0.01


def test_families_are_ranked_by_aic(monkeypatch):
    # Each further family would cost seconds to compile.
    monkeypatch.setattr(analysis, "FAMILIES", ["exponential", "weibull"])
    result = analyse(family="all", shift=0.8, uncertainty="none")
    table = result.tables["families"]
    assert list(table["family"]) == ["exponential", "weibull"]
    assert list(table["aic"]) == pytest.approx([2 * 43.300 + 2, 2 * 43.273 + 4], abs=1e-3)
    assert result.details["family"] == "exponential"
    assert "within 2 of it are weibull" in result.findings[0]

    fitted = jaxhiv.fit(Incubation(Exponential(1), shift=1), result.fit.data)
    assert fitted.model.duration.rate == pytest.approx(0.97, abs=5e-5)
    assert fitted.standard_errors()["duration.rate"] == pytest.approx(0.171, abs=5e-4)


def test_the_gamma_s_maximum_and_curvature():
    data, height = (
        observations(PEOPLE["lower"], PEOPLE["upper"]),
        jax.jit(Incubation.log_likelihood),
    )

    def depth(values):
        return -float(height(Incubation(Gamma(*values)), data))

    found = optimize.minimize(depth, [3, 1.5], method="Nelder-Mead", options={"xatol": 1e-6})
    assert [*found.x, -found.fun] == pytest.approx([3.751, 1.860, -46.951], abs=5e-4)
    steps = 1e-3 * np.eye(2)
    slopes = [
        [depth(found.x + a + b) - depth(found.x + a - b) for b in steps] for a in [*steps, *-steps]
    ]
    curvature = np.subtract(slopes[:2], slopes[2:]) / 4e-6
    assert np.sqrt(np.diag(np.linalg.inv(curvature))) == pytest.approx([1.019, 0.534], abs=5e-4)


@pytest.mark.parametrize("factor", [30.4375, 1 / 12])
def test_the_same_data_in_another_unit_give_the_same_fit(factor):
    months = analyse().estimates
    other = analyse(PEOPLE[["lower", "upper"]] * factor).estimates
    assert other["shape"] == pytest.approx(months["shape"], rel=1e-4)
    assert other["mean"] == pytest.approx(factor * np.array(months["mean"]), rel=1e-4)


def test_counts_share_each_person_among_the_bins():
    result = analyse(uncertainty="wald")
    law = stats.weibull_min(result.estimates["shape"].value, 0, result.estimates["scale"].value)
    counts = result.tables["counts"]
    np.testing.assert_allclose(
        counts["expected"], 45 * (law.sf(counts.lower) - law.sf(counts.upper))
    )
    lower, upper = PEOPLE["lower"], PEOPLE["upper"]
    first = (law.sf(lower) - law.sf(upper.clip(upper=counts["upper"][0]))).clip(0)
    assert counts["observed"][0] == pytest.approx((first / (law.sf(lower) - law.sf(upper))).sum())
    assert counts["observed"].sum() == pytest.approx(45)
    seen = PEOPLE[upper < np.inf]
    assert result.estimates["naive_mean"].value == pytest.approx(
        (seen.lower + seen.upper).mean() / 2
    )
