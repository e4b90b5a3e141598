"""NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), with chains spread over the devices.

One compiled block of transitions serves warm-up and sampling alike. Between blocks the host pools
what the chains have learnt, shows progress, and can be interrupted.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jaxhiv import progress
from jaxhiv.inference.bayes.chains import CHAINS, Chains, Transitions, refined_root
from jaxhiv.inference.bayes.target import Point, Setting, Target
from jaxhiv.numerics.compiler.sharding import map_sharded

_MOST_TREE_DEPTH = 10
_BLOCK = 25
# In blocks. The first window leaves the peak, and the last tunes the step to the final metric.
_WINDOWS = (1, 2, 3, 4, 2)
_TARGET_ACCEPTANCE = 0.8
# A potential energy above any real one.
_UNKNOWN_ENERGY = 1e300


@dataclasses.dataclass
class Nuts(Chains):
    """Each chain finds the length of each trajectory for itself."""

    seed: int
    blocks: int = 0

    name = "nuts"
    most_steps = 2**_MOST_TREE_DEPTH - 1
    block_length = _BLOCK

    @classmethod
    def warmed_up(cls, setting: Setting, seed: int) -> Self:
        points = np.tile(setting.start, (CHAINS, 1))
        chains = cls(setting.target, points, setting.root, points.shape[1] ** -0.25, seed)
        with progress.task("Warming up", sum(_WINDOWS) * _BLOCK) as advance:
            for window, length in enumerate(_WINDOWS):
                tuning, parts = chains._fresh_tuning(), []
                for _ in range(length):
                    part, tuning = chains._block(tuning, adapting=True)
                    parts.append(part)
                    advance(_BLOCK)
                _, averaged_log_step, *_ = tuning
                chains.step = float(np.exp(np.median(averaged_log_step)))
                if 0 < window < len(_WINDOWS) - 1:
                    chains.root = refined_root(chains.root, Transitions.joined(parts))
        return chains

    def advance(self, count: int) -> Transitions:
        transitions, _ = self._block(self._fresh_tuning(), adapting=False)
        return transitions.part(slice(count))

    def _fresh_tuning(self) -> tuple[np.ndarray, ...]:
        """The state of `dual_averaging` for each chain, at the present step size.

        It holds the log step, its average, the mean error, the count, and the shrinkage centre.
        """
        log_step = np.full(CHAINS, np.log(self.step))
        zero = np.zeros(CHAINS)
        return log_step, zero, zero, np.zeros(CHAINS, int), log_step

    def _block(self, tuning: Any, *, adapting: bool) -> tuple[Transitions, Any]:
        # Each chain has another random stream in each block.
        streams = np.arange(CHAINS, dtype=np.uint32) + np.uint32(CHAINS * self.blocks)
        shared = (self.target, self.root, np.uint32(self.seed), np.asarray(adapting))
        on_devices = map_sharded(_transitions, shared, (self.points, tuning, streams), chunk=1)
        transitions, tuning = jax.device_get(on_devices)
        self.points = transitions.points[:, -1]
        self.blocks += 1
        return transitions, tuning


def _transitions(
    shared: tuple[Target, Array, Array, Array], chain: tuple[Point, Any, Array]
) -> tuple[Transitions, Any]:
    """One block of one chain, in whitened coordinates about its present point."""
    target, root, seed, adapting = shared
    point, tuning, stream = chain
    initialise, transition = hmc(lambda whitened: -target.log_density(point + root @ whitened))
    # A gentler gain than the default, since the step starts close to its final size.
    tune = dual_averaging(gamma=0.1)[1]

    def advance(carried: tuple[Any, Any], is_first: Array) -> tuple[Any, Transitions]:
        before, tuning = carried
        adapted = before.adapt_state._replace(step_size=jnp.where(is_first, 0, jnp.exp(tuning[0])))
        state = transition(before._replace(adapt_state=adapted))
        potential = jnp.where(
            state.potential_energy < _UNKNOWN_ENERGY, state.potential_energy, jnp.nan
        )
        # The first transition only evaluates the start, and must use up no random numbers.
        keys = jax.random.key_data(jnp.stack([state.rng_key, before.rng_key]))
        key = jax.random.wrap_key_data(jnp.where(is_first, keys[1], keys[0]))
        state = state._replace(potential_energy=potential, rng_key=key)
        tuned = tune(_TARGET_ACCEPTANCE - state.accept_prob, tuning)
        is_tuned = adapting & ~is_first
        tuning = jax.tree.map(lambda new, old: jnp.where(is_tuned, new, old), tuned, tuning)
        statistics = (state.energy, state.accept_prob, state.num_steps, state.diverging)
        recorded = Transitions(
            point + root @ state.z, state.z_grad, -state.potential_energy, *statistics
        )
        return (state, tuning), recorded

    # The density at the start comes from a first transition of one step of length 0. Working it
    # out apart would compile the model's gradient a second time.
    origin = jnp.zeros_like(point)
    first = initialise(
        ParamInfo(origin, jnp.asarray(_UNKNOWN_ENERGY), origin),
        num_warmup=1,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=(1, _MOST_TREE_DEPTH),
        rng_key=jax.random.fold_in(jax.random.key(seed), stream),
    )
    (_, tuning), recorded = jax.lax.scan(advance, (first, tuning), np.arange(_BLOCK + 1) == 0)
    return jax.tree.map(lambda column: column[1:], recorded), tuning
