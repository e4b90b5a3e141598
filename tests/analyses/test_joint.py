import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxhiv
from benchmarks.simulated_study import INFECTIONS, SCALE, SHAPE, STUDY_ENDS, YEARS, simulate
from jaxhiv import InputError
from jaxhiv.cli.app import app
from jaxhiv.durations import Duration, Weibull
from jaxhiv.models import CountModel, Poisson
from jaxhiv.parameters import POSITIVE, parameter

pytestmark = pytest.mark.slow

FOLDER = jaxhiv.example("joint")


@pytest.fixture(scope="module")
def result():
    return jaxhiv.joint(FOLDER / "study.toml")


def test_the_likelihood_is_that_of_both_data_sets(result):
    shape, scale = (result.estimates[f"study.duration.{name}"].value for name in ("shape", "scale"))
    law, seen = stats.weibull_min(shape, scale=scale), pd.read_csv(FOLDER / "transfusions.csv")
    study = law.logpdf(seen.onset - seen.exposure) - law.logcdf(STUDY_ENDS - seen.exposure)
    lags = np.arange(len(YEARS) + 1)[:, None, None] - np.arange(len(YEARS))[:, None]
    onset = np.diff(law.cdf(lags - np.linspace(0.0025, 0.9975, 200)).mean(axis=-1), axis=0)
    expected = onset @ result.tables["infections"]["infections"]
    aids = stats.poisson(expected).logpmf(pd.read_csv(FOLDER / "cases.csv")["cases"])
    parts = result.tables["data_sets"].set_index("data_set")["jointly"]
    np.testing.assert_allclose(parts[["study", "aids"]], [study.sum(), aids.sum()], atol=0.01)
    assert result.log_likelihood == pytest.approx(parts.sum())


def test_separate_fits_are_those_of_the_plain_analyses(result):
    study = jaxhiv.incubation(FOLDER / "transfusions.csv", observed_to=1993, uncertainty="none")
    alone = jaxhiv.backcalc(FOLDER / "cases.csv", incubation=study.fit.model.duration)
    np.testing.assert_allclose(
        result.tables["infections"][["separate", "separate_lower", "separate_upper"]],
        alone.tables["infections"][["infections", "lower", "upper"]],
        rtol=1e-3,
    )


def test_simulated_truths_are_recovered_with_wider_intervals_than_separate_fits_give():
    covered = []
    for seed in range(1, 13):
        found = jaxhiv.joint(simulate(seed).study())
        truths = {"study.duration.shape": SHAPE, "study.duration.scale": SCALE}
        truths["aids.cumulative"] = INFECTIONS.sum()
        row = found.tables["infections"].set_index("year").loc[1984]
        truth = INFECTIONS[YEARS == 1984].item()
        covered.append(
            [
                found.estimates[name].lower < v < found.estimates[name].upper
                for name, v in truths.items()
            ]
            + [row.lower < truth < row.upper]
        )
        assert row.upper / row.lower > row.separate_upper / row.separate_lower
    assert np.sum(covered, axis=0).min() >= 10


def test_a_study_in_months_gives_the_same_infections(result):
    seen = pd.read_csv(FOLDER / "transfusions.csv")
    study = simulate(0).study()
    study["data"]["study"] |= {"file": 12 * seen, "observed_to": 12 * STUDY_ENDS, "unit": "months"}
    found = jaxhiv.joint(study, uncertainty="none")
    assert found.estimates["study.mean"].value == pytest.approx(
        12 * result.estimates["study.mean"].value, rel=1e-4
    )
    np.testing.assert_allclose(
        found.tables["infections"]["infections"], result.tables["infections"]["infections"], 1e-3
    )


def test_sharing_every_parameter_equals_pooling_the_data():
    first, second = (simulate(seed) for seed in (1, 2))
    study = {"data": {"a": first.study()["data"]["study"], "b": second.study()["data"]["study"]}}
    share = [[f"{part}.duration.{name}" for part in "ab"] for name in ("shape", "scale")]
    found = jaxhiv.joint(study | {"share": share}, uncertainty="none")
    shape, scale = (found.estimates[f"a.duration.{name}"].value for name in ("shape", "scale"))
    seen = pd.concat([first.transfusions, second.transfusions])

    def pooled(shape, scale):
        law = stats.weibull_min(shape, scale=scale)
        return np.sum(law.logpdf(seen.onset - seen.exposure) - law.logcdf(1993 - seen.exposure))

    assert found.log_likelihood == pytest.approx(pooled(shape, scale))
    for step in 1 + 1e-3 * np.vstack([np.eye(2), -np.eye(2)]):
        assert pooled(*(step * [shape, scale])) < found.log_likelihood
    assert not any("disagree" in warning for warning in found.warnings)
    early = second.transfusions.assign(onset=lambda rows: (rows.onset + rows.exposure) / 2)
    study["data"]["b"]["file"] = early
    assert "disagree" in jaxhiv.joint(study | {"share": share}, uncertainty="none").warnings[-1]
    with pytest.raises(InputError, match="Did you mean 'b.duration.shape'"):  # noqa: RUF043
        jaxhiv.joint(study | {"share": [["a.duration.shape", "b.duration.shap"]]})


class Outbreak(CountModel):
    infected: jax.Array = parameter(POSITIVE)
    incubation: Duration

    def predict(self, data):
        return self.infected * jnp.diff(self.incubation.cdf(jnp.arange(len(data.counts) + 1.0)))

    def count_errors(self):
        return Poisson()


def test_a_model_of_one_s_own_joins_the_fit():
    seen, counts = simulate(1).transfusions, [1, 3, 9, 10, 17]
    own = {"model": Outbreak(100.0, Weibull(1.0, 1.0)), "data": counts}
    data = {
        "study": simulate(1).study()["data"]["study"],
        "own": own | {"incubation": {"from": "study"}},
    }

    def misfit(logs):
        shape, scale, infected = np.exp(logs)
        times = stats.weibull_min(shape, scale=scale)
        study = times.logpdf(seen.onset - seen.exposure) - times.logcdf(1993 - seen.exposure)
        return (
            -study.sum()
            - stats.poisson.logpmf(counts, infected * np.diff(times.cdf(range(6)))).sum()
        )

    best, joined = optimize.minimize(misfit, np.log([2, 10, 200])), jaxhiv.joint({"data": data})
    assert joined.log_likelihood == pytest.approx(-best.fun)
    assert joined.estimates["own.infected"].value == pytest.approx(np.exp(best.x[2]), rel=1e-3)
    with pytest.raises(InputError, match="no duration in a field 'survival'"):
        jaxhiv.joint({"data": data | {"own": own | {"survival": {"from": "study"}}}})


def test_the_command_saves_a_result_that_opens_again(result, tmp_path):
    ran = CliRunner().invoke(
        app, ["joint", str(FOLDER / "study.toml"), "--json", "--out", tmp_path]
    )
    assert ran.exit_code == 0, ran.output
    assert json.loads(ran.stdout)["log_likelihood"] == pytest.approx(result.log_likelihood)
    assert list(jaxhiv.Result.load(tmp_path).tables) == list(result.tables)
    assert (tmp_path / "infections.png").exists()


def test_a_fault_in_a_data_set_names_that_data_set():
    study = simulate(0).study()
    study["data"]["aids"]["file"] = pd.DataFrame({"year": [1980, 1980], "cases": [1, 2]})
    with pytest.raises(InputError, match=r"\[data.aids\].*1980"):
        jaxhiv.joint(study)
