"""A model class that workers cannot import travels with the job."""

import pickle

import equinox as eqx
import jax
import numpy as np

from jaxhiv.models import Model
from jaxhiv.parameters import POSITIVE, parameter
from jaxhiv.sweeps.pickling import dumps


def test_a_scripts_own_class_keeps_its_fields_and_methods():
    class Decay(Model):
        rate: jax.Array = parameter(POSITIVE, default=0.5)

        def predict(self, data):
            return self.rate

        def log_likelihood(self, data):
            return -self.rate

        def simulate_data(self, key, data):
            return data

        def derived(self, data):
            return {"mean": 1 / self.rate}

    class Scaled(Decay):
        unit: float = eqx.field(static=True, default=12.0)

        def derived(self, data):
            return {"mean": self.unit * super().derived(data)["mean"]}

    copy = pickle.loads(dumps(Scaled()))
    assert type(copy) is not Scaled
    assert jax.tree.leaves(copy) == [0.5]
    means = jax.vmap(lambda rate: copy.replace({"rate": rate}).derived(None)["mean"])
    np.testing.assert_allclose(means(np.array([2.0, 4.0])), [6, 3])
