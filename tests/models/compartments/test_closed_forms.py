"""The steps against closed forms and quadrature."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

from jaxhiv import ModelBuilder

pytestmark = pytest.mark.slow


@pytest.fixture(params=[1, 2], ids="format {}".format, scope="module")
def new_model(request):
    return functools.partial(ModelBuilder, format=request.param)


def simulated(builder, scenario=None):
    return jax.device_get(builder.build().simulate(scenario))


def assert_second_order(errors, last_below):
    """Errors in steps that are each half as long as the last."""
    assert errors[-1] < last_below
    assert (np.array(errors[:-1]) / errors[1:] > 3.3).all(), errors


def test_stages_ageing_entries_and_splits_follow_the_matrix_exponential(new_model):
    rates, widths, shares = np.array([2.0, 0.7, 0.4]), [2, 3], [0.6, 0.3, 0.1]

    def run(steps):
        builder = new_model(2000, 2004, steps_per_year=steps)
        builder.stratify("age", ["young", "middle", "old"], widths=widths).stratify(
            "stage", ["a", "b", "c"]
        )
        builder.compartment("well", "age", initial=100, into={"age": "young"})
        builder.compartment("ill", ["age", "stage"]).parameter("onward", rates, by="stage")
        builder.flow(to="well", number=10, into={"age": "young"})
        ill = {"share": 0.8, "to": "ill", "into": {"stage": shares}, "name": "cases"}
        builder.flow("well", rate=0.5, split=[ill, {"share": 0.2}])
        builder.flow("ill", along="stage", rate="onward")
        builder.flow("ill", "well", rate=0.3, where={"stage": "c"})
        path = simulated(builder)
        return np.concatenate([path["well"][-1], path["ill"][-1].ravel(), [path["cases"].sum()]])

    generator = np.zeros((14, 14))  # well, ill, the cases so far, and the constant 1

    def move(source, target, rate):
        generator[source, source] -= rate
        generator[target, source] += rate

    generator[0, 13] = 10
    for age in range(3):
        generator[age, age] -= 0.1
        generator[12, age] = 0.4
        move(3 + 3 * age + 2, age, 0.3)
        if age < 2:
            move(age, age + 1, 1 / widths[age])
        for stage, place in enumerate(range(3 + 3 * age, 6 + 3 * age)):
            move(age, place, 0.4 * shares[stage])
            if stage < 2:
                move(place, place + 1, rates[stage])
            if age < 2:
                move(place, place + 3, 1 / widths[age])
    exact = (linalg.expm(5 * generator) @ np.array([100, *[0] * 12, 1]))[:-1]
    assert_second_order([abs(run(steps) / exact - 1).max() for steps in (6, 12, 24)], 2e-3)


def test_infection_without_recovery_is_logistic(new_model):
    def run(steps):
        builder = new_model(0, 11, steps_per_year=steps)
        builder.compartment("well", initial=99_900).compartment("ill", initial=100)
        builder.force("risk", "ill").flow("well", "ill", rate="0.9 * risk")
        return simulated(builder)["ill"]

    exact = 1e5 / (1 + 999 * np.exp(-0.9 * np.arange(1, 13)))
    # In one pass a third-order term cancels part of the error of longer steps.
    lengths = (6, 12, 24) if new_model.keywords["format"] == 1 else (24, 48, 96)
    assert_second_order([abs(run(steps) / exact - 1).max() for steps in lengths], 2e-3)
    assert abs(run(24) / exact - 1).max() < 2e-3


def test_timed_stays_compete_with_a_changing_rate_and_outlast_ageing():
    first, second = stats.weibull_min(2.5, scale=3), stats.gamma(2, scale=0.5)

    def run(steps):
        builder = ModelBuilder(0, 5, steps_per_year=steps)
        builder.stratify("age", ["young", "old"], widths=[4])
        builder.compartment("early", "age").compartment("late")
        builder.duration("first", "weibull:shape=2.5,scale=3").duration(
            "second", "gamma:shape=2,rate=2"
        )
        builder.flow(to="early", number=100, into={"age": "young"})
        builder.flow("early", rate="0.1 * time").flow("early", "late", after="first")
        path = simulated(builder.flow("late", after="second"))
        return np.array([*path["early"][-1], path["late"][-1]])

    def spared(entry, time):
        return 100 * np.exp(-0.05 * (time**2 - entry**2))

    early = integrate.quad(lambda u: spared(u, 6) * first.sf(6 - u), 0, 6)[0]
    young = integrate.quad(lambda u: spared(u, 6) * first.sf(6 - u) * np.exp((u - 6) / 4), 0, 6)[0]
    late = integrate.dblquad(
        lambda u, t: spared(u, t) * first.pdf(t - u) * second.sf(6 - t),
        0,
        6,
        0,
        lambda t: t,
        epsabs=1e-4,
    )[0]
    exact = np.array([young, early - young, late])
    assert_second_order([abs(run(steps) / exact - 1).max() for steps in (6, 12, 24)], 1e-3)


def test_a_target_is_met_by_the_flow_that_its_growth_and_losses_need(new_model):
    def run(steps):
        builder = new_model(0, 4, steps_per_year=steps)
        builder.compartment("waiting", initial=10_000).compartment("treated")
        builder.flow("waiting", "treated", reach="100 * time^2", name="starts")
        return simulated(builder.flow("treated", "waiting", rate=0.8))

    paths, years = [run(steps) for steps in (6, 12, 24)], np.arange(6)
    np.testing.assert_allclose(paths[0]["treated"], 100 * years[1:] ** 2, rtol=1e-12)
    exact = np.diff(100 * years**2 + 80 * years**3 / 3)
    assert_second_order([abs(path["starts"] / exact - 1).max() for path in paths], 1e-3)


def test_coverage_is_met_in_each_stratum_by_priority_and_never_beyond_those_eligible(new_model):
    builder = new_model(0, 1).stratify("sex", ["f", "m"]).stratify("stage", ["early", "late"])
    builder.parameter("people", [[600, 400], [900, 100]], by=["sex", "stage"])
    builder.parameter("goal", [0.3, 0.5], by="sex").parameter("urgency", [0, 1], by="stage")
    builder.compartment("waiting", ["sex", "stage"], initial="people").compartment("treated", "sex")
    path = simulated(builder.flow("waiting", "treated", coverage="goal", priority="urgency"))
    np.testing.assert_allclose(path["treated"][-1], [300, 100])
    np.testing.assert_allclose(path["waiting"][-1], [[600, 100], [900, 0]], atol=1e-9)


def test_curves_are_integrated_as_they_are_written(new_model):
    builder = new_model(2000, 2003).compartment("pool")
    curves = {
        "stepped": ({"table": {2001: 5, 2002: 7}, "before": 1}, [1, 5, 7, 7]),
        "joined": ({"table": {2000: 2, 2002: 6}, "interpolate": "end"}, [2, 3, 5, 6]),
        "smooth": (
            {"knots": [1, 2, 4], "smooth": 2, "change_sd": 1},
            np.diff(2 ** (np.arange(5) / 2)) * 2 / np.log(2),
        ),
        "ramped": ({"value": "4 * ramp(2001, 2003)"}, [0, 1, 3, 4]),
        "scaled": ({"value": "16 * scale_up(2001, 2003)"}, [0, 3, 13, 16]),
        "switched": ({"value": "after(2001.3)"}, [0, 0.7, 1, 1]),
    }
    for name, (keys, _) in curves.items():
        builder.parameter(name, **keys).flow(to="pool", number=name, name=f"by_{name}")
    builder.scenario("more", start=2002, end=2003, multiply={"stepped": 2}, add={"joined": 1})
    path = simulated(builder, "more")
    extra = {"stepped": [0, 0, 7, 0], "joined": [0, 0, 1, 0]}
    for name, (_, exact) in curves.items():
        np.testing.assert_allclose(path[f"by_{name}"], np.add(exact, extra.get(name, 0)), rtol=2e-3)


@pytest.fixture(scope="module", params=["a timed stay", "one pass"])
def tangled(request):
    builder = ModelBuilder(0, 3, steps_per_year=4, format=2).stratify("age", [0, 1], widths=[1])
    builder.parameter("rates", [1.0] * 6, by="flow").stratify(
        "flow", ["u", "v", "w", "x", "y", "z"]
    )
    builder.compartment("well", "age", initial=1000, into={"age": [0.5, 0.5]})
    builder.compartment("ill", "age", initial=1, into={"age": 0}).compartment("treated", "age")
    builder.duration("stay", "weibull:shape=0.7,scale=0.5").force(
        "risk", {"ill": 1, "treated": 0.1}
    )
    builder.flow("well", "ill", rate="rates[u] * risk")
    if request.param == "one pass":
        builder.flow("ill", "treated", rate="rates[v] / 2 + rates[w] / 3")
    else:
        builder.flow("ill", "treated", after="stay")
    builder.flow("ill", "well", rate="rates[v] * after(1.1)").flow(
        "treated", "ill", rate="rates[w]"
    )
    builder.flow("everyone", rate="rates[x] / 1e3", name="exits")
    builder.flow(to="well", number="rates[y]", into={"age": 0}, name="entries")
    return builder.flow(["well", "ill"], "treated", reach="rates[z] * time").build()


def test_people_are_conserved_and_never_negative_at_any_rates(tangled):
    rates = 10 ** np.random.default_rng(0).uniform(-3, 9, (200, 6))
    paths = jax.jit(jax.vmap(lambda own: tangled.replace({"rates": own}).simulate()))(rates)
    assert all((np.asarray(values) >= 0).all() for values in paths.values())
    alive = sum(np.sum(paths[name], axis=-1) for name in ("well", "ill", "treated"))
    entries, exits = (np.sum(paths[name], axis=-1).cumsum(1) for name in ("entries", "exits"))
    np.testing.assert_allclose(alive + exits, 1001 + entries, rtol=1e-12)


def test_batched_gradients_equal_finite_differences(tangled):
    def outcome(point):
        model = tangled.replace(
            {"rates": point[:6], "stay.shape": point[6], "stay.scale": point[7]}
        )
        path = model.simulate()
        return (path["ill"] * np.array([1, 2])).sum() + path["exits"].sum()

    points = np.array([3, 0.4, 0.7, 50, 20, 30, 1.5, 2]) * np.array([[1.0], [1.2]])
    nudges = 1e-6 * np.eye(8) * points[:, None]
    around = (points[:, None] + np.stack([nudges, -nudges])).reshape(-1, 8)
    above, below = np.reshape(jax.jit(jax.vmap(outcome))(around), (2, 2, 8))
    slopes = eqx.filter_jit(jax.vmap(jax.grad(outcome)))(points)
    np.testing.assert_allclose(slopes, (above - below) / (2e-6 * points), rtol=1e-5)


def test_one_pass_keeps_a_steady_state_exactly_whichever_way_the_compartments_are_listed():
    for names in (["treated", "waiting"], ["waiting", "treated"]):
        builder = ModelBuilder(0, 2, steps_per_year=3, format=2)
        for name in names:
            builder.compartment(name, initial={"waiting": 300, "treated": 500}[name])
        builder.flow(to="waiting", number=80).flow("everyone", rate=0.1)
        builder.flow("waiting", "treated", rate=2, name="starts")
        path = simulated(builder.flow("treated", "waiting", rate=1.1))
        np.testing.assert_allclose([path["waiting"], path["starts"]], [[300] * 3, [600] * 3])


@pytest.mark.parametrize("recovery", [3, 12])
def test_a_quick_infection_settles_at_its_endemic_level(new_model, recovery):
    builder = new_model(0, 9).compartment("well", initial=9_900).compartment("ill", initial=100)
    builder.force("risk", "ill").flow("well", "ill", rate=f"{1.5 * recovery} * risk")
    ill = simulated(builder.flow("ill", "well", rate=recovery))["ill"]
    tolerance = 1e-4 if new_model.keywords["format"] == 2 else 0.1
    np.testing.assert_allclose(ill[-1], 10_000 / 3, rtol=tolerance)
