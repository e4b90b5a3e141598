"""A change that starts or ends within a step counts for exactly its length."""

import jax
import numpy as np
import pytest

from jaxhiv import InputError, ModelBuilder

FORMATS = pytest.mark.parametrize("version", [1, 2])


def pool(version, number, **parameters):
    """People enter at this yearly number, so the year's flow is its integral."""
    builder = ModelBuilder(2020, 2020, steps_per_year=3, format=version).compartment("pool")
    for name, value in parameters.items():
        builder.parameter(name, value)
    return builder.flow(to="pool", number=number, name="entries")


def entries(builder, scenario=None):
    return float(builder.build().simulate(scenario)["entries"][0])


@FORMATS
def test_equal_campaigns_diagnose_equally_many_wherever_they_fall(version):
    builder = ModelBuilder(2019, 2021, format=version).parameter("testing", 0.1)
    builder.compartment("undiagnosed", initial=1000).compartment("diagnosed")
    builder.flow("undiagnosed", "diagnosed", rate="testing", name="diagnoses")
    for start, end in [(2020.5, 2020.52), (2020.53, 2020.55), (2020.54, 2020.5427)]:
        more = {"testing": 0.1 / (end - start)}
        builder.scenario(f"at_{start}", start=start, end=end, add=more)
    averted = jax.jit(lambda model: model.derived()["diagnoses_averted"])(builder.build())
    np.testing.assert_allclose(-averted, 1000 * (np.exp(-0.3) - np.exp(-0.4)), rtol=1e-4)


@FORMATS
def test_changes_that_share_a_step_or_a_formula_are_integrated_together(version):
    week = {"start": 2020.40, "end": 2020.42}
    cases = {
        "product": ({**week, "set": {"a": 10, "b": 10}}, 1 + 0.02 * 99),
        "rising": ({**week, "over": 0.04, "add": {"a": 100}}, 1 + 0.02 * 25),
        "short_ramp": ({"start": 2020.6, "over": 0.2, "add": {"a": 1}}, 1 + 0.1 + 0.2),
    }
    builder = pool(version, "a * b * (1 + 0 * pool)", a=1, b=1)
    for name, (keys, _) in cases.items():
        builder.scenario(name, **keys)
    totals = jax.jit(lambda model: model.derived()["scenarios.entries"])(builder.build())
    np.testing.assert_allclose(totals[:, 0], [exact for _, exact in cases.values()], rtol=1e-5)
    assert entries(pool(version, "3 ^ after(2020.9)")) == pytest.approx(0.9 + 0.3)


def test_those_whom_a_campaign_moves_are_split_by_its_shares():
    builder = ModelBuilder(2020, 2020, steps_per_year=3, format=2)
    builder.compartment("linked").compartment("lost").parameter("found", 0).parameter("link", 0.2)
    split = [{"share": "link", "to": "linked"}, {"share": "1 - link", "to": "lost"}]
    builder.flow(number="found", split=split)
    builder.scenario("week", start=2020.4, end=2020.42, set={"found": 5000, "link": 0.9})
    path = builder.build().simulate("week")
    np.testing.assert_allclose([path["linked"][0], path["lost"][0]], [90, 10])


def test_times_that_are_parameters_have_the_right_values_and_slopes():
    formula = "100 * after(start) * (1 - after(end))"
    model = pool(2, formula, start=2020.0, end=2020.5).build()

    def total(times):
        return model.replace({"start": times[0], "end": times[1]}).simulate()["entries"][0]

    # Within one step, across an edge, and from an edge.
    times = 2020 + np.array([[0.4, 0.45], [0.3, 0.7], [1 / 3, 0.5]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(times)
    np.testing.assert_allclose(values, 100 * np.diff(times)[:, 0])
    np.testing.assert_allclose(slopes, [[-100, 100]] * 3)


def test_a_rate_that_is_negative_for_a_week_is_refused():
    builder = pool(2, "a", a=1).scenario("cut", start=2020.4, end=2020.42, add={"a": -2})
    with pytest.raises(InputError, match=r"cut: flows\[1\]: the formula gives -1 in 2020"):
        builder.build()
