"""Compartment models through simulate, calibrate, sweep and optimise."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxhiv

COUNTS = {"f": [11, 8, 14, 9], "m": [25, 19, 22, 30]}


def entries():
    """Entries at a constant number a year by sex, which have a conjugate posterior."""
    builder = jaxhiv.ModelBuilder(2000, 2004, steps_per_year=1).stratify("sex", ["f", "m"])
    builder.parameter(
        "yearly", 10, by="sex", prior={"distribution": "gamma", "shape": 3, "rate": 0.2}
    )
    builder.compartment("ill", "sex").flow(to="ill", number="yearly", name="infections")
    for sex, counts in COUNTS.items():
        builder.observation(
            sex, output="infections", group=sex, years=range(2000, 2004), values=counts
        )
    return builder.scenario("halved", start=2003, multiply={"yearly": 0.5})


def test_the_posterior_is_the_conjugate_one_and_scores_the_years_held_out(tmp_path):
    result = jaxhiv.calibrate(entries(), holdout_from=2003)
    assert result.converged
    assert result.settings["uncertainty"] == "nuts"
    shapes = {sex: 3 + sum(counts[:3]) for sex, counts in COUNTS.items()}
    # Half of two years' infections is one year's.
    for name, shape in (
        ("yearly[f]", shapes["f"]),
        ("infections_averted[halved]", sum(shapes.values())),
    ):
        value, _, lower, upper = result.estimates[name]
        exact = stats.gamma(shape, scale=1 / 3.2).ppf([0.5, 0.025, 0.975])
        np.testing.assert_allclose([value, lower, upper], exact, rtol=0.03)
    assert {"year", "ill", "infections_lower", "infections_upper"} <= set(result.tables["totals"])
    check = result.tables["forecast_check"]
    assert list(check["observed"]) == [9, 30]
    predictive = stats.nbinom(list(shapes.values()), 3.2 / 4.2)
    np.testing.assert_allclose(check["upper"], predictive.ppf(0.975), atol=1)
    (tmp_path / "calibrated.toml").write_text(result.files["calibrated.toml"])
    mode = jaxhiv.load_model(tmp_path / "calibrated.toml").parameters()["yearly"]
    np.testing.assert_allclose(mode, np.array(list(shapes.values())) / 3.2, rtol=1e-4)


def test_a_file_is_swept_by_stratum(tmp_path):
    entries().save(tmp_path / "model.toml")
    vary = {"men": {"parameter": "yearly", "at": {"sex": "m"}, "values": [0, 30]}}
    outputs = ["total_infections", "by_sex.ill[2001, m]"]
    rows = jaxhiv.sweep(tmp_path / "model.toml", vary=vary, outputs=outputs, design="grid").draws
    np.testing.assert_allclose(rows[outputs], [[50, 0], [200, 60]])


def test_long_steps_missed_targets_and_idle_parameters_are_warned_of():
    builder = jaxhiv.ModelBuilder(0, 3, steps_per_year=1).parameter("idle", 1)
    builder.compartment("well", initial=990).compartment("ill", initial=10).compartment("treated")
    builder.force("risk", "ill").flow("well", "ill", rate="3 * risk", name="infections")
    result = jaxhiv.simulate(builder.flow("ill", "treated", reach="2000 * after(3)"))
    for words in ("Raise steps_per_year", "flows[2] misses its target in 3: too few", "uses idle"):
        assert any(words in warning for warning in result.warnings), words
    texts = {text.get_text() for text in result.plot("flows").axes[0].texts}
    assert {"well", "ill", "treated", "infections"} <= texts


def test_a_rate_that_people_turn_negative_is_refused():
    builder = jaxhiv.ModelBuilder(0, 3, steps_per_year=2).compartment("ill")
    builder.flow(to="ill", number=100).flow("ill", rate="0.1 - ill / 2000")
    with pytest.raises(jaxhiv.InputError, match=r"flows\[2\]: .* negative"):
        jaxhiv.simulate(builder)


COSTS, EFFECTS = np.array([40.0, 100, 60]), np.array([0.5, 0.2, 0.6])


def budget(**limits):
    """Two programmes cut infections, and one cuts deaths. Both are constant flows."""
    targets = ("infecting", "infecting", "dying")
    programmes = {
        name: {
            "current": 30,
            "unit_cost": cost,
            "people": 1,
            "saturation": 0.8,
            "multiply": {target: effect},
        }
        | limits.get(name, {})
        for name, cost, target, effect in zip("abc", COSTS, targets, EFFECTS, strict=True)
    }
    goal = {"start": 2001, "minimise": {"infections": 1, "deaths": 2}, "discount": 0.1}
    builder = jaxhiv.ModelBuilder(
        2000, 2002, steps_per_year=1, budget=goal | {"programmes": programmes}
    )
    builder.compartment("tally").parameter("infecting", 100).parameter("dying", 40)
    builder.flow(to="tally", number="infecting", name="infections")
    return builder.flow(to="tally", number="dying", name="deaths")


def by_hand(spending):
    def left(spent):
        return 1 - (1 - EFFECTS) * 0.8 * (1 - np.exp(-spent / (0.8 * COSTS)))

    scale = left(spending) / left(30)
    return (100 * scale[..., 0] * scale[..., 1] + 80 * scale[..., 2]) * (1 + 1 / 1.1)


@pytest.mark.parametrize("limits", [{}, {"a": {"ceiling": 20}, "c": {"floor": 35}}])
def test_the_allocation_is_that_of_a_grid_search(limits):
    result = jaxhiv.optimise(budget(**limits))
    steps = np.arange(0, 90.1, 0.25)
    grid = np.array([(a, b, 90 - a - b) for a, b in itertools.product(steps, steps) if a + b <= 90])
    grid = grid[(grid[:, 0] <= 20) & (grid[:, 2] >= 35)] if limits else grid
    best = grid[by_hand(grid).argmin()]
    assert (best > 5).all()
    table = result.tables["allocation"]
    np.testing.assert_allclose(table["optimal"], best, atol=0.25)
    assert result.estimates["objective_current"].value == pytest.approx(180 * (1 + 1 / 1.1))
    optimal = result.estimates["objective_optimal"].value
    assert by_hand(best) - 1e-3 < optimal <= by_hand(best) + 1e-9
    curve = result.tables["budgets"]
    assert (np.diff(curve["optimal"]) < 0).all()
    assert (curve["optimal"] <= curve["current_shares"] + 1e-9).all()
    assert not result.warnings


def test_a_budget_below_its_floors_is_refused():
    with pytest.raises(jaxhiv.InputError, match="budget: a total of 20 cannot be shared"):
        jaxhiv.optimise(budget(c={"floor": 35}), budget=20)
