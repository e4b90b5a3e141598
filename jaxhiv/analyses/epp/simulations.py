"""One compiled program for a fit's search, its importance weights and its draws' results.

Compiling the projection takes longer than running it for a whole posterior, and compiling its
derivatives longer still. So the program only simulates, a batch at a time, and the host does the
rest.
"""

import dataclasses
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from jaxhiv.inference.bayes.metropolis import WALKERS
from jaxhiv.inference.space import FreeSpace, Position
from jaxhiv.models.epp import AgeStructured
from jaxhiv.models.epp.surveillance import Surveillance
from jaxhiv.numerics.compiler.sharding import map_in_batches

Positions = Float[np.ndarray, "draw free"]
_Shared = tuple[AgeStructured, Surveillance, FreeSpace]

# Wider chunks spend more time on fresh memory than on the projection.
_CHUNK = 8
# A draw's results cost more than its likelihood alone. A separate program for the likelihood pays
# for its compilation if the projection runs this many years past the data, or after so many draws.
_MOST_LATER_YEARS = 10
_MOST_SHARED_DRAWS = 20_000


class Simulated(NamedTuple):
    """For each draw. `log_posterior` includes only the model's own prior."""

    log_likelihood: Float[np.ndarray, " draw"]
    log_posterior: Float[np.ndarray, " draw"]
    predictor: Float[np.ndarray, "draw observation"]
    parameters: dict[str, np.ndarray]
    derived: dict[str, np.ndarray]


class Simulator:
    """Simulates a model at any number of positions in the space of its free parameters."""

    def __init__(self, model: AgeStructured, data: Surveillance, space: FreeSpace) -> None:
        # Otherwise every call would copy the country's inputs to every device.
        everywhere = NamedSharding(Mesh(jax.local_devices(), ("device",)), PartitionSpec())
        self._shared = jax.device_put(with_plain_arrays((model, data, space)), everywhere)
        later_years = model.country.years[-1] - data.last_year
        self._results_are_cheap = model.scenarios is None and later_years <= _MOST_LATER_YEARS
        self._draws = 0
        # The batch and row in which each position's results were computed, by its bytes.
        self._known: dict[bytes, tuple[Simulated, int]] = {}

    def likelihoods(self, positions: Positions) -> Simulated:
        """The likelihood at each position. `derived` is filled in only if that is cheap."""
        self._draws += len(positions)
        if not self._results_are_cheap or self._draws > _MOST_SHARED_DRAWS:
            return self._run(_likelihood_at, positions)
        batch = self._run(_results_at, positions)
        self._known |= {position.tobytes(): (batch, row) for row, position in enumerate(positions)}
        return batch

    def results(self, positions: Positions) -> Simulated:
        """With `derived`. If `likelihoods` has already found them all, nothing is run again."""
        keys = [position.tobytes() for position in positions]
        if not all(key in self._known for key in keys):
            return self._run(_results_at, positions)
        known = [self._known[key] for key in keys]
        rows = [jax.tree.map(itemgetter(row), batch) for batch, row in known]
        return jax.tree.map(lambda *values: np.array(values), *rows)

    def _run(self, function: Any, positions: Positions) -> Simulated:
        return map_in_batches(function, self._shared, positions, batch=WALKERS, chunk=_CHUNK)


def with_plain_arrays(tree: Any) -> Any:
    """Without JAX's weak types, so that a model has the same programs before and after its fit."""
    return jax.device_put(jax.tree.map(np.asarray, tree))


def without_years(model: AgeStructured) -> AgeStructured:
    """For programs that never project. Those with small arguments are compiled more quickly."""
    country = jax.device_get(model.country).until(model.country.first_year)
    return with_plain_arrays(dataclasses.replace(model, country=country))


def _likelihood_at(shared: _Shared, position: Position) -> Simulated:
    model, data, space = shared
    return _simulated(shared, position, space.place(model, position).predictor(data), {})


def _results_at(shared: _Shared, position: Position) -> Simulated:
    model, data, space = shared
    return _simulated(shared, position, *space.place(model, position).predictor_and_derived(data))


def _simulated(shared: _Shared, position: Position, predictor: Any, derived: Any) -> Simulated:
    model, data, space = shared
    model = space.place(model, position)
    log_likelihood = model.log_likelihood_at(predictor, data)
    log_posterior = log_likelihood + model.log_prior()
    fields: Any = log_likelihood, log_posterior, predictor, space.values(position), derived
    return Simulated(*fields)
