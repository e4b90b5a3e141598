"""Staged progression, a partner study and the transmission model, linked."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxhiv import InputError
from jaxhiv.durations import Exponential, Staged
from jaxhiv.models import CountData, InfectivityByStage, PartnerModel, StageModel, Transmission
from jaxhiv.models.joint import JointModel, SameDuration, SameInfectivity
from jaxhiv.models.partners import couples
from jaxhiv.models.stages import Steps, arrange

pytestmark = pytest.mark.slow

TIMES = np.array([[30.0, 90], [10, 5], [-np.inf, 2], [0, np.inf]])
SHARES = (0.1, 0.4, 0.5)


@pytest.fixture(scope="module")
def linked():
    seen, zeros = np.array([1, 2]), np.zeros(2, int)
    rest = (seen == 2, np.ones(2), np.zeros((2, 0)), np.eye(3, dtype=bool))
    parts = {
        "cohort": StageModel([0.2, 0.4], ("2", "3", "4"), ((0, 1), (1, 2)), targets=(2,)),
        "couples": PartnerModel([[0.001, 0.004, 0.01]]),
        "epidemic": Transmission(
            groups=("a",),
            first_year=2000,
            last_year=2003,
            steps_per_year=2,
            at_risk=[1e3],
            contact_rates=[[80.0]],
            infectivity=[[0.01]],
            incubation=Exponential(1.0),
            aids_survival=Exponential(1.0),
        ),
    }
    data = {
        "cohort": arrange(Steps(np.arange(2), zeros, seen, *rest)),
        "couples": couples(*TIMES, incubation=Staged([0.1, 0.1]), stage_shares=np.array(SHARES)),
        "epidemic": CountData(np.ones((4, 1))),
    }
    links = [
        SameDuration("cohort", "couples", factor=12.0, stage_shares=SHARES, staged=True),
        SameDuration("cohort", "epidemic"),
        SameInfectivity("couples", "epidemic"),
    ]
    return JointModel(parts, links), data


def test_the_links_and_their_gradient(linked):
    model, data = linked
    values = {name: model.parameters()[name] for name in ("cohort.rates", "couples.rates")}
    both = jax.jit(jax.value_and_grad(lambda values: model.replace(values).log_likelihood(data)))
    total, slopes = both(values)

    # Stays of 5 and 2.5 years: shares of 0.6 and 0.3, and a mean rate of 0.002 before AIDS.
    epidemic = dataclasses.replace(
        model.parts["epidemic"],
        incubation=Staged([0.2, 0.4]),
        infectivity_profile=InfectivityByStage([0.5, 2.0]),
        aids_infectivity=5.0,
    )
    months = Staged(np.array([0.2, 0.4]) / 12)
    exposed = couples(*TIMES, incubation=months, stage_shares=np.array([0.1, 0.6, 0.3]))
    apart = JointModel(model.parts | {"epidemic": epidemic})
    expected = eqx.filter_jit(JointModel.log_likelihood)(apart, data | {"couples": exposed})
    assert float(total) == pytest.approx(float(expected), rel=1e-10)

    for name, value in values.items():
        step = 1e-6 * np.asarray(value) * np.arange(1, value.size + 1)
        ahead, behind = (float(both(values | {name: value + sign * step})[0]) for sign in (1, -1))
        assert np.sum(np.asarray(slopes[name]) * step) == pytest.approx((ahead - behind) / 2, 1e-5)


def test_what_a_link_replaces_is_no_parameter(linked):
    model = linked[0]
    assert model.free_parameters() == ("cohort.rates", "couples.rates", "epidemic.contact_rates")
    with pytest.raises(InputError, match="no parameter"):
        model.replace({"epidemic.incubation.rate": 2.0})


def test_infectivity_by_stage_needs_stages(linked):
    with pytest.raises(InputError, match="two or three stages in 'epidemic'"):
        dataclasses.replace(linked[0], links=linked[0].links[2:]).linked()
