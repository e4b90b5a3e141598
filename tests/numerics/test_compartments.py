import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxhiv.numerics.compartments import NODES, contents, period_totals

TIMES = NODES[:, None] + np.arange(6)


def test_a_constant_inflow_follows_the_closed_form_at_any_rate():
    for rate in (1e-6, 0.3, 12.0, 1e4):
        held = jax.jit(contents)(np.ones_like(TIMES), np.full_like(TIMES, rate))
        errors = np.abs(held[-1] * rate / -np.expm1(-rate * TIMES[-1]) - 1)
        # A polynomial only roughly follows a fast stage in the period when its inflow jumps.
        assert errors[0] < (1e-2 if rate > 1 else 1e-8)
        assert errors[1:].max() < 1e-4


def test_people_are_conserved_and_the_gradient_is_right():
    inflow, rate = np.random.default_rng(0).uniform(0, 5, (2, *TIMES.shape))

    @jax.jit
    @jax.value_and_grad
    def left(scale):
        return period_totals(scale * rate * contents(inflow, scale * rate)).sum()

    remaining = jax.jit(contents)(inflow, rate)[-1, -1]
    assert_allclose(left(1.0)[0] + remaining, period_totals(inflow).sum(), rtol=1e-12)
    assert_allclose(left(1.0)[1], (left(1.0001)[0] - left(0.9999)[0]) / 2e-4, rtol=1e-5)
