"""What must hold for every model: it lowers for CUDA, and it can be swept."""

import importlib
import pkgutil

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhiv
from jaxhiv import models
from jaxhiv.durations import Gamma, Gumbel, LogNormal, Weibull
from jaxhiv.io.durations import read_duration
from jaxhiv.io.epp.observations import frame_of, surveillance_of
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models import CountData, Model, cd4
from jaxhiv.models.ages import AgeModel, age_sample
from jaxhiv.models.backcalc import BackCalculation, CaseSeries
from jaxhiv.models.backcalc.regressions import BinomialUptake, LocationRegression, Offers
from jaxhiv.models.compartments import Compartments
from jaxhiv.models.delays import ReportingDelays
from jaxhiv.models.incubation import Incubation, observations
from jaxhiv.models.joint import JointModel, SameDuration
from jaxhiv.models.partners import PartnerModel, couples
from jaxhiv.models.stages import StageModel, Steps, arrange
from jaxhiv.models.transmission import Transmission

pytestmark = pytest.mark.slow


def transmission():
    model = Transmission(
        groups=("a", "b"),
        first_year=2000,
        last_year=2003,
        steps_per_year=2,
        at_risk=[1e3, 2e3],
        contact_rates=[[50.0, 30.0]],
        infectivity=np.full((2, 2), 0.01),
        incubation=read_duration("bacchetti-moss"),
        aids_survival=Weibull(1.2, 1.0),
    )
    return model, CountData(np.ones((4, 2)))


def incubation():
    return Incubation(Gamma(2.0, 0.3)), observations([1, 2, 3], [1, 5, np.inf], truncated_above=9)


def stages():
    zeros = np.zeros(2, int)
    seen, possible = np.array([1, 2]), np.eye(3, dtype=bool)
    steps = Steps(np.arange(2), zeros, seen, seen == 2, np.ones(2), np.zeros((2, 0)), possible)
    return StageModel([0.3, 0.2], ("1", "2", "3"), ((0, 1), (1, 2)), targets=(2,)), arrange(steps)


def partners():
    times = np.array([[30.0, 50], [10, 5], [-np.inf, 2], [0, np.inf]])
    data = couples(*times, incubation=Weibull(2.0, 120.0), stage_shares=np.array([0.1, 0.4, 0.5]))
    return PartnerModel([[0.001, 0.005, 0.01]]), data


def ages():
    sample = age_sample([25, 30, 41], [25, 30, 45])
    model = AgeModel(LogNormal(28.0, 0.2), LogNormal(37.0, 0.22))
    return model, {"infected": sample, "cases": sample}


def backcalc():
    data = CaseSeries.of(np.arange(1980, 1987), [1, 3, 8, 15, 30])
    return BackCalculation.of(data, Weibull(2.5, 11.0)), data


def treated_times():
    data = observations([1, 2], [3, np.inf], covariates=[[1.0], [0.0]])
    return LocationRegression(Gumbel(4.0, 2.0), [1.0]), data


def uptake():
    data = Offers(np.eye(2), np.zeros(2, int), np.array([20.0, 30]), np.array([2.0, 14]))
    return BinomialUptake([[0.1], [0.4]]), data


def delays():
    return ReportingDelays([1.0, 0.5]), CountData(np.array([[9.0, 4], [12, np.nan]]))


def cd4_stages():
    basis = cd4.incidence_basis(6, 1)
    schedule = cd4.DiagnosisSchedule.of([cd4.Interval(2000), cd4.Interval(2002, True)], 2000, 2005)
    model = cd4.CD4Model(basis, schedule, 2000, np.full(len(basis), 50.0), [0.2])
    return model, cd4.CD4Data(np.ones((6, len(cd4.SERIES))), np.ones(6), np.zeros(6))


def joint():
    (study, times), (aids, counts) = incubation(), backcalc()
    model = JointModel({"study": study, "aids": aids}, [SameDuration("study", "aids")])
    return model, {"study": times, "aids": counts}


# How to build each model, a parameter to vary, and a quantity that depends on it.
def compartments():
    builder = jaxhiv.ModelBuilder(2000, 2002, steps_per_year=2).parameter("contacts", 0.5)
    builder.compartment("well", initial=100).compartment("ill", initial=5).force("risk", "ill")
    builder.flow("well", "ill", rate="contacts * risk", name="infections")
    builder.duration("stay", Weibull(2.0, 3.0)).flow("ill", after="stay")
    return builder.build().observe(models.ObservedCounts("infections", [2001], [3]))


def age_structured():
    file = read_spectrum(jaxhiv.example("simulated-country") / "simulated.PJNZ")
    survey = frame_of([{"type": "survey", "year": 1980, "value": 0.01, "se": 0.005}])
    data = surveillance_of(survey, 1970)
    return models.AgeStructured.for_data(file.country().until(1982), data), data


CASES = {
    Transmission: (transmission, "contact_rates", "ever_infected"),
    Incubation: (incubation, "duration.rate", "mean"),
    StageModel: (stages, "rates", "mean_stay"),
    PartnerModel: (partners, "rates", "per_year"),
    AgeModel: (ages, "cases.median", "mean"),
    BackCalculation: (backcalc, "incubation.scale", "cases"),
    LocationRegression: (treated_times, "duration.scale", "standard_deviation"),
    BinomialUptake: (uptake, "chances", "treated"),
    ReportingDelays: (delays, "weights", "reported_by"),
    cd4.CD4Model: (cd4_stages, "diagnosis_levels", "undiagnosed"),
    Compartments: (compartments, "contacts", "total_infections"),
    models.AgeStructured: (age_structured, "infection_multiplier", "living"),
    JointModel: (joint, "study.duration.rate", "aids.cases"),
}


def descendants(parent):
    return {found for child in parent.__subclasses__() for found in (child, *descendants(child))}


def test_no_model_is_left_out():
    for found in pkgutil.iter_modules(models.__path__):
        importlib.import_module(f"jaxhiv.models.{found.name}")
    own = [kind for kind in descendants(Model) if kind.__module__.startswith("jaxhiv.models")]
    assert {kind for kind in own if not kind.__abstractmethods__} == set(CASES)


@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)
def test_simulation_and_gradient_lower_for_cuda(kind, monkeypatch):
    """Exporting refuses host callbacks, and operations that only the CPU has."""
    model, data = CASES[kind][0]()
    # The loops are laid out for the device that is present.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def everything(parameters, batch, key):
        simulated = jax.vmap(lambda values: model.replace(values).derived(data))(batch)
        gradient = jax.grad(lambda values: model.replace(values).log_likelihood(data))(parameters)
        replicate = model.replace(parameters).simulate_data(key, data)
        return jax.tree.leaves((simulated, gradient, eqx.filter(replicate, eqx.is_array)))

    parameters = model.parameters()
    batch = {name: np.stack([value] * 3) for name, value in parameters.items()}
    export = jax.export.export(jax.jit(everything), platforms=["cuda"])
    text = export(parameters, batch, jax.random.key(0)).mlir_module()
    assert "stablehlo." in text
    assert "@lapack" not in text
    assert "xla_cpu" not in text


@pytest.mark.parametrize("kind", list(CASES)[1:], ids=lambda kind: kind.__name__)
def test_a_sweep_gives_what_the_changed_model_gives(kind):
    build, parameter, output = CASES[kind]
    model, data = build()
    vary = {"shift": {"parameter": parameter, "apply": "add", "values": [0, 0.05]}}
    rows = jaxhiv.sweep(model, data=data, vary=vary, outputs=[output], design="grid").draws
    before, after = rows.iloc[:, 2:-1].to_numpy()
    changed = model.replace({parameter: np.asarray(model.parameters()[parameter]) + 0.05})
    expected = eqx.filter_jit(lambda model: model.derived(data)[output])(changed)
    np.testing.assert_allclose(after, np.ravel(expected), rtol=1e-9)
    assert not np.allclose(before, after)
