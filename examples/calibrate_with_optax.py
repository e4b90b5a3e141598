"""Calibrate the US model with your own loss and Optax loop.

`jaxhiv.calibrate` is far quicker at this job. The point here is that the model is an ordinary
pytree, so any loss and any optimiser will do.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxhiv

jaxhiv.configure()

folder = jaxhiv.example("us-aids")
model = jaxhiv.load_model(folder / "scenario-1.toml")
cases = pd.read_csv(folder / "cases-1.csv").pivot(index="year", columns="group", values="cases")
observed = cases[list(model.groups)].to_numpy(float)
years = cases.index[-1] - model.first_year + 1


def expected_cases(log_rates: jax.Array) -> jax.Array:
    changed = dataclasses.replace(model, contact_rates=jnp.exp(log_rates))
    return changed.simulate(years=years).aids_cases[-len(observed) :]


def loss(log_rates: jax.Array) -> jax.Array:
    log_ratios = jnp.log(expected_cases(log_rates) / observed)
    roughness = jnp.sum(jnp.diff(log_rates, axis=0) ** 2)
    return jnp.sum(observed * log_ratios**2) + roughness


optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 1500), b2=0.95)


@jax.jit
def step(log_rates: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimiser.update(jax.grad(loss)(log_rates), state)
    return optax.apply_updates(log_rates, updates), state


log_rates = jnp.full((years, len(model.groups)), np.log(200.0), float)
state = optimiser.init(log_rates)
for _ in range(1500):
    log_rates, state = step(log_rates, state)

percent_diff = 100 * np.abs(expected_cases(log_rates) - observed).sum() / observed.sum()
print(f"Expected cases differ from the observed by {percent_diff:.1f}%")
