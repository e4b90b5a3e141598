import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxhiv import InputError
from jaxhiv.durations import Exponential, PiecewiseHazard, Weibull
from jaxhiv.models import InfectivityByStage, InfectivityByTime, Intervention
from tests.models.transmission.small import MIXING, small

pytestmark = pytest.mark.slow

EVERY_OPTION = {
    "mixing": MIXING,
    "infectivity_profile": InfectivityByStage(np.array([2.5, 0.4, 1.3])),
    "aids_infectivity": 0.5,
    "interventions": {
        "needles": Intervention(1983.0, 1986.0, contacts=0.6, infectivity=0.7, groups=["b"])
    },
}


@jax.jit
def solve_as_ode(model):
    """S, I, A and cumulative infections, cases and AIDS deaths at each year's end."""
    rates, profile = model.incubation.rates[:, None], model.infectivity_profile
    relative = jnp.ones(3) if profile is None else profile.relative

    def slopes(time, state, year):
        susceptible, stages, aids = state[0], state[1:4], state[4]
        contacts, infectious = model.yearly_contact_rates()[year], relative @ stages
        infectious += model.aids_infectivity * aids
        for change in model.interventions.values():
            active = (change.start <= 1980 + year) & (1980 + year < change.end)
            active &= np.isin(model.groups, change.groups)
            contacts *= jnp.where(active, change.contacts, 1)
            infectious *= jnp.where(active, change.infectivity, 1)
        alive = state[:5].sum(axis=0)
        mixing = alive / alive.sum() if model.mixing is None else model.mixing
        infections = contacts * ((mixing * model.infectivity) @ (infectious / alive)) * susceptible
        leaving = rates * stages
        cases, deaths = model.aids_share * leaving[-1], model.aids_survival.rate * aids
        return jnp.vstack(
            [
                model.recruitment * model.at_risk - model.mortality * susceptible - infections,
                jnp.vstack([infections, leaving[:-1]]) - leaving - model.mortality * stages,
                cases - deaths,
                infections,
                cases,
                deaths,
            ]
        )

    def one_year(state, year):
        steps = diffrax.PIDController(rtol=1e-11, atol=1e-11)
        term, solver = diffrax.ODETerm(slopes), diffrax.Tsit5()
        solution = diffrax.diffeqsolve(
            term, solver, 0, 1, 0.01, state, year, stepsize_controller=steps
        )
        return solution.ys[0], solution.ys[0]

    first = jnp.zeros((8, 3)).at[0].set(model.at_risk).at[1].set(model.initial_infected)
    path = jax.lax.scan(one_year, first, jnp.arange(len(model.years)))[1].transpose(1, 0, 2)
    return jnp.stack([path[0], path[1:4].sum(axis=0), *path[4:]])


@pytest.mark.parametrize("options", [{}, EVERY_OPTION], ids=["as in the paper", "every option"])
def test_the_error_falls_fourfold_when_the_step_is_halved(options):
    exact, errors = np.asarray(solve_as_ode(small(**options))), []
    for steps in (24, 48):
        path = jax.device_get(small(steps_per_year=steps, **options).simulate())
        flows = np.cumsum([path.infections, path.aids_cases, path.aids_deaths], axis=1)
        ours = np.array([path.susceptible, path.infected, path.aids, *flows])
        errors.append(np.abs(ours - exact).max(axis=(1, 2)) / exact.max(axis=(1, 2)))
    assert errors[0].max() < 0.01
    np.testing.assert_allclose(errors[0] / errors[1], 4, rtol=0.15)


def test_without_transmission_the_seeds_progress_as_the_incubation_says():
    model = small(
        contact_rates=np.zeros((1, 3)),
        incubation=Weibull(2.3, 6.0),
        non_aids_death=Exponential(0.2),
        steps_per_year=12,
    )
    path, law = model.simulate(), stats.weibull_min(2.3, scale=6.0)

    def progressed(density):
        return integrate.quad(lambda time: density(time) * np.exp(-0.03 * time), 0, 8)[0]

    assert path.aids_cases[:, 1].sum() == pytest.approx(5 * 0.6 * progressed(law.pdf), rel=1e-5)
    without_aids = 5 * 0.4 * progressed(stats.expon(scale=5).pdf)
    assert path.non_aids_deaths[:, 1].sum() == pytest.approx(without_aids, rel=1e-5)
    waiting = 5 * np.exp(-0.24) * (0.6 * law.sf(8) + 0.4 * np.exp(-1.6))
    assert path.infected[-1, 1] == pytest.approx(waiting, rel=1e-12)


@pytest.mark.parametrize("incubation", ["windows", "general"])
@given(seed=st.integers(0, 2**32 - 1))
def test_people_are_conserved_and_never_negative(incubation, seed):
    random = np.random.default_rng(seed)

    def wild(low, high, *shape):
        return 10 ** random.uniform(low, high, shape)

    model = small(
        at_risk=wild(0, 8, 3),
        initial_infected=wild(-2, 4, 3) * (random.random(3) < 0.8),
        contact_rates=wild(-1, 7, 3, 3),
        mortality=wild(-3, 1),
        aids_share=random.random(3),
        incubation=PiecewiseHazard(wild(-3, 2, 3), (1, 3))
        if incubation == "windows"
        else Weibull(wild(-0.5, 1), wild(-1, 1.5)),
        aids_survival=Exponential(wild(-1, 2)),
    )
    path = jax.device_get(model.simulate())
    assert all((column >= 0).all() for column in path)
    dead = np.cumsum(path.aids_deaths + path.non_aids_deaths + path.other_deaths, axis=0)
    at_risk, years = np.asarray(model.at_risk), np.arange(1, 9)[:, None]
    entered = np.asarray(model.initial_infected) + at_risk * (1 + model.recruitment * years)
    np.testing.assert_allclose(path.susceptible + path.infected + path.aids + dead, entered, 1e-12)


def test_infectivity_that_is_constant_in_time_only_scales_the_contacts():
    # The two treat the seeds differently, so they agree as the step shrinks.
    varying = small(
        infectivity_profile=InfectivityByTime([2.0, 2.0], [0.3]),
        aids_infectivity=2.0,
        steps_per_year=48,
    )
    doubled = small(contact_rates=2 * small().contact_rates, steps_per_year=48)
    totals = [model.simulate().infections.sum(axis=0) for model in (varying, doubled)]
    np.testing.assert_allclose(*totals, rtol=1e-3)


def test_infections_averted_are_counted_against_the_baseline():
    model = small(interventions={"stop": Intervention(1984.0, contacts=0.0)})
    found, baseline = model.derived(), small().simulate().infections
    assert found["infections_averted"] == pytest.approx(float(baseline[4:].sum()), rel=1e-12)
    np.testing.assert_allclose(found["totals.infections_averted"][:4], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"infectivity": np.zeros((3, 2))}, "infectivity has shape"),
        ({"contact_rates": -np.ones((1, 3))}, "contact_rates must be 0 or more"),
        ({"mixing": np.ones((3, 3))}, "sum to 1"),
        ({"incubation": (Exponential(1.0),) * 2}, "one for each group"),
        ({"infectivity_profile": InfectivityByStage(np.ones(2))}, "has 3 stages"),
        ({"interventions": {"x": Intervention(1982.0, groups=["d"])}}, "no group 'd'"),
    ],
)
def test_parts_that_do_not_fit_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        small(**change)
