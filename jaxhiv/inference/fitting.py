"""One `fit` for every model."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.inference.covariance import Covariance
from jaxhiv.inference.newton import Mask, Matrix, Minimum, Status, minimise
from jaxhiv.inference.objective import Objective, value_and_jacobian
from jaxhiv.inference.space import AnyModel, FreeSpace, Position
from jaxhiv.models.base import Model
from jaxhiv.models.counts import CountData, CountModel, overrides, suits_scoring
from jaxhiv.models.observed import Dynamics, ObservedSeries
from jaxhiv.parameters import POSITIVE, RATE, Scalar, as_floats
from jaxhiv.programs import background, jit
from jaxhiv.runtime import require_float64

# Finite, so that steps can be measured from it, yet its exponential is exactly 0.
_LOG_OF_ZERO = -1e3
# No quantity in any unit is 1e65 or its inverse.
_LOG_OF_HUGE = 150.0
# A standard error on the log scale beyond which an estimate says only "near 0" or "very large".
_VANISHED = 100.0
_PRELIMINARY_STEPS = 10
_NEWTON_STEPS = 500
_OPTAX_STEPS = 10_000
# After a search by gradients alone, the curvature is worked out for this many coordinates at most.
_MOST_WITH_CURVATURE = 2000

_REASONS = {
    Status.STEP_LIMIT: (
        "The optimiser was still climbing after {steps} steps. Allow more steps, or fit fewer "
        "parameters."
    ),
    Status.NOT_FINITE: (
        "The likelihood or its derivatives are not finite after {steps} steps. Check that the "
        "model can produce these data, or start from other values."
    ),
    Status.NO_FINITE_MAXIMUM: (
        "The likelihood has no finite maximum: it keeps rising as {runaway} runs off to the end "
        "of its range. These data cannot support an estimate; fix that parameter or add data."
    ),
    Status.STALLED: (
        "The optimiser stalled after {steps} steps at a point that is not a smooth maximum. Start "
        "from other values, or fit fewer parameters."
    ),
}


class Fit(eqx.Module, Generic[AnyModel]):
    """A fitted model. Under `vmap` every array, the status too, gains a replicate axis.

    `information` is the curvature of the negative log posterior in the coordinates of `space`.
    `held` marks the elements that were fixed, and `on_bound` those that came to rest on a bound.
    Where there is no finite maximum, `heading` is a step further towards the supremum.
    """

    model: AnyModel
    data: Any
    space: FreeSpace
    position: Position
    log_likelihood: Scalar
    log_posterior: Scalar
    information: Matrix
    held: Mask
    on_bound: Mask
    heading: Position
    status: Int[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def of(cls, objective: Objective, minimum: Minimum, held: Mask) -> "Fit":
        """The fit where an optimiser ended."""
        model: Any = objective.space.place(objective.model, minimum.position)
        return cls(
            model=model,
            data=objective.data,
            space=objective.space,
            position=minimum.position,
            log_likelihood=-minimum.value - model.log_prior(),
            log_posterior=-minimum.value,
            information=minimum.curvature,
            held=held,
            on_bound=minimum.on_bound & ~held,
            heading=minimum.heading,
            status=minimum.status.astype(np.int64),
            steps=minimum.steps.astype(np.int64),
        )

    @property
    def converged(self) -> Bool[Array, ""]:
        if isinstance(self.status, jax.core.Tracer):
            return self.status == int(Status.CONVERGED)
        # Comparing on the host saves compiling the comparison.
        return jax.device_put(np.asarray(self.status) == int(Status.CONVERGED))

    @property
    def has_curvature(self) -> bool:
        return self.information.size > 0

    @property
    def is_identified(self) -> bool:
        """Whether the likelihood is flat in no direction. Not traceable."""
        return not np.asarray(self.spread().flat).any()

    def __repr__(self) -> str:
        title = f"Fit of {type(self.model).__name__}"
        is_array = isinstance(self.status, jax.Array | np.ndarray)
        if not is_array or isinstance(self.status, jax.core.Tracer):
            return f"{title}, traced"
        if self.status.ndim:
            return (
                f"{title}: {np.sum(self.converged):,} of {self.status.size:,} replicates converged"
            )
        verdict = self.reason or f"converged in {int(self.steps)} steps"
        lines = [f"{title}: {verdict}", f"  log-likelihood {float(self.log_likelihood):.4f}"]
        errors = self.standard_errors() if self.has_curvature else {}
        for name, value in self.space.values(self.position).items():
            spread = f" (se {_few_numbers(errors[name], 3)})" if errors and not self.reason else ""
            lines.append(f"  {name} = {_few_numbers(value, 5)}{spread}")
        return "\n".join(lines)

    @property
    def runaway(self) -> Mask:
        """The coordinates that were heading for infinity."""
        return self.heading != 0

    @property
    def reason(self) -> str | None:
        """Why a single fit has no trustworthy optimum, or None if it has one."""
        status = Status(int(self.status))
        if status is Status.CONVERGED:
            return None
        runaway = shortlist(self.labels(self.runaway))
        return _REASONS[status].format(steps=int(self.steps), runaway=runaway)

    def vanished(self) -> Bool[np.ndarray, " free"]:
        """The coordinates whose estimates have gone, for every purpose, to 0 or to infinity."""
        errors = np.linalg.norm(self.spread().root, axis=1)
        return (errors > _VANISHED) & self.space.per_coordinate(lambda rule: rule.is_logarithmic)

    def labels(self, mask: ArrayLike) -> list[str]:
        """The names of the marked coordinates."""
        labels = self.space.labels(self.model)
        return [labels[index] for index in np.flatnonzero(np.asarray(mask))]

    def spread(self) -> Covariance:
        """The covariance of the normal approximation at the optimum."""
        if not self.has_curvature:
            raise InputError(
                f"This fit of {self.space.size:,} parameters by gradients alone has no curvature, "
                'from which standard errors come. Fit with optimiser="newton" for those.'
            )
        return _covariance(self.information, self.held, self.on_bound)

    @jit
    def standard_errors(self) -> dict[str, Array]:
        """By the delta method: infinite where not identified, NaN on a bound or unconverged."""
        _, slopes = value_and_jacobian(self.space.values, self.position)
        spread = self.spread()

        def error(slope: Float[Array, "free ..."]) -> Array:
            bound = jnp.tensordot(self.on_bound * 1.0, jnp.abs(slope), 1) > 0
            return jnp.where(bound | ~self.converged, jnp.nan, spread.standard_error(slope))

        return {name: error(slope) for name, slope in slopes.items()}


@jit
def _covariance(information: Matrix, held: Mask, on_bound: Mask) -> Covariance:
    """Apart from the model and the data, so that fits of one size share its program."""
    return Covariance.of(information, held | on_bound)


def _few_numbers(values: Array, digits: int) -> str:
    listed = shortlist((f"{value:.{digits}g}" for value in np.ravel(values)), 4)
    return f"[{listed}]" if values.ndim else listed


def fit(
    model: AnyModel,
    data: Any,
    *,
    free: Iterable[str] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    start_from_data: bool = True,
    max_steps: int | None = None,
    optimiser: Any = "newton",
) -> Fit[AnyModel]:
    """Maximise the model's log-likelihood plus its log prior. Works under `jit` and `vmap`.

    `free` names the parameters to estimate, by default the model's own choice. `fixed` holds
    parameters at the given values; in an array, NaN leaves that element free. With
    `start_from_data` false the search starts at the model's present values.

    `optimiser` is "newton", "lbfgs", "adam" or any Optax optimiser. `max_steps` is 500 for Newton's
    method and 10,000 for the others. Those need only gradients, and suit thousands of parameters;
    beyond 2,000 their fit has no curvature, and so no standard errors.
    """
    require_float64()
    model, data = model_and_data(model, data)
    names = list(model.free_parameters() if free is None else free)
    # A parameter that is fixed in part stays among the coordinates, with those elements held.
    fixed = fixed or {}
    partly_fixed = {name: value for name, value in fixed.items() if _may_be_partial(value)}
    wholly_fixed = {name: value for name, value in fixed.items() if name not in partly_fixed}
    original = model
    model = model.replace(wholly_fixed)
    space = FreeSpace(model, [name for name in [*names, *partly_fixed] if name not in wholly_fixed])
    partly_fixed = {name: as_floats(value) for name, value in partly_fixed.items()}
    if max_steps is None:
        max_steps = _NEWTON_STEPS if optimiser == "newton" else _OPTAX_STEPS
    with background.during_fit(original, data):
        start, held = _start(model, data, space, partly_fixed, start_from_data)
        for easier in model.preliminary_models() if start_from_data else ():
            steps = np.asarray(_PRELIMINARY_STEPS)
            start = _fit(Objective(easier, data, space), start, held, steps, optimiser).position
        return _fit(Objective(model, data, space), start, held, np.asarray(max_steps), optimiser)


def _may_be_partial(value: ArrayLike) -> bool:
    """Whether a fixed value may hold NaN, which cannot be seen in a traced array."""
    if isinstance(value, jax.core.Tracer):
        return value.ndim > 0
    return bool(np.isnan(value).any())


def model_and_data(model: AnyModel, data: Any) -> tuple[AnyModel, Any]:
    """The pair that a fit takes, from the forms in which users give them."""
    if not isinstance(model, Model):
        hint = "Call the class to make one." if isinstance(model, type) else "Subclass Model."
        raise InputError(
            f"Give a model, not {getattr(model, '__name__', type(model).__name__)}. {hint}"
        )
    leaves = jax.tree.leaves(data)
    if isinstance(model, Dynamics) and any(isinstance(leaf, ObservedSeries) for leaf in leaves):
        return model.observe(data)
    is_plain = isinstance(data, list) or hasattr(data, "__array__")
    if is_plain and isinstance(model, CountModel) and not overrides(model, "log_likelihood_given"):
        data = CountData(data)
    elif hasattr(data, "to_numpy"):
        data = data.to_numpy()
    counts = getattr(data, "counts", None)
    if (
        isinstance(counts, np.ndarray)
        and np.isnan(counts).all()
        and suits_scoring(model)
        and not model.side_parameters()
    ):
        raise InputError("No count was observed, so there is nothing to fit. Give at least one.")
    return model, data


def refit(
    fitted: Fit[AnyModel],
    model: AnyModel,
    data: Any,
    max_steps: int = _NEWTON_STEPS,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
) -> Fit[AnyModel]:
    """Fit a changed model or new data from an earlier optimum, holding what it held.

    `fixed` holds further free parameters, as in `fit`. It reuses the first fit's compiled code,
    which makes it the quick way to a restricted fit.
    """
    space, start, held = fitted.space, fitted.position, fitted.held
    for name in fixed or {}:
        if name not in space.names:
            raise InputError(f"'{name}' is not free. {suggestion(name, space.names)}")
    if fixed:
        values = {name: as_floats(value) for name, value in fixed.items()}
        start, held = _holding(space, values, model.parameters(), start, held)
    return _fit(Objective(model, data, space), start, held, np.asarray(max_steps), "newton")


def is_at_infinity(space: FreeSpace, position: Any) -> Any:
    """Which coordinates are the logs of values that are infinite or 0 for every purpose."""
    is_log = space.per_coordinate(lambda rule: rule in (POSITIVE, RATE))
    return (abs(position) > _LOG_OF_HUGE) & is_log


def starting_position(model: Model, data: Any, space: FreeSpace, *, from_data: bool) -> np.ndarray:
    """The coordinates of the model's starting values for the data, or of its present values."""
    return np.array(_start(model, data, space, {}, from_data)[0])


@partial(jit, brief=True)
def _start(
    model: Model, data: Any, space: FreeSpace, fixed: Mapping[str, Any], from_data: bool
) -> tuple[Position, Mask]:
    start = space.guess(model, data) if from_data else space.position(model)
    return _holding(space, fixed, model.parameters(), start, jnp.zeros(space.size, bool))


@jit
def _holding(
    space: FreeSpace,
    fixed: Mapping[str, Any],
    parameters: dict[str, Array],
    start: Position,
    held: Mask,
) -> tuple[Position, Mask]:
    """The start and the mask, once the elements of `fixed` that are not NaN are held too."""
    fixed_values = jnp.full(space.size, jnp.nan, float)
    for (name, where), rule in zip(space.slices().items(), space.constraints, strict=True):
        if name in fixed:
            values = jnp.broadcast_to(fixed[name], parameters[name].shape)
            fixed_values = fixed_values.at[where].set(rule.to_free(values).ravel())
    return jnp.where(jnp.isnan(fixed_values), start, fixed_values), held | ~jnp.isnan(fixed_values)


@jit
def _fit(objective: Objective, start: Position, held: Mask, max_steps: Any, optimiser: Any) -> Fit:
    space = objective.space
    bounds = space.bounds()
    # A rate of exactly 0 has no logarithm to move, and stays 0.
    is_zero = start == -jnp.inf
    start = jnp.where(is_zero, _LOG_OF_ZERO, start)
    held = held | is_zero
    lower, upper = (jnp.where(held, start, bound) for bound in bounds)
    if optimiser == "newton":
        bounded = bool(np.isfinite(bounds).any())
        minimum = minimise(
            objective, objective.expand, start, lower, upper, bounded=bounded, max_steps=max_steps
        )
    else:
        from jaxhiv.inference.first_order import minimise_by_optax

        minimum = minimise_by_optax(objective, optimiser, space, start, held, max_steps)
        if space.size <= _MOST_WITH_CURVATURE:
            minimum = minimum._replace(curvature=objective.expand(minimum.position).curvature)
    # A slow ridge may be followed until the numbers overflow, which can look like an optimum.
    travelled = jnp.where(held, 0.0, minimum.position - start)
    diverged = (is_at_infinity(space, minimum.position) & (travelled != 0)).any()
    heading = jnp.where(diverged, travelled / 10 * (abs(travelled) > 1), minimum.heading)
    status = jnp.where(diverged, int(Status.NO_FINITE_MAXIMUM), minimum.status)
    return Fit.of(objective, minimum._replace(heading=heading, status=status), held)
