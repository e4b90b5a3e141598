"""Steps that are too long are noticed in scenarios, draws and budgets."""

import re

import numpy as np
import pytest

import jaxhiv

pytestmark = pytest.mark.slow


def linkage(**settings):
    """People pass through three stages at `speed`, and the last sends some back at that speed."""
    builder = jaxhiv.ModelBuilder(2020, 2021, **settings).parameter("speed", 1)
    builder.compartment("undiagnosed", initial=10_000)
    for name in ("screened", "confirmed", "linked", "on_art"):
        builder.compartment(name)
    builder.flow("undiagnosed", "screened", rate=0.3).flow("screened", "confirmed", rate="speed")
    builder.flow("confirmed", "linked", rate="speed")
    return builder.flow("linked", "on_art", rate="speed", name="starts")


def with_returns(**settings):
    return linkage(format=2, **settings).flow("on_art", "linked", rate=0.5)


def step_warnings(result):
    return [warning for warning in result.warnings if "steps are too long" in warning]


def test_a_quick_scenario_is_warned_of_in_three_moves_and_right_in_one_pass():
    def run(version):
        builder = linkage(format=version, shown=["waiting"])
        builder.output("waiting", "screened + confirmed + linked")
        return jaxhiv.simulate(builder.scenario("quick", start=2020, set={"speed": 150}))

    (warning,) = step_warnings(run(1))
    assert "in the scenario quick" in warning
    result = run(2)
    # The stages hold the inflow over speed - 0.3, times 1, g and g^2 for g = speed / (speed - 0.3).
    exact = 3000 * np.exp(-0.6) / 149.7 * sum((150 / 149.7) ** k for k in range(3))
    assert result.tables["scenarios"]["waiting"].iloc[-1] == pytest.approx(exact, rel=0.015)
    assert not step_warnings(result)


def test_the_few_quick_draws_of_a_sweep_are_noticed():
    def swept(high):
        vary = {"speed": {"values": [*np.linspace(0.5, 2, 300), high, 1.1]}}
        return jaxhiv.sweep(with_returns(), vary=vary, outputs=["total_starts"], design="grid")

    assert not step_warnings(swept(2.5))
    (warning,) = step_warnings(swept(100))
    assert re.search(r"linked is wrong .* worst draw \(1 of \d+ checked", warning)


def test_a_posterior_whose_draws_are_too_quick_is_noticed():
    builder = with_returns().prior("speed", distribution="lognormal", sigma=1.5)
    builder.observation("undiagnosed", kind="estimates", years=[2020], values=[7400], se=[100])
    assert not step_warnings(jaxhiv.calibrate(builder, uncertainty="none"))
    assert step_warnings(jaxhiv.calibrate(builder))


def test_a_budget_that_makes_a_rate_too_quick_is_noticed():
    costs = {"current": 0, "unit_cost": 1, "people": 10}
    programmes = {
        "same_day": costs | {"add": {"speed": 200}},
        "little": costs | {"add": {"speed": 0.1}},
    }
    budget = {"start": 2020, "total": 10, "minimise": "screened", "programmes": programmes}
    (warning,) = step_warnings(jaxhiv.optimise(with_returns(budget=budget)))
    assert "under a budget of" in warning
