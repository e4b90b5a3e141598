"""NumPyro's No-U-Turn sampler, preconditioned, with chains spread over the devices.

One compiled block of transitions serves warm-up and sampling alike. Between blocks the host pools
what the chains have learnt, shows progress, and can be interrupted.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from jaxhiv import progress
from jaxhiv.inference.bayes.diagnostics import MOST_DIVERGENT
from jaxhiv.inference.bayes.target import Point, Setting, Square, Target
from jaxhiv.numerics.sharding import map_sharded

CHAINS = 4
_DEPTH = 10
MOST_STEPS = 2**_DEPTH - 1
_BLOCK = 25
# In blocks. The first window leaves the peak, and the last tunes the step to the final metric.
_WINDOWS = (1, 2, 3, 4, 2)
_ACCEPTANCE = 0.8
# The old metric counts for this many draws, which fills the directions that a window missed.
_OLD_DRAWS = 5
_MOST_HALVINGS = 3
# A potential energy above any real one.
_UNKNOWN = 1e300


class Transitions(NamedTuple):
    """Where each transition ended, and how it went. `slopes` are in whitened coordinates."""

    points: Float[np.ndarray, "chain draw moving"]
    slopes: Float[np.ndarray, "chain draw moving"]
    log_density: Float[np.ndarray, "chain draw"]
    energy: Float[np.ndarray, "chain draw"]
    acceptance: Float[np.ndarray, "chain draw"]
    steps: Int[np.ndarray, "chain draw"]
    diverging: Bool[np.ndarray, "chain draw"]

    @classmethod
    def joined(cls, parts: list["Transitions"]) -> "Transitions":
        return cls(*(np.concatenate(columns, axis=1) for columns in zip(*parts, strict=True)))

    def part(self, which: slice) -> "Transitions":
        return Transitions(*(column[:, which] for column in self))


@dataclasses.dataclass
class Chains:
    """Chains that can be run further. Their draws depend on the seed, and not on the devices."""

    target: Target
    points: Float[np.ndarray, "chain moving"]
    root: Square
    step: float
    seed: int
    depth: int
    blocks: int = 0

    @classmethod
    def warmed_up(cls, setting: Setting, seed: int, depth: int = _DEPTH) -> "Chains":
        """Chains that set out from the optimum, and have learnt a metric and a step size.

        A transition takes fewer than 2 ** `depth` steps.
        """
        points = np.tile(setting.start, (CHAINS, 1))
        chains = cls(setting.target, points, setting.root, points.shape[1] ** -0.25, seed, depth)
        with progress.task("Warming up", sum(_WINDOWS) * _BLOCK) as advance:
            for window, length in enumerate(_WINDOWS):
                tuning, parts = chains._fresh_tuning(), []
                for _ in range(length):
                    part, tuning = chains._block(tuning, adapting=True)
                    parts.append(part)
                    advance(_BLOCK)
                chains.step = float(np.exp(np.median(tuning[1])))
                if 0 < window < len(_WINDOWS) - 1:
                    chains.root = _refined(chains.root, Transitions.joined(parts))
        return chains

    def sample(self, count: int) -> Transitions:
        """`count` transitions of each chain; begun again with half the step if many diverge."""
        for _ in range(_MOST_HALVINGS):
            made = self.run(count, most_divergent=MOST_DIVERGENT * CHAINS * count)
            if made.steps.shape[1] == count and made.diverging.mean() <= MOST_DIVERGENT:
                return made
            if made.steps.mean() > MOST_STEPS / 2:
                break
            self.step /= 2
        return self.run(count)

    def run(self, count: int, most_divergent: float = np.inf) -> Transitions:
        """`count` more transitions of each chain, or fewer once too many have diverged."""
        parts, blocks = [], -(-count // _BLOCK)
        with progress.task("Sampling", blocks * _BLOCK) as advance:
            for _ in range(blocks):
                parts.append(self._block(self._fresh_tuning(), adapting=False)[0])
                advance(_BLOCK)
                most_divergent -= parts[-1].diverging.sum()
                if most_divergent < 0:
                    break
        return Transitions.joined(parts).part(slice(count))

    def _fresh_tuning(self) -> tuple[np.ndarray, ...]:
        """The state of `dual_averaging`, at the present step."""
        step, zero = np.full(CHAINS, np.log(self.step)), np.zeros(CHAINS)
        return step, zero, zero, np.zeros(CHAINS, int), step

    def _block(self, tuning: Any, *, adapting: bool) -> tuple[Transitions, Any]:
        numbers = np.arange(CHAINS, dtype=np.uint32) + np.uint32(CHAINS * self.blocks)
        shared = (self.target, self.root, np.uint32(self.seed), np.asarray(adapting), self.depth)
        made = map_sharded(_transitions, shared, (self.points, tuning, numbers), chunk=1)
        transitions, tuning = jax.device_get(made)
        self.points, self.blocks = transitions.points[:, -1], self.blocks + 1
        return transitions, tuning


def _transitions(
    shared: tuple[Target, Array, Array, Array, int], chain: tuple[Point, Any, Array]
) -> tuple[Transitions, Any]:
    (target, root, seed, adapting, depth), (point, tuning, number) = shared, chain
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
        max_tree_depth=(1, depth),
        rng_key=jax.random.fold_in(jax.random.key(seed), number),
    )
    (_, tuning), seen = jax.lax.scan(advance, (first, tuning), np.arange(_BLOCK + 1) == 0)
    return jax.tree.map(lambda column: column[1:], seen), tuning


def _refined(root: Square, seen: Transitions) -> Square:
    """The geometric mean of the draws' covariance and the inverse covariance of their slopes.

    For a normal posterior this is exact as soon as the draws span the space, where their
    covariance alone would need many times as many. For a curved one it is too narrow, so the
    draws' own covariance is then mixed in as far as it differs by more than noise.
    """
    size = len(root)
    white = np.linalg.solve(root, (seen.points - seen.points[0, 0]).reshape(-1, size).T)
    slopes = seen.slopes.reshape(-1, size).T
    if not np.isfinite([white, slopes]).all():
        return root

    def covariance(columns: np.ndarray) -> Square:
        centred = columns - columns.mean(axis=1, keepdims=True)
        return (centred @ centred.T + _OLD_DRAWS * np.eye(size)) / (columns.shape[1] + _OLD_DRAWS)

    def power(matrix: Square, exponent: float) -> Square:
        sizes, directions = np.linalg.eigh(matrix)
        return directions * np.maximum(sizes, 1e-14 * sizes.max()) ** exponent @ directions.T

    steepness = covariance(slopes)
    inner = power(steepness, 0.5) @ covariance(white) @ power(steepness, 0.5)
    mean = power(steepness, -0.5) @ power(inner, 0.25)
    left = covariance(np.linalg.solve(mean, white))
    # As in Ledoit and Wolf's shrinkage, with each draw worth half an independent one.
    noise = 2 * (np.trace(left) ** 2 + np.sum(left**2)) / white.shape[1]
    trust = 1 - noise / max(np.sum((left - np.eye(size)) ** 2), noise)
    return root @ mean @ power(trust * left + (1 - trust) * np.eye(size), 0.5)
