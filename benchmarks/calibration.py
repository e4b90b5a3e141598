"""Calibrating the US model, against SciPy with finite differences."""

import contextlib
import time
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxhiv
from benchmarks import harness, transmission_numpy
from benchmarks.harness import Section, Timing
from jaxhiv.analyses.transmission.fitting import _STEPS_WHILE_STIFF, Choices, fit_contact_rates
from jaxhiv.io.transmission.aids_counts import read_aids_counts
from jaxhiv.io.transmission.file import read_model_file
from jaxhiv.models import CountData

# In units of log posterior: how near to jaxhiv's optimum SciPy must come.
_SAME_MISFIT = 0.1


def sections() -> list[Section]:
    path = jaxhiv.example("us-aids") / "as-published-1.toml"
    model, counts = jaxhiv.load_model(path), read_aids_counts(read_model_file(path)).adjusted
    return [_calibration(model, counts)]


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
        own = residuals(position, 2.0)
        if np.sum(own**2) / 2 <= target:
            reached.append(position)
            raise StopIteration
        return own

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
        "Scenario 1 as published: 120 contact rates, Poisson counts. SciPy's `least_squares` "
        "differentiates a NumPy version of the model by finite differences, from the same start "
        "and through the same stages of smoothing. It runs once, and is stopped within "
        f"{_SAME_MISFIT} of jaxhiv's log posterior.",
        [harness.comparison("Fit the contact rates", ours, "SciPy and NumPy", theirs)],
    )


if __name__ == "__main__":
    harness.record(sections)
