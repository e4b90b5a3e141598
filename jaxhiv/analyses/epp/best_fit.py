"""The best fit from which importance sampling starts, found with the sampler's own program.

It takes Gauss-Newton steps as `fit` does. But the predictor's Jacobian comes from central
differences within one batch, and another batch tries a range of dampings side by side, in the
manner of Levenberg (1944) and Marquardt (1963).
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.analyses.epp.simulations import Simulator, with_plain_arrays, without_years
from jaxhiv.inference import fitting
from jaxhiv.inference.bayes.climbing import damped_steps
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Status
from jaxhiv.inference.objective import value_and_jacobian
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.placeholder import blank_fit
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.models.epp import AgeStructured
from jaxhiv.models.epp.surveillance import Surveillance, Values
from jaxhiv.programs import background, jit

# The caps on ART put kinks in the likelihood. A step this short seldom spans one.
_DIFFERENCE = 1e-6
# Multiples of each damped step, which together fill a batch.
_LENGTHS = np.array([0.25, 0.5, 1.0, 1.5, 2.0])
# The least gain in log posterior that is worth another step.
_NEGLIGIBLE_GAIN = 1e-5
# A fit has converged if it is known to be this near the maximum, and has otherwise stalled.
_TOLERANCE = 5e-3
_MOST_STEPS = 200


def best_fit(model: AgeStructured, data: Surveillance, options: Uncertainty) -> Fit:
    """Only importance sampling uses `search`, since the other methods compile derivatives anyway.

    The general optimiser also takes over if the search fails.
    """
    fitted = search(model, data) if options.method == "importance" else None
    return fitting.fit(model, data) if fitted is None else fitted


def search(model: AgeStructured, data: Surveillance) -> Fit | None:
    """The fit, with the status STALLED at a kink. None if it is not finite or does not end."""
    blank = blank_fit(without_years(model), with_plain_arrays(data))
    space, size = blank.space, blank.space.size
    simulator = Simulator(model, data, space)
    position = fitting.starting_position(blank.model, blank.data, space, from_data=False)
    # One batch holds the position itself, a step up each coordinate, and a step down each.
    offsets = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    expand = functools.partial(expansion, blank.model, blank.data, space)

    with background.during_fit(model, data):
        nearby = simulator.likelihoods(position + offsets)
    peak_curvature = np.zeros(size)
    # For each step: its log posterior, and the gain that the quadratic expansion predicts.
    history = []
    for _ in range(_MOST_STEPS):
        log_posterior = nearby.log_posterior[0]
        above, below = np.split(nearby.predictor[1:], 2)
        jacobian = (above - below) / (2 * _DIFFERENCE)
        gradient, curvature = jax.device_get(expand(position, nearby.predictor[0], jacobian))
        if not np.isfinite(log_posterior + gradient.sum() + curvature.sum()):
            return None
        # Damping by the largest curvature so far keeps a coordinate that has gone flat in check.
        peak_curvature = np.maximum(peak_curvature, np.abs(np.diag(curvature)))
        scales = np.where(peak_curvature > 0, peak_curvature, 1) ** -0.5
        moves, _ = damped_steps(gradient, curvature, scales, np.ones(size, bool))
        history.append((log_posterior, gradient @ moves[0] / 2))
        trials = position + (_LENGTHS[:, None, None] * moves).reshape(-1, size)
        trial_log_posteriors = simulator.likelihoods(trials).log_posterior
        gains = np.where(
            np.isfinite(trial_log_posteriors), trial_log_posteriors - log_posterior, -np.inf
        )
        if gains.max() < _NEGLIGIBLE_GAIN:
            break
        position = trials[gains.argmax()]
        nearby = simulator.likelihoods(position + offsets)
    else:
        return None
    # The gradient at a kink is not 0, but a smooth point beside it bounds what is left to gain.
    is_at_maximum = any(
        log_posterior - earlier + predicted_gain < _TOLERANCE for earlier, predicted_gain in history
    )
    fields = {
        "model": model.replace({name: rows[0] for name, rows in nearby.parameters.items()}),
        "position": position,
        "log_likelihood": nearby.log_likelihood[0],
        "log_posterior": log_posterior,
        "information": curvature,
        "status": np.int64(Status.CONVERGED if is_at_maximum else Status.STALLED),
        "steps": np.int64(len(history) - 1),
    }
    return dataclasses.replace(blank, **with_plain_arrays(fields))


@functools.partial(jit, brief=True)
def expansion(
    model: AgeStructured,
    data: Surveillance,
    space: FreeSpace,
    position: Any,
    predictor: Values,
    jacobian: Float[np.ndarray, "free observation"],
) -> tuple[Position, Float[Array, "free free"]]:
    """The log posterior's gradient, and minus its Hessian if the predictor were linear."""

    def linearised(at: Position) -> Array:
        moved = space.place(model, at)
        expected = predictor + (at - position) @ jacobian
        return moved.log_likelihood_at(expected, data) + moved.log_prior()

    gradient, hessian = value_and_jacobian(jax.grad(linearised), position)
    return gradient, -(hessian + hessian.T) / 2
