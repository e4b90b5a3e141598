"""Choosing the weight of a smoothing prior, by Laplace marginal likelihood or by AIC.

The weight is a parameter of the model that is not free. The model's `log_prior` must include the
part of its normalising constant that depends on the weight.
"""

import dataclasses
import math
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.objective import Objective
from jaxhiv.inference.scoring import minimise_by_scoring
from jaxhiv.inference.space import AnyModel, FreeSpace, Position
from jaxhiv.models.counts import CountModel
from jaxhiv.parameters import REAL, Scalar
from jaxhiv.programs import jit

_SEARCHED_CRITERIA = ("marginal", "aic")
CRITERIA = (*_SEARCHED_CRITERIA, "given")

# The search comes down from a large weight in strides, each fit starting from the one before, which
# avoids poor optima. Then it tries the larger weights, which are slow to fit and seldom needed.
# Either way it stops once the score is hopelessly far below its best.
_STRIDE = math.log(8)
_STRIDES_SKIPPED = 3
_HOPELESS = 6.0
# Then parabolas refine the log weight, until they would move it by less than `_CLOSE_ENOUGH`.
_CLOSE_ENOUGH = 0.05
_PROBE = 0.15
_MOST_REFINEMENTS = 5
_MOST_FITS = 48


class Smoothed(eqx.Module, Generic[AnyModel]):
    """The fit at the chosen weight, and the measures by which it was chosen.

    `degrees_of_freedom` is the effective number of parameters. The marginal likelihood omits
    constants, so it compares weights but not priors of different form.
    """

    fit: Fit[AnyModel]
    weight: Scalar
    degrees_of_freedom: Scalar
    log_marginal_likelihood: Scalar

    @property
    def aic(self) -> Scalar:
        return 2 * (self.degrees_of_freedom - self.fit.log_likelihood)

    def stripped(self) -> "Smoothed":
        """Without the model and the data, which are bulky to carry through a loop or a batch."""
        return dataclasses.replace(self, fit=dataclasses.replace(self.fit, model=None, data=None))  # type: ignore[arg-type]

    def restored(self, model: AnyModel, data: Any, weight: str = "smoothing") -> "Smoothed":
        """The inverse of `stripped`, from the model as it was before the fit."""
        model = model.replace(self.fit.space.values(self.fit.position) | {weight: self.weight})
        return dataclasses.replace(self, fit=dataclasses.replace(self.fit, model=model, data=data))


class Search(NamedTuple):
    """What decides the weight and the range searched. All are arrays, so none recompiles."""

    criterion: Int[ArrayLike, ""]
    lowest: Float[ArrayLike, ""]
    highest: Float[ArrayLike, ""]

    @classmethod
    def of(cls, choice: str | float, lowest: float, highest: float) -> "Search":
        """A search by "marginal" or "aic", or the way down to a given weight."""
        if isinstance(choice, str):
            if choice not in _SEARCHED_CRITERIA:
                raise InputError(
                    f"--smoothing '{choice}' is neither a number nor a criterion. "
                    + suggestion(choice, _SEARCHED_CRITERIA)
                )
            criterion = CRITERIA.index(choice)
        else:
            if not 0 < choice < math.inf:
                raise InputError(f"--smoothing is {choice:g}. Give a weight above 0.")
            lowest, highest = choice, np.clip(highest, choice, choice * 1e20)
            criterion = CRITERIA.index("given")
        return cls(np.asarray(criterion), np.asarray(lowest, float), np.asarray(highest, float))


class _Path(NamedTuple):
    """The search so far. The next fit has the log weight `following`, and begins at `start`."""

    best: Smoothed
    start: Position
    log_weights: Float[Array, " fit"]
    scores: Float[Array, " fit"]
    tried: Int[Array, ""]
    descending: Bool[Array, ""]
    refinements: Int[Array, ""]
    following: Scalar
    done: Bool[Array, ""]


@jit
def fit_smoothed(
    model: AnyModel,
    data: Any,
    search: Search,
    *,
    smoothed: str,
    weight: str = "smoothing",
    free: tuple[str, ...] | None = None,
) -> Smoothed[AnyModel]:
    """Fit at the best value of the parameter `weight`. Works under `jit` and `vmap`.

    The marginal likelihood integrates over the parameter `smoothed`, and maximises over the other
    free ones. Weights at which the fit fails are passed over.
    """
    space = FreeSpace(model, model.free_parameters() if free is None else free)
    start = space.guess(model, data)
    lowest, highest = jnp.log(search.lowest), jnp.log(search.highest)

    def attempt(log_weight: Scalar, start: Position) -> Smoothed:
        weighted = model.replace({weight: jnp.exp(log_weight)})
        fitted = _fit_from(Objective(weighted, data, space), start)
        measures = _measures(fitted, space.slices()[smoothed])
        return Smoothed(fitted, jnp.exp(log_weight), *measures).stripped()

    def advance(path: _Path) -> _Path:
        return _extended(path, attempt(path.following, path.start), search, start)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, highest, start))
    zero = jnp.asarray(0)
    first = _Path(
        best=blank,
        start=start,
        log_weights=jnp.full(_MOST_FITS, jnp.nan),
        scores=jnp.full(_MOST_FITS, -jnp.inf),
        tried=zero,
        descending=jnp.asarray(True),
        refinements=zero,
        following=jnp.maximum(highest - _STRIDES_SKIPPED * _STRIDE, lowest),
        done=jnp.asarray(False),
    )
    path = jax.lax.while_loop(lambda path: ~path.done, advance, first)
    return path.best.restored(model, data, weight)


def _extended(path: _Path, candidate: Smoothed, search: Search, start: Position) -> _Path:
    """The path with one more fit, and the weight to try next. `start` is that of the first."""
    here = path.following
    is_given = search.criterion == CRITERIA.index("given")
    lowest, highest = limits = jnp.log(search.lowest), jnp.log(search.highest)
    # In the order of CRITERIA. A given weight is the lowest, so its score rises on the way down.
    criteria = jnp.stack([candidate.log_marginal_likelihood, -candidate.aic / 2, -here])
    score = criteria[search.criterion]
    converged = candidate.fit.converged
    score = jnp.where(is_given | (converged & jnp.isfinite(score)), score, -jnp.inf)
    better = score >= path.scores.max()
    best = jax.tree.map(lambda new, old: jnp.where(better, new, old), candidate, path.best)
    log_weights = path.log_weights.at[path.tried].set(here)
    scores = path.scores.at[path.tried].set(score)

    hopeless = jnp.isfinite(scores) & (scores < scores.max() - _HOPELESS)
    descending = path.descending & (here > lowest) & ~hopeless[path.tried]
    top = jnp.nanargmax(log_weights)
    ascending = ~is_given & (log_weights[top] < highest) & ~hopeless[top]
    below, above = jnp.clip(jnp.stack([here - _STRIDE, log_weights[top] + _STRIDE]), *limits)
    vertex, worthwhile = _vertex(log_weights, scores)
    refining = worthwhile & ~is_given & (path.refinements < _MOST_REFINEMENTS)
    last = jnp.where(converged, candidate.fit.position, path.start)
    safest = jnp.where(jnp.isfinite(scores.max()), best.fit.position, start)
    return _Path(
        best=best,
        start=jnp.where(descending, last, safest),
        log_weights=log_weights,
        scores=scores,
        tried=path.tried + 1,
        descending=descending,
        refinements=path.refinements + ~(descending | ascending),
        following=jnp.select([descending, ascending], [below, above], vertex),
        done=~(descending | ascending | refining) | (path.tried + 1 == _MOST_FITS),
    )


def _fit_from(objective: Objective, start: Position) -> Fit:
    model, space = objective.model, objective.space
    if isinstance(model, CountModel) and space.constraints == (REAL,):
        minimum = minimise_by_scoring(objective, start)
        return Fit.of(objective, minimum, jnp.zeros(space.size, bool))
    return fit(space.place(model, start), objective.data, free=space.names, start_from_data=False)


def _measures(fitted: Fit, where: slice) -> tuple[Scalar, Scalar]:
    """The effective degrees of freedom, and Laplace's approximation to the marginal likelihood.

    For the smoothed coordinates' information H, of which the prior gives P, they are
    parameters - trace(H^-1 P) and log posterior - log det(H) / 2.
    """
    penalty = jax.hessian(lambda at: -fitted.space.place(fitted.model, at).log_prior())
    root = jnp.linalg.cholesky(fitted.information[where, where])
    shrinkage = jax.scipy.linalg.cho_solve((root, True), penalty(fitted.position)[where, where])
    return (
        (~fitted.held).sum() - jnp.trace(shrinkage),
        fitted.log_posterior - jnp.log(jnp.diag(root)).sum(),
    )


def _vertex(points: Float[Array, " fit"], scores: Float[Array, " fit"]) -> tuple[Scalar, Array]:
    """The top of the parabola through the best point and its neighbours, and whether to try it."""
    best = jnp.argmax(scores)
    offsets = points - points[best]
    distances = jnp.stack([-offsets, offsets])
    distances = jnp.where(distances > 0, distances, jnp.inf)
    left, right = distances.min(axis=1)
    left_drop, right_drop = scores[best] - scores[distances.argmin(axis=1)]
    shift = (left_drop * right**2 - right_drop * left**2) / (
        2 * (left_drop * right + right_drop * left)
    )
    # A parabola through distant points is not to be trusted, so a nearer point is tried first.
    unsure = (jnp.minimum(left, right) > 4 * _PROBE) & (jnp.abs(shift) < _PROBE)
    shift = jnp.where(unsure, jnp.copysign(_PROBE, shift), shift)
    return points[best] + shift, jnp.isfinite(shift) & (jnp.abs(shift) > _CLOSE_ENOUGH)
