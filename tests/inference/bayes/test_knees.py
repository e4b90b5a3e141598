"""The coordinates of a back-calculation's curve: the same posterior, in fewer steps."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhiv
from jaxhiv.durations import Weibull
from jaxhiv.inference.bayes.diagnostics import chain_diagnostics
from jaxhiv.inference.bayes.lockstep import LockStep
from jaxhiv.inference.bayes.target import Target, prepare
from jaxhiv.models import BackCalculation, CaseSeries
from jaxhiv.models.backcalc.knees import Knees

YEARS = np.arange(12)
RATES = 90_000 * np.exp(-((YEARS - 4) ** 2) / 4) + 3000


@pytest.fixture(scope="module")
def rough():
    design = CaseSeries.of(np.arange(1980, 1993), np.ones(12))
    model = BackCalculation.of(design, Weibull(2.5, 10.0), order=1, smoothing=1.0).tabulated(design)
    counts = np.random.default_rng(0).poisson(np.asarray(model.incubation.onset) @ RATES)
    return jaxhiv.fit(model, dataclasses.replace(design, counts=1.0 * counts))


def slopes(function, point):
    nudges = 1e-5 * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in nudges]).T / 2e-5


def test_the_density_is_the_posterior_times_the_jacobian(rough):
    target, start, root = prepare(rough, {}, {})[:3]
    position, density = jax.jit(Target.position), jax.jit(Target.log_density)
    np.testing.assert_allclose(position(target, start), rough.position, atol=1e-9)
    gaps = []
    for point in start + np.random.default_rng(1).normal(size=(4, 12)) @ root.T:
        logs = np.asarray(rough.model.basis) @ np.asarray(position(target, point))
        expected = np.asarray(rough.model.incubation.onset) @ np.exp(logs)
        own = stats.poisson(expected).logpmf(rough.data.counts).sum()
        own += stats.norm.logpdf(np.diff(logs)).sum()
        own += np.linalg.slogdet(slopes(lambda at: np.asarray(position(target, at)), point))[1]
        gaps.append(float(density(target, point)) - own)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-4)


def test_a_rough_curve_takes_few_gradients(rough):
    made = LockStep.warmed_up(prepare(rough, {}, {}), 0).sample(250)
    assert made.steps.sum() / chain_diagnostics(made.points).ess_bulk.min() < 150


def test_the_map_is_inverted_far_either_side_of_the_knee(rough):
    logs = np.linspace(-900, 9, 12)
    model = rough.model.replace({"components": logs @ np.asarray(rough.model.basis)})
    knees = Knees(np.ones(12))
    recovered = jax.jit(lambda: knees.recover(model, None, knees.of(model, None)))()
    np.testing.assert_allclose(np.asarray(model.basis) @ recovered.free, logs, atol=1e-9)


def test_a_curve_with_a_held_element_keeps_its_coordinates(rough):
    assert prepare(rough, {}, {}).target.coordinates is not None
    assert prepare(dataclasses.replace(rough, held=YEARS == 0), {}, {}).target.coordinates is None
