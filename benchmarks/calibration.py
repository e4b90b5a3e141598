"""Calibrating the US model, against SciPy with finite differences; and the cost of a gradient."""

import contextlib
import dataclasses
import time
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.optimize import least_squares

import jaxhiv
from benchmarks import harness, transmission_numpy
from benchmarks.harness import Section, Timing
from jaxhiv.analyses.transmission.fitting import _STEPS_WHILE_STIFF, Choices, fit_contact_rates
from jaxhiv.durations import Weibull
from jaxhiv.io.transmission.cases import read_cases
from jaxhiv.io.transmission.file import read_model_file
from jaxhiv.models import CountData

# In units of log posterior: how near to jaxhiv's optimum SciPy must come.
_SAME_MISFIT = 0.1


def sections() -> list[Section]:
    path = jaxhiv.example("us-aids") / "scenario-1.toml"
    model, counts = jaxhiv.load_model(path), read_cases(read_model_file(path)).adjusted
    return [_calibration(model, counts), _gradients(model)]


def _calibration(model: Any, counts: np.ndarray) -> Section:
    data = CountData(jax.device_put(counts))
    ours = harness.timed(
        lambda: fit_contact_rates(model, data, Choices("poisson", 2.0, None, 0.02, sampled=False)),
        repeats=3,
    )
    fitted = ours.value.model
    cases = transmission_numpy.case_function(model, len(counts))
    rates = np.array(fitted.contact_rates)
    harness.require_agreement("The models", fitted.predict(data), cases(rates), rtol=1e-9)
    first, seen = np.log(np.array(fitted.prior.first_rates)), ~np.isnan(counts)

    def residuals(position: np.ndarray, change_sd: float) -> np.ndarray:
        logs = position.reshape(counts.shape)
        expected, observed = cases(np.exp(logs))[seen], counts[seen]
        deviance = 2 * (observed * np.log(observed / expected) - observed + expected)
        misfit = np.sign(expected - observed) * np.sqrt(np.abs(deviance))
        return np.r_[misfit, logs[0] - first, np.diff(logs, axis=0).ravel() / change_sd]

    def cost(position: np.ndarray) -> float:
        return float(np.sum(residuals(position, 2.0) ** 2) / 2)

    target, reached = cost(np.log(rates)) + _SAME_MISFIT, []

    def until_as_good(position: np.ndarray) -> np.ndarray:
        found = residuals(position, 2.0)
        if np.sum(found**2) / 2 <= target:
            reached.append(position)
            raise StopIteration
        return found

    start, position = time.perf_counter(), np.tile(first, len(counts))
    with np.errstate(all="ignore"), contextlib.suppress(StopIteration):
        for change_sd in (0.1, 0.5):
            position = least_squares(
                residuals, position, args=(change_sd,), max_nfev=_STEPS_WHILE_STIFF
            ).x
        reached.append(least_squares(until_as_good, position).x)
    theirs = Timing([time.perf_counter() - start])
    harness.require_agreement(
        "The misfits", cost(reached[0]), target, rtol=0, atol=2 * _SAME_MISFIT
    )
    return Section(
        "Calibration",
        "Scenario 1: 120 contact rates, Poisson counts. SciPy's `least_squares` differentiates a "
        "NumPy version of the model by finite differences, from the same start and through the "
        f"same stages of smoothing. It runs once, and is stopped within {_SAME_MISFIT} of "
        "jaxhiv's log posterior.",
        [harness.comparison("Fit the contact rates", ours, "SciPy and NumPy", theirs)],
    )


def _gradients(model: Any) -> Section:
    def total(model: Any) -> jax.Array:
        return model.simulate().aids_cases.sum()

    rows = []
    for name, incubation in [("Yearly hazards", model.incubation), ("Weibull", Weibull(2.5, 11.0))]:
        changed = dataclasses.replace(model, incubation=incubation)
        functions = (type(model).simulate, total, eqx.filter_grad(total))
        works = [_hundred_calls(function, changed) for function in functions]
        simulation, cases_only, gradient = harness.timed_in_turn(works, repeats=7)
        rows.append(
            {
                "Incubation": name,
                "One simulation": harness.seconds(simulation.median / 100),
                "One gradient": harness.seconds(gradient.median / 100),
                "Simulations per gradient": f"{gradient.median / simulation.median:.1f}",
                "Against the total alone": f"{gradient.median / cases_only.median:.1f}",
                "Compiling the gradient": harness.seconds(gradient.compilation),
            }
        )
    return Section(
        "The cost of a gradient",
        "The US model over 20 years, one parameter set at a time. The gradient is that of total "
        "AIDS cases in every parameter, and a simulation is `model.simulate()`. Working out that "
        "total alone is quicker than a simulation, as the compiler drops the other outputs.",
        rows,
    )


def _hundred_calls(function: Any, model: Any) -> Any:
    # Flat arguments keep the time of walking the model's tree out of both sides.
    leaves, structure = jax.tree.flatten(model)
    compiled = jax.jit(lambda *flat: jax.tree.leaves(function(jax.tree.unflatten(structure, flat))))
    return lambda: [jax.block_until_ready(compiled(*leaves)) for _ in range(100)]


if __name__ == "__main__":
    harness.record(sections)
