"""A second look at fits that end where the likelihood is flat.

Censored rows bound the likelihood, so it can level off faster than the optimiser can follow, and
an asymptote then passes for a peak. A curved ridge, in turn, can pass for a stall.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Status
from jaxhiv.models.incubation import Incubation
from jaxhiv.parameters import POSITIVE

# Information on a logarithm, or a log-likelihood of intervals, that is 0 for every purpose.
_NOTHING = 1e-5
# A standard error on the log scale that leaves a parameter wholly open.
_OPEN = 30.0


def judged(fitted: Fit[Incubation]) -> Fit[Incubation]:
    """The fit, marked as having no finite maximum or as lying on a ridge if it is so."""
    if int(fitted.status) not in (Status.CONVERGED, Status.STALLED):
        return fitted
    space, information = fitted.space, np.asarray(fitted.information)
    # Logarithms and standardised coefficients are free of the unit of time.
    unitless = np.zeros(space.size, bool)
    for (name, where), rule in zip(space.slices().items(), space.constraints, strict=True):
        unitless[where] = rule is POSITIVE or name == "coefficients"
    diagonal = np.abs(np.diag(information))
    certain = not fitted.data.has_exact and float(fitted.log_likelihood) > -_NOTHING
    lost = unitless & (certain | (diagonal < _NOTHING))
    if lost.any():
        return _changed(fitted, Status.NO_FINITE_MAXIMUM, heading=1.0 * lost)
    if not diagonal.all():
        return fitted
    size = np.sqrt(diagonal)
    eigenvalues, axes = np.linalg.eigh(information / size / size[:, None])
    reach = np.abs(axes / size[:, None])[unitless].max(axis=0)
    flat = reach > _OPEN * np.sqrt(np.abs(eigenvalues))
    if not flat.any() or (eigenvalues[~flat] < 0).any():
        return fitted
    levelled = (axes * np.where(flat, 0, eigenvalues)) @ axes.T * size * size[:, None]
    return _changed(fitted, Status.CONVERGED, information=levelled)


def _changed(fitted: Fit[Incubation], status: Status, **arrays: Any) -> Fit[Incubation]:
    return dataclasses.replace(fitted, status=jnp.asarray(int(status)), **arrays)
