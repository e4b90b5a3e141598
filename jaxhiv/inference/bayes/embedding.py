"""A fitted model and its data as a piece of a user's own NumPyro model."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import ArrayLike

from jaxhiv.errors import InputError, shortlist
from jaxhiv.inference.bayes.target import Setting, prepare
from jaxhiv.inference.fitting import Fit
from jaxhiv.models.base import Model
from jaxhiv.parameters import check_name


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Embedded:
    """Call it inside a NumPyro model, with a value for each of `inputs`, to get the model there.

    It samples the other free parameters at the one site `name`.white, on a scale where their
    posterior is roughly standard normal, and records each under `name` and its own name.
    """

    name: str
    fitted: Fit
    inputs: tuple[str, ...]
    setting: Setting | None

    @classmethod
    def of(
        cls, fitted: Fit, name: str, inputs: Iterable[str], priors: Mapping[str, Any]
    ) -> "Embedded":
        """The fit with its `inputs` held. Its `setting` is None if nothing is left to sample."""
        keys = [inputs] if isinstance(inputs, str) else inputs
        inputs = tuple(check_name(key, fitted.model.declarations()) for key in keys)
        held: Any = np.asarray(fitted.held) | fitted.space.mask(inputs)
        if held.all() and not priors:
            return cls(name, fitted, inputs, None)
        setting = prepare(dataclasses.replace(fitted, held=held), priors, {})
        return cls(name, fitted, inputs, setting)

    def __call__(self, values: Mapping[str, ArrayLike] | None = None) -> Model:
        values = values or {}
        if set(values) != set(self.inputs):
            raise InputError(
                f"'{self.name}' takes the inputs [{shortlist(self.inputs)}], not "
                f"[{shortlist(values)}]. Name each one in inputs=, and give each a value."
            )
        model, log_prior = self.fitted.model, jnp.zeros(())
        if self.setting is not None:
            target, start, root = self.setting.target, self.setting.start, self.setting.root
            flat = dist.ImproperUniform(dist.constraints.real, (), start.shape)
            whitened = numpyro.sample(f"{self.name}.white", flat)
            point = jnp.dot(root, whitened) + start
            model, log_prior = target.model_at(point), target.log_prior(point)
            for key in target.space.names:
                if key not in self.inputs:
                    numpyro.deterministic(f"{self.name}.{key}", model.parameters()[key])
        model = model.replace(values)
        numpyro.factor(f"{self.name}.prior", log_prior + model.log_prior())
        numpyro.factor(f"{self.name}.data", model.log_likelihood(self.fitted.data))
        return model
