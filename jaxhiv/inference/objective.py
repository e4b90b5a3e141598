"""The negative log posterior of any model, with its gradient and curvature."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.inference.newton import Expansion
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.models.base import Model
from jaxhiv.models.counts import CountModel, suits_scoring
from jaxhiv.parameters import Scalar

# Derivatives are pushed forward this many at a time, which bounds memory in large models.
_TANGENTS_AT_ONCE = 256
# Added to counts, so that 0 has a logarithm.
_TINY_COUNT = 1e-9


class Objective(eqx.Module):
    """What `fit` minimises, as a function of the free coordinates."""

    model: Model
    data: Any
    space: FreeSpace

    def __call__(self, position: Position) -> Scalar:
        model = self.space.place(self.model, position)
        return -model.log_likelihood(self.data) - model.log_prior()

    def expand(self, position: Position) -> Expansion:
        """With the Fisher information for counts, and else the Hessian."""
        if suits_scoring(self.model):
            return self._fisher_expansion(self.model, position)
        if type(self.model).linear_predictor is not Model.linear_predictor:
            return self._gauss_newton_expansion(position)
        return _newton_expansion(self, position)

    def _gauss_newton_expansion(self, position: Position) -> Expansion:
        """Exact in value and gradient. The curvature takes the predictor as linear."""
        predictor, jacobian = value_and_jacobian(
            lambda at: self.space.place(self.model, at).linear_predictor(self.data), position
        )

        def linearised(at: Position) -> Scalar:
            model = self.space.place(self.model, at)
            moved = predictor + jnp.tensordot(at - position, jacobian, 1)
            return -model.log_likelihood_at(moved, self.data) - model.log_prior()

        return _newton_expansion(linearised, position)

    def _fisher_expansion(self, start: CountModel, position: Position) -> Expansion:
        """The curvature is J W J', for the prediction's Jacobian J and the Fisher weights W."""

        def objective_given(expected: Array, position: Position) -> Scalar:
            model = self.space.place(start, position)
            return -model.log_likelihood_given(expected, self.data) - model.log_prior()

        expected, jacobian = value_and_jacobian(
            lambda at: self.space.place(start, at).predict(self.data), position
        )
        jacobian = jacobian.reshape(position.size, -1)
        # The prior and the dispersion act on the objective directly, not through the prediction.
        direct = _newton_expansion(lambda at: objective_given(expected, at), position)
        side = self._side_expansion(start, position)
        score = jax.grad(objective_given)(expected, position).ravel()
        weights = self.space.place(start, position).fisher_weights(expected, self.data).ravel()

        def probe(there: Position) -> tuple[Scalar, Position]:
            model = self.space.place(start, there)
            predicted = model.predict(self.data)
            # Counts that grow exponentially are nearer to linear on the log scale.
            base = expected + _TINY_COUNT
            moved = base * jnp.log((predicted + _TINY_COUNT) / base)
            nonlinear_part = moved.ravel() - (there - position) @ jacobian
            value = objective_given(predicted, there) - model.side_log_likelihood(self.data)
            return value, jacobian @ (weights * nonlinear_part)

        return Expansion(
            direct.value + side.value,
            direct.gradient + side.gradient + jacobian @ score,
            direct.curvature + side.curvature + (jacobian * weights) @ jacobian.T,
            probe if start.curved else None,
        )

    def _side_expansion(self, start: CountModel, position: Position) -> Expansion:
        """Data besides the counts can be costly, and bear on few of many coordinates."""
        is_involved = self.space.mask(start.side_parameters())
        basis = np.eye(position.size)[is_involved]

        def side(offset: Position) -> Scalar:
            model = self.space.place(start, position + offset @ basis)
            return -model.side_log_likelihood(self.data)

        origin = jnp.zeros(len(basis))
        if not is_involved.any():
            return Expansion(side(origin), jnp.zeros_like(position), jnp.zeros(position.shape * 2))
        value, gradient, curvature, _ = _newton_expansion(side, origin)
        return Expansion(value, gradient @ basis, (curvature @ basis).T @ basis)


def value_and_jacobian(function: Callable[[Position], Any], position: Position) -> tuple[Any, Any]:
    """A pytree-valued function and its derivatives, with the coordinate on the leading axis."""

    def push(tangents: Float[Array, "tangent free"]) -> tuple[Any, Any]:
        return jax.vmap(
            lambda tangent: jax.jvp(function, (position,), (tangent,)), out_axes=(None, 0)
        )(tangents)

    size = position.size
    if size <= _TANGENTS_AT_ONCE:
        return push(jnp.eye(size))
    batches = math.ceil(size / _TANGENTS_AT_ONCE)
    per_batch = math.ceil(size / batches)
    basis = jnp.eye(batches * per_batch, size).reshape(batches, per_batch, size)
    values, slopes = jax.lax.map(push, basis)
    return (
        jax.tree.map(lambda leaf: leaf[0], values),
        jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], slopes),
    )


def _newton_expansion(function: Callable[[Position], Scalar], position: Position) -> Expansion:
    (value, gradient), (_, hessian) = value_and_jacobian(jax.value_and_grad(function), position)
    return Expansion(value, gradient, (hessian + hessian.T) / 2)
