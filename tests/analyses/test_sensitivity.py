import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling
from SALib.test_functions import Ishigami
from scipy import stats
from typer.testing import CliRunner

import jaxhiv
from jaxhiv import InputError, sensitivity
from jaxhiv.cli.app import app
from jaxhiv.sweeps.indices import RankCorrelations, sobol_indices
from tests.analyses.sweep_models import TWO_GROUPS

NAMES = ("x1", "x2", "x3")
# The closed form for a = 7 and b = 0.1.
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
FIRST = np.array([PARTS[0], PARTS[1], 0]) / PARTS.sum()
TOTAL = np.array([PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]) / PARTS.sum()


def uniform(low, high):
    return {name: {"distribution": "uniform", "low": low, "high": high} for name in NAMES}


def ishigami(x1, x2, x3):
    return jnp.sin(x1) + 7 * jnp.sin(x2) ** 2 + 0.1 * x3**4 * jnp.sin(x1)


def awkward(x1, x2, x3):
    return {
        "offset": 1e6 + x1,
        "tiny": 1e-200 * x1,
        "constant": 3.0,
        "power": x1**2 / jnp.sqrt(x2),
        "zero_at_median": x1 - 2,
    }


def test_ishigami_matches_its_closed_form():
    found = sensitivity(ishigami, vary=uniform(-np.pi, np.pi), draws=2**14).tables["indices"]
    assert found["parameter"].tolist() == list(NAMES)
    for key, truth in (("first_order", FIRST), ("total", TOTAL)):
        np.testing.assert_allclose(found[key], truth, atol=0.004)
        assert ((found[f"{key}_lower"] <= truth) & (truth <= found[f"{key}_upper"])).all()


def test_indices_and_limits_match_salib_on_its_own_sample():
    problem = {"num_vars": 3, "names": list(NAMES), "bounds": [[-np.pi, np.pi]] * 3}
    outputs = Ishigami.evaluate(
        salib_sampling.sample(problem, 1024, calc_second_order=False, seed=1)
    )
    theirs = salib_analysis.analyze(
        problem, outputs, calc_second_order=False, num_resamples=2000, seed=1
    )
    ours = sobol_indices(outputs.reshape(-1, 5)[:, [0, 4, 1, 2, 3]], 0.95)
    for found, key in zip(ours, ("S1", "ST"), strict=True):
        # SALib centres on the mean of all runs, which differs a little from that of A and B.
        np.testing.assert_allclose(found.value, theirs[key].clip(0), atol=1e-4)
        np.testing.assert_allclose(found.upper - found.value, theirs[f"{key}_conf"], rtol=0.15)
        np.testing.assert_allclose(1.96 * found.se, theirs[f"{key}_conf"], rtol=0.06)


def test_rank_correlations_are_those_of_the_residuals():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 3))
    values[:, 2] = values[:, 2].round()
    output = np.exp(values[:, 0]) - values[:, 1] + rng.normal(size=300)
    found = RankCorrelations(values).of(output, 0.9)
    ranks = stats.rankdata(np.c_[values, output], axis=0)
    for column in range(3):
        others = np.c_[np.ones(300), np.delete(ranks[:, :3], column, axis=1)]
        pair = ranks[:, [column, 3]]
        peer = stats.pearsonr(*(pair - others @ np.linalg.lstsq(others, pair)[0]).T)
        assert found.value[column] == pytest.approx(peer.statistic)
        limits = found.lower[column], found.upper[column]
        assert limits == pytest.approx(tuple(peer.confidence_interval(0.9)), abs=1e-3)


def test_offsets_scales_constants_and_zeros():
    result = sensitivity(awkward, vary=uniform(1, 3))
    rows = dict(list(result.tables["indices"].groupby("output")))
    for name in ("offset", "tiny"):
        for key in ("first_order", "total", "prcc"):
            np.testing.assert_allclose(rows[name][key], [1, 0, 0], atol=1e-3)
    np.testing.assert_allclose(rows["power"]["elasticity"], [2, -0.5, 0], rtol=1e-13)
    assert rows["constant"][["first_order", "total", "prcc"]].isna().all(axis=None)
    assert rows["zero_at_median"]["elasticity"].isna().all()
    assert rows["zero_at_median"]["derivative"].tolist() == [1, 0, 0]
    assert len(result.warnings) == 2
    assert "changes constant" in result.warnings[0]
    assert "Elasticities of zero_at_median" in result.warnings[1]


def test_a_function_with_only_a_reverse_derivative():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))
    result = sensitivity(lambda x1, x2, x3: cube(x1), vary=uniform(1, 3), draws=32)
    np.testing.assert_allclose(result.tables["indices"]["elasticity"], [3, 0, 0])
    assert "imprecise. Raise --draws" in result.warnings[0]


def test_failed_draws_bring_a_warning_and_many_bring_a_refusal():
    def root(x1, x2, x3):
        return jnp.sqrt(x1) + x2

    few, many = (sensitivity(root, vary=uniform(low, 1), draws=1024) for low in (-0.005, -0.5))
    assert few.converged
    assert "biases the indices" in few.warnings[0]
    assert few.tables["indices"]["total"].notna().all()
    assert not many.converged
    assert "indices" not in many.tables


@pytest.mark.parametrize(("draws", "message"), [(5, "at least 19"), (2**25, "in memory")])
def test_sizes_that_cannot_work_are_refused(draws, message):
    with pytest.raises(InputError, match=message):
        sensitivity(ishigami, vary=uniform(0, 1), draws=draws)


def test_the_command_gives_elasticities_that_match_finite_differences(tmp_path):
    file = tmp_path / "model.toml"
    file.write_text(TWO_GROUPS)
    words = ["--draws", "256", "--json", "--outputs", "ever_infected", "--out", str(tmp_path / "o")]
    done = CliRunner().invoke(app, ["sensitivity", str(file), *words], catch_exceptions=False)
    rows = {row["parameter"]: row for row in json.loads(done.stdout)["tables"]["indices"]}
    assert list(rows) == ["contacts[men]", "contacts[women]", "incubation.rate"]
    assert sum(row["first_order"] for row in rows.values()) == pytest.approx(1, abs=0.1)
    assert {"indices.png", "correlations.png", "elasticities.png"} <= {
        path.name for path in (tmp_path / "o").iterdir()
    }
    model = jaxhiv.load_model(file)

    def log_infected(step):
        rates = np.asarray(model.contact_rates) * np.exp([0, step])
        path = jax.device_get(model.replace({"contact_rates": rates}).simulate())
        return np.log(path.infections.sum() + 20)

    slope = (log_infected(1e-5) - log_infected(-1e-5)) / 2e-5
    assert rows["contacts[women]"]["elasticity"] == pytest.approx(slope, rel=1e-7)
