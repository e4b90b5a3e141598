"""The best fit from which importance sampling starts, found with the sampler's own program.

It takes Gauss-Newton steps as `fit` does. But the predictor's Jacobian comes from central
differences within one batch, and another batch tries a range of dampings side by side.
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

# Short enough that a difference seldom spans a corner at a cap on ART.
_DIFFERENCE = 1e-6
# Multiples of each damped step, which together fill a batch.
_LENGTHS = np.array([0.25, 0.5, 1.0, 1.5, 2.0])
# In log posterior: the least gain that is worth another step, and how near to its maximum a fit
# must be known to be if it is not to be reported as stalled at a corner.
_NEGLIGIBLE_GAIN, _TOLERANCE = 1e-5, 5e-3
_MOST_STEPS = 200


def best_fit(model: AgeStructured, data: Surveillance, options: Uncertainty) -> Fit:
    """Other methods need derivatives anyway. `fit` also takes over if the search here fails."""
    found = search(model, data) if options.method == "importance" else None
    return fitting.fit(model, data) if found is None else found


def search(model: AgeStructured, data: Surveillance) -> Fit | None:
    """The fit, with the status STALLED at a corner. None if it is not finite or does not end."""
    blank = blank_fit(without_years(model), with_plain_arrays(data))
    space, size = blank.space, blank.space.size
    simulator = Simulator(model, data, space)
    position = fitting.starting_position(blank.model, blank.data, space, from_data=False)
    offsets = _DIFFERENCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    expand = functools.partial(expansion, blank.model, blank.data, space)

    with background.during_fit(model, data):
        nearby = simulator.likelihoods(position + offsets)
    peak_curvature, promises = np.zeros(size), []
    for _ in range(_MOST_STEPS):
        height = nearby.log_posterior[0]
        jacobian = np.subtract(*np.split(nearby.predictor[1:], 2)) / (2 * _DIFFERENCE)
        gradient, curvature = jax.device_get(expand(position, nearby.predictor[0], jacobian))
        if not np.isfinite(height + gradient.sum() + curvature.sum()):
            return None
        # Damping by the largest curvature so far keeps a coordinate that has gone flat in check.
        peak_curvature = np.maximum(peak_curvature, np.abs(np.diag(curvature)))
        scales = np.where(peak_curvature > 0, peak_curvature, 1) ** -0.5
        moves, _ = damped_steps(gradient, curvature, scales, np.ones(size, bool))
        promises.append((height, gradient @ moves[0] / 2))
        trials = position + (_LENGTHS[:, None, None] * moves).reshape(-1, size)
        heights = simulator.likelihoods(trials).log_posterior
        gains = np.where(np.isfinite(heights), heights - height, -np.inf)
        if gains.max() < _NEGLIGIBLE_GAIN:
            break
        position = trials[gains.argmax()]
        nearby = simulator.likelihoods(position + offsets)
    else:
        return None
    # The gradient at a corner is not 0, but a smooth point beside it bounds what is left to gain.
    is_at_top = any(height - earlier + promised < _TOLERANCE for earlier, promised in promises)
    found = {
        "model": model.replace({name: rows[0] for name, rows in nearby.parameters.items()}),
        "position": position,
        "log_likelihood": nearby.log_likelihood[0],
        "log_posterior": height,
        "information": curvature,
        "status": np.int64(Status.CONVERGED if is_at_top else Status.STALLED),
        "steps": np.int64(len(promises) - 1),
    }
    return dataclasses.replace(blank, **with_plain_arrays(found))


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
