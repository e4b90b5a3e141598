"""Fitting the transmission model's contact rates, and its incubation if asked, to AIDS counts."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhiv import progress
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.models.counts import CountData
from jaxhiv.models.transmission import Transmission
from jaxhiv.models.transmission.prior import CalibrationPrior
from jaxhiv.models.transmission.starts import steady_contact_rates
from jaxhiv.parameters import POSITIVE, RATE, as_floats

# Loosening the smoothing in steps avoids poor optima, in which one group's wild rate drives all.
_STIFFER_CHANGE_SDS = (0.1, 0.5)
_STEPS_WHILE_STIFF = 10
_LEVEL_SD = 1.0


class Misfit(NamedTuple):
    """Pearson's chi-square, and the counts left over by the parameters that the data inform."""

    chi_square: float
    degrees_of_freedom: float
    effective_parameters: float

    @property
    def dispersion(self) -> float:
        """How many times the objective's variance the counts scatter by; at least 1."""
        return max(self.chi_square / max(self.degrees_of_freedom, 1.0), 1.0)


def fit_contact_rates(
    model: Transmission, data: CountData, *, change_sd: float, incubation_sd: float | None = None
) -> Fit[Transmission]:
    """Fit a rate for every group and year up to the last count, whatever rates `model` has.

    Log rates follow a random walk with steps of `change_sd`. With `incubation_sd`, the incubation's
    positive parameters are fitted too, each log-normal about its present value.
    """
    model = dataclasses.replace(
        model, contact_rates=as_floats(np.ones(data.counts.shape)), prior=None
    )
    steady = _steady_contact_rates(model, data)
    prior = CalibrationPrior(
        change_sd=as_floats(change_sd),
        level_sd=as_floats(_LEVEL_SD),
        first_rates=steady,
        relative_sd=as_floats(incubation_sd or 1.0),
        centres=_incubation_parameters(model) if incubation_sd else {},
    )
    model = model.replace({"contact_rates": np.broadcast_to(np.asarray(steady), data.counts.shape)})
    fitted = None
    with progress.task("Calibrating"):
        for spread in [*(sd for sd in _STIFFER_CHANGE_SDS if sd < change_sd), change_sd]:
            stiffer = dataclasses.replace(prior, change_sd=as_floats(spread))
            model = dataclasses.replace(model, prior=stiffer)
            steps = 500 if spread == change_sd else _STEPS_WHILE_STIFF
            if fitted is None:
                fitted = fit(model, data, start_from_data=False, max_steps=steps)
            else:
                fitted = refit(fitted, model, data, steps)
        assert fitted is not None
        return jax.block_until_ready(fitted)


_steady_contact_rates = eqx.filter_jit(steady_contact_rates)


def _incubation_parameters(model: Transmission) -> dict[str, Array]:
    found = {
        name: declared.value
        for name, declared in model.declarations().items()
        if name.startswith("incubation.") and declared.constraint in (POSITIVE, RATE)
    }
    if not found:
        raise InputError("This incubation has no rate or scale to fit. Leave --fit-incubation out.")
    return found


def misfit(fitted: Fit[Transmission], expected: np.ndarray) -> Misfit:
    """How far the counts are from `expected`, the fit's prediction."""
    chi_square, prior_information = jax.device_get(_misfit_parts(fitted, as_floats(expected)))
    information = np.asarray(fitted.information)
    free = ~np.asarray(fitted.held | fitted.on_bound)
    if not np.isfinite(information).all():
        return Misfit(float(chi_square), np.nan, np.nan)
    inner = np.ix_(free, free)
    from_prior = np.linalg.lstsq(information[inner], prior_information[inner])[0]
    effective = free.sum() - np.trace(from_prior)
    seen = np.count_nonzero(~np.isnan(np.asarray(fitted.data.counts)))
    return Misfit(float(chi_square), float(seen - effective), float(effective))


@eqx.filter_jit
def _misfit_parts(fitted: Fit[Transmission], expected: Array) -> tuple[Array, Array]:
    model = fitted.model
    curvature = jax.hessian(lambda at: -fitted.space.place(model, at).log_prior())(fitted.position)
    return jnp.nansum(model.pearson_residuals(expected, fitted.data) ** 2), curvature
