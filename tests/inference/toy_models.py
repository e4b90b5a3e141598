"""Small models whose fits have closed forms."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from jaxhiv.models.base import Model
from jaxhiv.models.counts import CountErrors, CountModel, Poisson
from jaxhiv.parameters import NON_NEGATIVE, POSITIVE, REAL, parameter


class Normal(Model):
    """The mean is `mean + twin`, so that freeing both leaves them unidentified."""

    mean: jax.Array = parameter(REAL, default=0.0)
    sd: jax.Array = parameter(POSITIVE, default=1.0)
    twin: jax.Array = parameter(REAL, default=0.0)

    def predict(self, data):
        return jnp.full(data.shape, self.mean + self.twin)

    def log_likelihood(self, data):
        return norm.logpdf(data, self.predict(data), self.sd).sum()

    def simulate_data(self, key, data):
        return self.predict(data) + self.sd * jax.random.normal(key, data.shape)

    def derived(self, data):
        return {"variance": self.sd**2, "total": self.mean + self.twin}

    def derived_constraints(self):
        return {"variance": POSITIVE}

    def starting_values(self, data):
        return {"mean": data[0], "sd": jnp.ptp(data)}

    def free_parameters(self):
        return ("mean", "sd")


class Linear(Model):
    """Least squares with weights of 0 or more."""

    weights: jax.Array = parameter(NON_NEGATIVE)

    def predict(self, data):
        return data[0] @ self.weights

    def log_likelihood(self, data):
        return -0.5 * jnp.sum((data[1] - self.predict(data)) ** 2)

    def simulate_data(self, key, data):
        return data[0], self.predict(data) + jax.random.normal(key, data[1].shape)


class Rates(CountModel):
    """One rate for each column of counts."""

    rates: jax.Array = parameter(POSITIVE, axes=("group",))
    errors: CountErrors = Poisson()

    def predict(self, data):
        return jnp.broadcast_to(self.rates, data.counts.shape)

    def count_errors(self):
        return self.errors

    def axis_labels(self):
        return {"group": ("men", "women")}
