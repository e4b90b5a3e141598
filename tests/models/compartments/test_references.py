"""Whole models against Diffrax, against `Transmission`, and against mixing worked out by hand."""

import tomllib

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhiv
from benchmarks import cascade_equations, cascade_simulation, eight_groups

pytestmark = pytest.mark.slow


def test_the_cascade_converges_to_diffrax_at_second_order():
    content = tomllib.loads((jaxhiv.example("care-cascade") / "model.toml").read_text())
    models = [
        jaxhiv.load_model(content | {"steps_per_year": steps}).replace(cascade_simulation.TRUTH)
        for steps in (6, 24)
    ]
    solve = jax.jit(lambda values: cascade_equations.solve(values, diffrax.Tsit5(), None, 1e-8))
    exact = np.asarray(solve(models[0].parameters()))
    outputs = [eqx.filter_jit(type(model).outputs)(model) for model in models]
    coarse, fine = (
        abs(np.array([own[name] for name in cascade_equations.KEPT]) / exact - 1).max()
        for own in outputs
    )
    assert fine < 3e-4
    assert coarse / fine > 12
    truth = np.loadtxt(jaxhiv.example("care-cascade") / "truth.csv", delimiter=",", skiprows=1)
    true_model = cascade_simulation.true_model()
    infections = eqx.filter_jit(type(true_model).outputs)(true_model)["infections"]
    np.testing.assert_allclose(infections, truth[:, 1], rtol=1e-5)
    np.testing.assert_allclose(outputs[0]["infections"], truth[:, 1], rtol=3e-3)


def test_the_eight_groups_written_in_the_builder_agree_with_transmission():
    fixed, built = eight_groups.both(48)
    theirs, ours = fixed.simulate(), built.simulate()
    for name in eight_groups.COMPARED:
        expected = np.asarray(getattr(theirs, name))
        assert (abs(ours[name] - expected).max(axis=0) < 3e-3 * expected.max(axis=0)).all(), name


def test_forces_mix_as_their_formula_says():
    rng = np.random.default_rng(0)
    well, ill, load = rng.uniform(100, 900, (2, 3)), rng.uniform(5, 50, (2, 3)), np.array([1, 2, 4])
    by_sex, by_risk = np.array([[0.1, 0.9], [0.8, 0.2]]), rng.dirichlet(np.ones(3), 3)
    chance, rate = rng.uniform(0, 1, (2, 2)), np.array([1.0, 3, 9])
    builder = jaxhiv.ModelBuilder(0, 0, steps_per_year=1)
    builder.stratify("sex", ["f", "m"]).stratify("risk", ["low", "mid", "high"])
    builder.parameter("wells", well, by=["sex", "risk"]).parameter(
        "ills", ill.T, by=["risk", "sex"]
    )
    builder.parameter("load", load, by="risk").parameter("pace", rate, by="risk")
    builder.parameter("by_sex", by_sex, by=["sex", "sex"]).parameter(
        "by_risk", by_risk, by=["risk"] * 2
    )
    builder.parameter("chance", chance, by=["sex", "sex"])
    builder.compartment("well", ["sex", "risk"], initial="wells")
    builder.compartment("ill", ["sex", "risk"], initial="ills").compartment(
        "tally", ["sex", "risk"]
    )
    everyone = well + ill
    cases = {
        "both": (
            {"mixing": ["by_sex", "by_risk"], "transmission": "chance"},
            (by_sex * chance) @ (load * ill / everyone) @ by_risk.T,
        ),
        "apart": ({"within": "risk"}, (load * ill).sum(0) / everyone.sum(0)),
        "active": ({"activity": "pace"}, (rate * load * ill).sum() / (rate * everyone).sum()),
    }
    builder.parameter("ones", 1, by=["sex", "risk"])
    for name, (keys, _) in cases.items():
        builder.force(name, {"ill": "load"}, among=["well", "ill"], **keys)
        builder.flow(to="tally", number=f"ones * {name}", name=f"sum_{name}")
    builder.flow(to="tally", number="ones * ill / well", by="sex", name="odds")
    path = builder.build().simulate()
    for name, (_, expected) in cases.items():
        np.testing.assert_allclose(path[f"sum_{name}"][0], np.broadcast_to(expected, (2, 3)))
    np.testing.assert_allclose(path["odds"][0, :, 0], ill.sum(1) / well.sum(1))
