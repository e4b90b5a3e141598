"""What both Hamiltonian samplers share: their transitions, their running and their metric."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhiv import progress
from jaxhiv.inference.bayes.diagnostics import MOST_DIVERGENT
from jaxhiv.inference.bayes.target import Setting, Square, Target

# Draws are stored as this many chains.
CHAINS = 4
# The old metric counts for this many draws, which fills the directions that a window missed.
_OLD_DRAWS = 5
_MOST_HALVINGS = 3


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

    @property
    def length(self) -> int:
        return self.steps.shape[1]

    def part(self, which: slice | np.ndarray) -> "Transitions":
        return Transitions(*(column[:, which] for column in self))


@dataclasses.dataclass
class Chains(abc.ABC):
    """Chains that can be run further. Their draws depend on the seed, and not on the devices."""

    target: Target
    points: Float[np.ndarray, "chain moving"]
    root: Square
    step: float
    halvings: int = dataclasses.field(default=0, kw_only=True)

    # The sampler's name in results, its limit of steps in a transition, and the transitions in
    # one call of its program.
    name: ClassVar[str]
    most_steps: ClassVar[int]
    block_length: ClassVar[int]

    @classmethod
    @abc.abstractmethod
    def warmed_up(cls, setting: Setting, seed: int) -> Self:
        """Chains that set out from the optimum, and have learnt a metric and a step size."""

    @abc.abstractmethod
    def advance(self, count: int) -> Transitions:
        """The next `count` transitions of each chain, at most `block_length`."""

    def sample(self, count: int, earlier: Transitions | None = None) -> Transitions:
        """`count` transitions of each chain, which begin with any `earlier` ones.

        Whenever too many have diverged, all are dropped and the step is halved, up to three times.
        """
        parts = [] if earlier is None else [earlier]
        allowed = MOST_DIVERGENT * len(self.points) * count
        with progress.task("Sampling", count - sum(part.length for part in parts)) as show:
            while (missing := count - sum(part.length for part in parts)) > 0:
                parts.append(self.advance(min(missing, self.block_length)))
                show(parts[-1].length)
                has_room = parts[-1].steps.mean() <= self.most_steps / 2
                can_halve = has_room and self.halvings < _MOST_HALVINGS
                if can_halve and sum(part.diverging.sum() for part in parts) > allowed:
                    show(-sum(part.length for part in parts))
                    self.step, self.halvings, parts = self.step / 2, self.halvings + 1, []
        return Transitions.joined(parts)


def refined_root(root: Square, window: Transitions) -> Square:
    """The geometric mean of the draws' covariance and the inverse covariance of their slopes.

    For a normal posterior this is exact as soon as the draws span the space, where their
    covariance alone would need many times as many. For a curved one it is too narrow, so the
    draws' own covariance is then mixed in as far as it differs by more than noise.
    """
    size = len(root)
    white = np.linalg.solve(root, (window.points - window.points[0, 0]).reshape(-1, size).T)
    slopes = window.slopes.reshape(-1, size).T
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
