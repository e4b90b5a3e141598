"""The loops as they are laid out for a GPU, run here on the CPU."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhiv.durations import PiecewiseHazard, Weibull
from jaxhiv.models.transmission import Transmission
from jaxhiv.models.transmission.planning import plan
from jaxhiv.numerics.compiler import chunks
from jaxhiv.numerics.compiler.footprint import bytes_held
from jaxhiv.numerics.wide_convolution import WideConvolution

MODEL = Transmission(
    groups=("a", "b"),
    first_year=2000,
    last_year=2004,
    steps_per_year=3,
    at_risk=[1e3, 2e3],
    contact_rates=[[90.0, 60.0]],
    infectivity=np.full((2, 2), 0.01),
    incubation=Weibull(2.0, 3.0),
    aids_survival=Weibull(1.2, 1.0),
)
INCUBATIONS = {
    "weibull": lambda scale: Weibull(2.0, 3 * scale),
    "yearly": lambda scale: PiecewiseHazard(scale * np.array([0.1, 0.3, 0.5]), breaks=(1, 2)),
}


@pytest.mark.parametrize("incubation", INCUBATIONS.values(), ids=INCUBATIONS)
def test_values_and_gradients_are_those_of_the_direct_convolution(incubation, monkeypatch):
    def model(scale):
        changes = {"incubation": incubation(scale), "contact_rates": MODEL.contact_rates * scale}
        return dataclasses.replace(MODEL, **changes)

    def deaths(scale, plain=False):
        return model(scale).simulate(plain=plain).aids_deaths.sum()

    scales, shift = np.linspace(0.8, 1.2, 9), 1e-5
    direct = jax.jit(jax.vmap(lambda scale: deaths(scale, plain=True)))
    values, above, below = direct(scales), direct(scales + shift), direct(scales - shift)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(chunks, "gpu_bytes", lambda: 1)  # so that there are several chunks
    assert isinstance(plan(model(1.0), 5).filters["progression"], WideConvolution)
    wide, slopes = jax.jit(jax.vmap(jax.value_and_grad(deaths)))(scales)
    np.testing.assert_allclose(wide, values, rtol=1e-11)
    np.testing.assert_allclose(slopes, (above - below) / (2 * shift), rtol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(deaths)))(scales), slopes, rtol=1e-10)


def test_a_footprint_counts_what_loops_carry_and_what_they_stack_for_use():
    def course(first):
        return jax.lax.scan(lambda state, _: (jnp.sin(state), state), first, length=100)

    assert bytes_held(lambda first: course(first)[0], np.ones(5)) == 5 * 8
    assert bytes_held(course, np.ones(5)) == 101 * 5 * 8
