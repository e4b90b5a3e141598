"""NumPyro's No-U-Turn sampler, preconditioned, with chains spread over the devices.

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

_DEPTH = 10
_BLOCK = 25
# In blocks. The first window leaves the peak, and the last tunes the step to the final metric.
_WINDOWS = (1, 2, 3, 4, 2)
_ACCEPTANCE = 0.8
# A potential energy above any real one.
_UNKNOWN = 1e300


@dataclasses.dataclass
class Nuts(Chains):
    """Each chain finds the length of each trajectory for itself."""

    seed: int
    blocks: int = 0

    name = "nuts"
    most_steps = 2**_DEPTH - 1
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
                chains.step = float(np.exp(np.median(tuning[1])))
                if 0 < window < len(_WINDOWS) - 1:
                    chains.root = refined_root(chains.root, Transitions.joined(parts))
        return chains

    def advance(self, count: int) -> Transitions:
        return self._block(self._fresh_tuning(), adapting=False)[0].part(slice(count))

    def _fresh_tuning(self) -> tuple[np.ndarray, ...]:
        """The state of `dual_averaging`, at the present step."""
        step, zero = np.full(CHAINS, np.log(self.step)), np.zeros(CHAINS)
        return step, zero, zero, np.zeros(CHAINS, int), step

    def _block(self, tuning: Any, *, adapting: bool) -> tuple[Transitions, Any]:
        numbers = np.arange(CHAINS, dtype=np.uint32) + np.uint32(CHAINS * self.blocks)
        shared = (self.target, self.root, np.uint32(self.seed), np.asarray(adapting))
        made = map_sharded(_transitions, shared, (self.points, tuning, numbers), chunk=1)
        transitions, tuning = jax.device_get(made)
        self.points, self.blocks = transitions.points[:, -1], self.blocks + 1
        return transitions, tuning


def _transitions(
    shared: tuple[Target, Array, Array, Array], chain: tuple[Point, Any, Array]
) -> tuple[Transitions, Any]:
    (target, root, seed, adapting), (point, tuning, number) = shared, chain
    begin, transition = hmc(lambda white: -target.log_density(point + root @ white))
    # A gentler gain than the default, since the step starts close to its final size.
    tune = dual_averaging(gamma=0.1)[1]

    def advance(carried: tuple[Any, Any], is_first: Array) -> tuple[Any, Transitions]:
        before, tuning = carried
        adapted = before.adapt_state._replace(step_size=jnp.where(is_first, 0, jnp.exp(tuning[0])))
        state = transition(before._replace(adapt_state=adapted))
        if_moved = jnp.where(state.potential_energy < _UNKNOWN, state.potential_energy, jnp.nan)
        keys = jax.random.key_data(jnp.stack([state.rng_key, before.rng_key]))
        key = jax.random.wrap_key_data(jnp.where(is_first, keys[1], keys[0]))
        state = state._replace(potential_energy=if_moved, rng_key=key)
        tuned, is_tuned = tune(_ACCEPTANCE - state.accept_prob, tuning), adapting & ~is_first
        tuning = jax.tree.map(lambda new, old: jnp.where(is_tuned, new, old), tuned, tuning)
        facts = (state.energy, state.accept_prob, state.num_steps, state.diverging)
        seen = Transitions(point + root @ state.z, state.z_grad, -state.potential_energy, *facts)
        return (state, tuning), seen

    # The density at the start comes from a first transition of one step of length 0. Working it
    # out apart would compile the model's gradient a second time.
    origin = jnp.zeros_like(point)
    first = begin(
        ParamInfo(origin, jnp.asarray(_UNKNOWN), origin),
        num_warmup=1,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=(1, _DEPTH),
        rng_key=jax.random.fold_in(jax.random.key(seed), number),
    )
    (_, tuning), seen = jax.lax.scan(advance, (first, tuning), np.arange(_BLOCK + 1) == 0)
    return jax.tree.map(lambda column: column[1:], seen), tuning
