import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from benchmarks import cd4_simulation as simulation
from jaxhiv.models import CD4Data, CD4Model
from jaxhiv.models.cd4 import DiagnosisSchedule, Interval, LogNormalPrior, incidence_basis, padding
from jaxhiv.models.cd4.waiting import time_to_diagnosis
from jaxhiv.numerics.compartments import NODES

YEARS = simulation.YEARS
# A straight line is a spline, so the model can hold this epidemic exactly.
EPIDEMIC = simulation.Epidemic(lambda t: 20 * (t - YEARS[0]), (0, 0.08, 0.2, 0.28))
REGISTER = 1996


@pytest.fixture(scope="module")
def model():
    basis = incidence_basis(len(YEARS), 2, straight_end=False)
    wanted = EPIDEMIC.incidence(NODES[:, None] + YEARS).ravel()
    weights = np.linalg.lstsq(basis.reshape(len(basis), -1).T, wanted)[0].clip(0)
    ramps = [Interval(year, change=True) for year in (1996, 2005, 2015)]
    intervals = [Interval(1980), Interval(1984, jump=True, by_stage=True), *ramps]
    schedule = DiagnosisSchedule.of(intervals, 1980, 2023)
    levels = [0.08, 0.1, 0.13, 0.35, 0.16, 0.28, 0.36]
    waits = (REGISTER - YEARS).clip(0)
    return CD4Model(basis, schedule, 1980, weights, levels, years_to_register=waits)


def derive(model, deaths=0.0):
    data = CD4Data(np.ones((len(YEARS), 7)), np.full(len(YEARS), 0.5), np.full(len(YEARS), deaths))
    found = eqx.filter_jit(CD4Model.derived)(model, data)
    return {name: np.asarray(value) for name, value in found.items()}


def untreated(diagnosis=0.0):
    rates = simulation.PROGRESSION
    return np.diag(-rates - diagnosis) + np.diag(rates[:-1], 1)


def test_flows_and_stocks_agree_with_an_ode_solver(model):
    found, truth = derive(model), simulation.truth(EPIDEMIC)
    stages = truth.filter(like="stage").to_numpy()
    assert_allclose(found["infections"], truth["infections"], rtol=1e-7)
    assert_allclose(found["undiagnosed"], truth["undiagnosed"], rtol=1e-4)
    assert_allclose(found["diagnoses_by_stage"], stages, rtol=1e-4, atol=1e-3)
    assert_allclose(found["expected"][:, 5], truth["aids"], rtol=1e-4, atol=1e-3)
    survival = [expm(untreated() * max(REGISTER - year, 0)).sum(axis=1) for year in YEARS]
    shares = [0.5, 0.5, 0.5, 0.5, 1]
    assert_allclose(found["expected"][:, :5], stages * survival * shares, rtol=1e-4, atol=1e-3)


def test_time_to_diagnosis_agrees_with_the_matrix_exponential(model):
    found = derive(model)
    for place in (0, 10, 40):
        rates = np.append(0, EPIDEMIC.diagnosis_rates(np.float64(YEARS[place])))
        generator = np.zeros((6, 6))
        generator[0] = simulation.PRIMARY * np.append(-1, simulation.SHARES)
        generator[1:, 1:] = untreated(rates[1:])
        stays = np.linalg.inv(-generator)
        times = found["time_to_diagnosis_quartiles"][place]
        reached = [((np.eye(6) - expm(generator * time)) @ stays @ rates)[0] for time in times]
        assert_allclose(reached, [0.25, 0.5, 0.75], atol=1e-6)
        mean = (stays @ stays @ rates)[0] / (stays @ rates)[0]
        assert_allclose(found["time_to_diagnosis_if_diagnosed"][place], mean, rtol=1e-9)


def test_people_are_conserved_and_never_negative(model):
    rng = np.random.default_rng(0)
    for _ in range(20):
        drawn = model.replace(
            {
                "incidence_weights": rng.exponential(500, 6) * rng.integers(0, 2, 6),
                "diagnosis_levels": rng.exponential(1, 7) * rng.integers(0, 2, 7),
                "stage_shares": rng.dirichlet(np.ones(5)),
            }
        )
        found = derive(drawn)
        alive = np.cumsum(found["infections"] - found["undiagnosed_deaths"])
        assert_allclose(found["living"], alive, rtol=1e-4, atol=0.5)
        levels = derive(drawn, deaths=1e4)
        del levels["change_in_infections"]  # a difference, which has either sign
        assert all((value >= 0).all() for value in levels.values())


def test_a_shared_change_keeps_the_gaps_between_stages(model):
    rates = derive(model)["diagnosis_rates"]
    assert_allclose(rates, EPIDEMIC.diagnosis_rates(YEARS * 1.0)[:4].T, atol=1e-12)
    extra = derive(model.replace({"extra_stage_4_rate": 0.5}))["diagnosis_rates"] - rates
    assert_allclose(extra, np.outer(YEARS >= 1984, [0, 0, 0, 0.5]), atol=1e-12)


def test_a_prior_frees_the_rates_and_charges_for_leaving_them(model):
    held = dataclasses.replace(model, rates_prior=LogNormalPrior(model.progression_rates, 0.1))
    moved = held.replace({"progression_rates": simulation.PROGRESSION * np.exp(0.2)})
    assert "progression_rates" in set(held.free_parameters()) - set(model.free_parameters())
    assert_allclose(eqx.filter_jit(CD4Model.log_prior)(moved), -5 * 2**2 / 2)


def test_idle_years_change_nothing_and_give_other_years_the_same_shapes(model, monkeypatch):
    monkeypatch.setattr(padding, "is_keeping", lambda: True)
    data = CD4Data(np.ones((len(YEARS), 7)), np.full(len(YEARS), 0.5), np.zeros(len(YEARS)))
    longer, more = padding.padded(model, data)
    assert len(more.counts) == 48 and more.seen.sum() == data.seen.sum()
    padded = eqx.filter_jit(CD4Model.derived)(longer, more)
    for name, values in derive(model).items():
        assert_allclose(np.asarray(padded[name])[: len(YEARS)], values, rtol=1e-9, atol=1e-9)

    schedule = DiagnosisSchedule.of([Interval(1982), Interval(1985, jump=True)], 1982, 2023)
    other = dataclasses.replace(
        model,
        basis=model.basis[..., 2:],
        schedule=schedule,
        first_year=1982,
        years_to_register=model.years_to_register[2:],
    )
    shorter = padding.padded(other, jax.tree.map(lambda leaf: leaf[2:], data))
    assert jax.tree.structure(shorter) == jax.tree.structure((longer, more))
    assert shorter[0].basis.shape == longer.basis.shape


def test_slopes_of_the_quartiles_agree_with_finite_differences(model):
    rng = np.random.default_rng(0)
    point = (model.progression_rates, rng.uniform(0.1, 1, (5, 3)))
    direction = tuple(rng.normal(size=part.shape) for part in point)

    @jax.jit
    def along(step):
        rates = (part + step * way for part, way in zip(point, direction, strict=True))
        return time_to_diagnosis(model.primary_rate, model.stage_shares, *rates).quartiles

    secant = (along(1e-4) - along(-1e-4)) / 2e-4
    assert_allclose(jax.jvp(along, (0.0,), (1.0,))[1], secant, rtol=1e-3)
