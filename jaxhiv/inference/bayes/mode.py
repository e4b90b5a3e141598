"""A fit that is to be sampled, found with the sampler's own compiled program.

`fit` compiles second derivatives and a whole optimiser, which for a simulation takes longer than
drawing the posterior. This search reaches the same optimum with the density and gradient alone.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxhiv.inference.bayes.climbing import Peak, climb
from jaxhiv.inference.bayes.density import evaluate
from jaxhiv.inference.bayes.noncentring import NonCentred
from jaxhiv.inference.bayes.outputs import precompile_outputs
from jaxhiv.inference.bayes.target import Setting, prepare
from jaxhiv.inference.fitting import Fit, starting_position
from jaxhiv.inference.placeholder import blank_fit
from jaxhiv.inference.space import AnyModel, FreeSpace
from jaxhiv.models.base import Model
from jaxhiv.programs import background, is_keeping, jit

_Bounds = tuple[Float[np.ndarray, " free"], Float[np.ndarray, " free"]]

# A provisional standard error, small enough to leave the start where it is.
_PROVISIONAL_ERROR = 1e-3


def find_mode(
    model: AnyModel,
    data: Any,
    priors: Mapping[str, Any],
    names: Mapping[str, str],
    *,
    easier: Sequence[AnyModel] | None = None,
    held: Iterable[str] = (),
) -> Fit[AnyModel] | None:
    """What `fit(model, data)` gives, but with the Hessian as its information.

    None unless the search ends at a clear maximum. `fit` then tries harder, and says what is wrong.

    Args:
        priors, names: As the sampler will be given them. They shape the program, and do not move
            the optimum.
        easier: Models that the search passes through first; by default the model's own.
        held: Free parameters that stay at each model's values during the search.
    """
    blank = blank_fit(model, data)
    space = blank.space
    start = starting_position(model, data, space, from_data=True)
    if not np.isfinite(start).all():
        return None
    setting = _search_setting(blank, start, priors, names)
    stages = [*(model.preliminary_models() if easier is None else easier), model]
    is_held = space.mask(held)
    bounds = [_bounds(stage, data, space, is_held) for stage in stages]

    def compile_the_rest() -> None:
        precompile_outputs(setting, brief=True)
        background.work_after_fit(model, data)()

    with background.precompiling(compile_the_rest, after_tracing=is_keeping()):
        peak = _climb_in_stages(setting, stages, bounds)
    return _fit_at(blank, peak, is_held) if peak.is_found else None


def _bounds(
    model: Model, data: Any, space: FreeSpace, is_held: Bool[np.ndarray, " free"]
) -> _Bounds:
    """A held coordinate has the model's value as both of its bounds."""
    lower, upper = space.bounds()
    if not is_held.any():
        return lower, upper
    values = starting_position(model, data, space, from_data=False)
    return np.where(is_held, values, lower), np.where(is_held, values, upper)


def _climb_in_stages(setting: Setting, stages: Sequence[Model], bounds: Sequence[_Bounds]) -> Peak:
    """Climb each model from the last one's maximum. Only the final one is climbed precisely."""
    target, point, steps = setting.target, setting.start, 0
    for number, (stage, (lower, upper)) in enumerate(zip(stages, bounds, strict=True), 1):
        staged = dataclasses.replace(target, model=jax.device_put(stage))
        objective = functools.partial(evaluate, staged, as_fit=True)
        peak = climb(objective, point, lower, upper, roughly=number < len(stages))
        point, steps = peak.state.point, steps + peak.steps
    return peak._replace(steps=steps)


def _search_setting(
    blank: Fit, start: Float[np.ndarray, " free"], priors: Mapping[str, Any], names: Mapping
) -> Setting:
    """A target of the form that the sampler will use, and `start` in its coordinates.

    Its walls are moved to infinity, since an optimum may lie on a bound or outside a given prior.
    """
    provisional_information = np.eye(len(start)) / _PROVISIONAL_ERROR**2
    position, information = jax.device_put((start, provisional_information))
    setting = prepare(
        dataclasses.replace(blank, position=position, information=information), priors, names
    )
    target, point = setting.target, start.copy()
    walls, coordinates = target.walls, target.coordinates
    if walls is not None:
        infinity: Any = np.full(len(start), np.inf)
        walls = jax.device_put(dataclasses.replace(walls, lower=-infinity, upper=infinity))
    if coordinates is not None:
        where = blank.space.slices()[coordinates.parameter]
        point[where] = setting.start[where]
    if isinstance(coordinates, NonCentred):
        coordinates = coordinates.centred()
    target = dataclasses.replace(target, walls=walls, coordinates=coordinates)
    return setting._replace(target=target, start=point)


def _fit_at(blank: Fit[AnyModel], peak: Peak, is_held: Bool[np.ndarray, " free"]) -> Fit[AnyModel]:
    """The fit at a maximum.

    The gradient is 0 there, so the curvature H in the sampler's coordinates gives the information
    J^-1 H J^-T, where J holds the derivatives of the fit's coordinates.
    """
    block = np.ix_(~is_held, ~is_held)
    inverse_jacobian = np.linalg.inv(peak.slopes[block])
    information = np.zeros_like(peak.curvature)
    information[block] = inverse_jacobian @ peak.curvature[block] @ inverse_jacobian.T
    fields = {
        "position": peak.state.position,
        "log_likelihood": peak.state.log_likelihood,
        "log_posterior": peak.state.log_density,
        "information": information,
        "held": is_held,
        "on_bound": peak.pinned & ~is_held,
        "steps": np.int64(peak.steps),
    }
    fitted = dataclasses.replace(blank, **jax.device_put(fields))
    return dataclasses.replace(fitted, model=model_at_position(fitted))


@functools.partial(jit, brief=True)
def model_at_position(fitted: Fit[AnyModel]) -> AnyModel:
    """The fit's model, with its free parameters at the fit's position."""
    return fitted.space.place(fitted.model, fitted.position)
