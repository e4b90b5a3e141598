import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxhiv.durations import Exponential, Mixture, PiecewiseHazard, Weibull
from jaxhiv.models import InfectivityByTime, Intervention, Transmission
from jaxhiv.models.transmission.planning import plan
from jaxhiv.numerics import filters
from jaxhiv.numerics.spectral import SpectralConvolution
from jaxhiv.numerics.wide_convolution import WideConvolution
from tests.models.transmission.small import MIXING, small

pytestmark = pytest.mark.slow

BY_DIAGNOSIS = Mixture((Exponential(0.7), Exponential(1.2)), np.array([0.3, 0.7]))
MODELS = {
    "windows": small(
        incubation=PiecewiseHazard(np.array([0.02, 0.1, 0.3]), (1, 3)), aids_survival=BY_DIAGNOSIS
    ),
    "stages": small(mortality=np.array([0.02, 0.03, 0.06])),
    "blocks": small(incubation=Weibull(2.3, 6.0)),
    "everything": small(
        incubation=(Weibull(2.3, 6.0), Weibull(1.5, 4.0), Weibull(3.0, 7.0)),
        non_aids_death=tuple(PiecewiseHazard(np.array([0.1, h]), (2,)) for h in (0.2, 0.3, 0.4)),
        aids_share=np.array([0.9, 0.6, 0.8]),
        initial_infected=np.array([20.0, 5.0, 1.0]),
        mixing=MIXING,
        infectivity_profile=InfectivityByTime([3.0, 0.8], [0.3]),
        interventions={"tests": Intervention(1982.1, 1985.6, contacts=0.7, infectivity=0.8)},
    ),
}


def summary(model, plain=False):
    """One number that every output moves, and the outputs."""
    path = model.simulate(plain=plain)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (len(path), *path.aids.shape))
    return jnp.sum(jnp.log1p(jnp.stack(path)) * weights), path


with_gradient = eqx.filter_jit(eqx.filter_value_and_grad(summary, has_aux=True))


def assert_same(ours, theirs):
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-13 * np.abs(other).max())


def test_these_models_take_every_fast_path():
    plans = [jax.eval_shape(lambda m: plan(m, 8), model) for model in MODELS.values()]
    taken = {type(one) for each in plans for one in each.filters.values()}
    kinds = {*filters.Filter.__subclasses__(), *filters.LongFilter.__subclasses__()}
    # The wide convolution is a GPU's, and has tests of its own.
    assert taken == kinds - {filters.PlainConvolution, filters.LongFilter, WideConvolution}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients_equal_the_plain_convolution(name):
    assert_same(with_gradient(MODELS[name]), with_gradient(MODELS[name], plain=True))


@pytest.mark.parametrize("name", MODELS)
def test_vmap_over_every_parameter_equals_the_plain_convolution(name):
    # 90 draws leave the last group of lanes part empty.
    random = np.random.default_rng(1)

    def spread(leaf):
        return np.asarray(leaf) * random.uniform(0.9999, 1, (90,) + (1,) * leaf.ndim)

    models = jax.tree.map(spread, MODELS[name])
    paths = jax.jit(jax.vmap(lambda model: model.simulate()))(models)
    for draw in (0, 41, 89):
        model, path = jax.tree.map(lambda leaf: np.asarray(leaf)[draw], (models, paths))  # noqa: B023
        assert_same(path, with_gradient(jax.device_put(model), plain=True)[0][1])


@pytest.mark.parametrize(
    ("groups", "years", "steps", "draws"),
    [(1, 1, 12, 1), (17, 3, 1, 7), (27, 3, 19, 12), (2, 4, 4, 130), (2, 8, 120, 9)],
)
def test_vmap_equals_the_plain_convolution_at_any_size(groups, years, steps, draws):
    random = np.random.default_rng(groups)
    model = Transmission(
        groups=[f"group {number}" for number in range(groups)],
        first_year=1980,
        last_year=1979 + years,
        steps_per_year=steps,
        at_risk=random.uniform(1e3, 1e4, groups),
        contact_rates=random.uniform(50, 200, (1, groups)),
        infectivity=random.uniform(0, 0.02, (groups, groups)),
        incubation=Weibull(2.3, 3.0),
        aids_survival=PiecewiseHazard(np.array([0.5, 1.5]), (1,)),
    )

    def path(factor, plain=False):
        changes = {"incubation.scale": 3 * factor, "contact_rates": factor * model.contact_rates}
        return model.replace(changes).simulate(plain=plain)

    factors = random.uniform(0.8, 1.2, draws)
    paths = jax.jit(jax.vmap(path))(factors)
    for draw in {0, draws // 2, draws - 1}:
        assert_same([np.asarray(column)[draw] for column in paths], path(factors[draw], plain=True))


@pytest.mark.parametrize("name", ["windows", "stages", "everything"])
def test_the_gradient_in_every_parameter_matches_finite_differences(name):
    model, random = MODELS[name], np.random.default_rng(2)
    leaves, structure = jax.tree.flatten(model)
    slopes = jax.tree.leaves(with_gradient(model)[1])
    for place, leaf in enumerate(map(np.asarray, leaves)):
        nudge = 1e-6 * np.minimum(leaf, 100) * random.uniform(0.5, 1, leaf.shape)
        moved = (
            jax.tree.unflatten(structure, [*leaves[:place], jnp.asarray(at), *leaves[place + 1 :]])
            for at in (leaf + nudge, leaf - nudge)
        )
        up, down = (float(with_gradient(one)[0][0]) for one in moved)
        expected = 2 * np.sum(np.asarray(slopes[place]) * nudge)
        assert up - down == pytest.approx(expected, rel=1e-5, abs=1e-11)


def test_a_long_convolution_by_spectra_and_its_gradient_equal_the_plain_one():
    model = small(incubation=Weibull(2.3, 6.0), last_year=2009, steps_per_year=32)
    loop = jax.eval_shape(lambda own: plan(own, 30), model)
    assert isinstance(loop.filters["progression"], SpectralConvolution)
    assert_same(with_gradient(model), with_gradient(model, plain=True))


def test_a_batched_gradient_lowers_for_cuda_and_keeps_only_one_chunk_of_steps():
    model = MODELS["blocks"]

    def total(size):
        return model.replace({"at_risk": size * model.at_risk}).simulate().aids_cases[-1].sum()

    gradients = jax.jit(jax.vmap(jax.grad(total)))
    assert jax.export.export(gradients, platforms=["cuda"])(np.full(4, 6.0)).platforms == ("cuda",)
    few, many = (
        gradients.lower(np.full(draws, 6.0)).compile().memory_analysis().temp_size_in_bytes
        for draws in (64, 1088)
    )
    steps = len(model.years) * model.steps_per_year
    # Less than two numbers for each step and group, where the state of a step has seven.
    assert (many - few) / 1024 < 8 * 2 * steps * len(model.groups)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_draws_sharded_over_devices_give_the_same_numbers(kind):
    model = MODELS["windows"]
    split = NamedSharding(jax.make_mesh((2,), ("draw",), (kind,)), PartitionSpec("draw"))
    paths = jax.jit(jax.vmap(lambda by: model.replace({"at_risk": by * model.at_risk}).simulate()))
    factors = np.linspace(0.9, 1.1, 6)
    assert_same(paths(jax.device_put(factors, split)), paths(factors))


def test_vmap_nests_and_composes_with_grad():
    model = MODELS["windows"]

    def total(contacts, share):
        changes = {"contact_rates": contacts * model.contact_rates, "aids_share": share}
        return summary(model.replace(changes))[0]

    contacts, shares = np.array([0.9, 1.0, 1.1]), np.array([0.5, 0.7])
    grid = jax.jit(jax.vmap(jax.vmap(total, (0, None)), (None, 0)))(contacts, shares)
    slopes = jax.jit(jax.grad(lambda many: jax.vmap(total, (0, None))(many, 0.7).sum()))(contacts)
    one = model.replace({"contact_rates": 1.1 * model.contact_rates})
    (value, _), gradient = with_gradient(one.replace({"aids_share": 0.7}))
    assert grid[1, 2] == pytest.approx(float(value), rel=1e-12)
    assert_same(slopes[2], np.sum(gradient.contact_rates * model.contact_rates))
