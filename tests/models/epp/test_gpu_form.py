"""The loops that a GPU gets, run on the CPU against those that are checked against eppasm."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxhiv
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models.epp import AgeStructured, loops
from jaxhiv.models.epp.curves import RHybrid

pytestmark = pytest.mark.slow


def test_packed_loops_give_the_same_projection_and_gradient(monkeypatch):
    country = read_spectrum(jaxhiv.example("simulated-country") / "simulated.PJNZ").country()
    model = dataclasses.replace(
        AgeStructured.from_incidence(country), curve=RHybrid.typical(1975.0, 2030, 2030)
    )
    multipliers, step = np.array([0.9, 1.0, 1.1]), 1e-7

    def project(multiplier):
        names = ("infection_multiplier", "mortality_on_art_multiplier")
        return model.replace(dict.fromkeys(names, multiplier)).project()

    def with_slope(multiplier):
        def person_years(at):
            projection = project(at)
            return projection.positive.sum(), projection

        return jax.grad(person_years, has_aux=True)(multiplier)

    nearby = np.concatenate([multipliers, multipliers - step, multipliers + step])
    expected = jax.jit(jax.vmap(project))(nearby)
    below, above = np.split(np.sum(expected.positive, axis=(1, 2, 3))[3:], 2)

    packings = []
    unpack = loops._Packed.unpacked
    monkeypatch.setattr(loops._Packed, "unpacked", lambda self: packings.append(1) or unpack(self))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    slopes, projections = jax.jit(jax.vmap(with_slope))(multipliers)
    assert packings
    for name, values in projections._asdict().items():
        reference = getattr(expected, name)[:3]
        np.testing.assert_allclose(values, reference, rtol=1e-9, atol=1e-12, err_msg=name)
    np.testing.assert_allclose(slopes, (above - below) / (2 * step), rtol=1e-5)
