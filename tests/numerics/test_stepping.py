"""The time loop's derivatives in every mode, against autodiff of the same model written plainly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxhiv.numerics.compiler.stepping import run_loop
from jaxhiv.numerics.compiler.time_loop import Step, Stepper, TimeLoop
from jaxhiv.numerics.filters import BlockedConvolution, Clock

pytestmark = pytest.mark.slow

CLOCK = Clock(3, 4)
LENGTH = CLOCK.blocks * CLOCK.steps
POINT = np.array([0.3, 0.8, 0.5, 1.2])


class Crowding(Stepper):
    """Two populations with delayed births, whose growth a year's final size holds back later."""

    first: jax.Array
    growth: jax.Array

    def start(self, zero):
        return self.first + zero

    def first_past(self, zero):
        return jnp.ones((CLOCK.steps, 2, 1)) * self.growth + zero

    def open_year(self, state, given):
        return state, given / state.sum(axis=0, keepdims=True)

    def schedule(self, by_step, past):
        return past * by_step

    def step(self, state, year, now, through):
        births = through("delay", now * jnp.tanh(state))
        return Step(state + births - 0.1 * year * state, births, state)

    def close_year(self, state, past):
        return 0.9 * state, past / (1 + state)

    def summarise(self, state, flows):
        return (state - 2 * flows).sum(axis=0)


def parts(x):
    lags = np.arange(LENGTH)[:, None]
    by_step = x[3] + np.linspace(0, 1, LENGTH).reshape(*CLOCK, 1)
    return x[:2], x[1:2], jnp.exp(-x[2] * lags), x[3] * np.arange(1.0, 4)[:, None], by_step


def ours(x):
    first, growth, kernel, yearly, by_step = parts(x)
    filters = {"delay": BlockedConvolution(kernel)}
    course = run_loop(
        TimeLoop(CLOCK, Crowding(first, growth), filters, {"delay": 2}, yearly, by_step)
    )
    return sum(jnp.sin(part).sum() for part in course)


def plainly(x):
    state, growth, kernel, yearly, by_step = parts(x)
    past, signals, total = growth * jnp.ones(2), [], 0.0
    for year in range(CLOCK.blocks):
        pressure, births = yearly[year] / state.sum(), 0.0
        for step in range(CLOCK.steps):
            signals.insert(0, past * by_step[year, step] * jnp.tanh(state))
            born = (kernel[: len(signals)] * jnp.stack(signals)).sum(axis=0)
            total, births = total + jnp.sin(state).sum(), births + born
            state = state + born - 0.1 * pressure * state
        total += sum(jnp.sin(part).sum() for part in (births, state, pressure))
        total += jnp.sin((state - 2 * births).sum())
        state, past = 0.9 * state, past / (1 + state)
    return total


MANY = POINT * np.random.default_rng(0).uniform(0.8, 1.2, (70, 4))
MODES = {
    "value and grad": (jax.value_and_grad, POINT),
    "constant inputs": (lambda f: lambda _: jax.value_and_grad(f)(POINT), POINT),
    "jacfwd": (jax.jacfwd, POINT),
    "hessian": (jax.hessian, POINT),
    "grad of grad": (lambda f: jax.grad(lambda x: jax.grad(f)(x) @ POINT), POINT),
    "grad of jvp": (lambda f: jax.grad(lambda x: jax.jvp(f, (x,), (x,))[1]), POINT),
    "vmap of grad": (lambda f: jax.vmap(jax.grad(f)), MANY),
    "grad of vmap, in a shared input": (
        lambda f: jax.grad(lambda x: jax.vmap(lambda by: f(x.at[0].mul(by)))(MANY[:, 0]).sum()),
        POINT,
    ),
    "nested vmap": (
        lambda f: jax.vmap(
            lambda x: jax.vmap(lambda at: jax.value_and_grad(f)(x.at[2].set(at)))(MANY[:3, 2])
        ),
        MANY[:2],
    ),
}


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_equals_plain_autodiff(mode):
    transform, point = MODES[mode]
    results = (jax.jit(transform(function))(point) for function in (ours, plainly))
    for one, other in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10)


def test_sharded_draws_stay_on_their_devices():
    split = NamedSharding(Mesh(jax.devices(), ("draw",)), PartitionSpec("draw"))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(jax.device_put(MANY[:6], split))
    expected = jax.jit(jax.vmap(jax.value_and_grad(plainly)))(MANY[:6])
    np.testing.assert_allclose(values, expected[0], rtol=1e-10)
    np.testing.assert_allclose(slopes, expected[1], rtol=1e-10)
    assert not slopes.sharding.is_fully_replicated
