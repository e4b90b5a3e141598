"""What both Hamiltonian samplers share: their transitions, their sampling loop and their metric.

The metric is held as `root`, a square root of the posterior's approximate covariance. Whitened
coordinates z are those with point = root @ z, in which the posterior is roughly standard normal.
"""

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
    """Where each transition ended, and how it went.

    `slopes` are the gradients of minus the log density, in whitened coordinates.
    """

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
        """These transitions of every chain."""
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
        done = 0 if earlier is None else earlier.length
        allowed_divergences = MOST_DIVERGENT * len(self.points) * count
        with progress.task("Sampling", count - done) as show:
            while done < count:
                block = self.advance(min(count - done, self.block_length))
                parts.append(block)
                done += block.length
                show(block.length)
                # Half the step size doubles the number of steps, which must stay within its limit.
                has_room = block.steps.mean() <= self.most_steps / 2
                can_halve = has_room and self.halvings < _MOST_HALVINGS
                if can_halve and sum(part.diverging.sum() for part in parts) > allowed_divergences:
                    show(-done)
                    self.step /= 2
                    self.halvings += 1
                    parts, done = [], 0
        return Transitions.joined(parts)


def refined_root(root: Square, window: Transitions) -> Square:
    """The root of a better metric, from a window of warm-up.

    With C the covariance of the whitened draws and G that of their gradients, the metric is the
    geometric mean of C and the inverse of G:

        G**-1/2 (G**1/2 C G**1/2)**1/2 G**-1/2

    For a normal posterior this is exact as soon as the draws span the space, where C alone would
    need many times as many. For a curved one it is too narrow, so C is then mixed in as far as it
    differs by more than noise.
    """
    size = len(root)
    offsets = window.points - window.points[0, 0]
    whitened = np.linalg.solve(root, offsets.reshape(-1, size).T)
    gradients = window.slopes.reshape(-1, size).T
    if not np.isfinite([whitened, gradients]).all():
        return root

    gradient_covariance = _regularised_covariance(gradients)
    gradient_root = _matrix_power(gradient_covariance, 0.5)
    inner = gradient_root @ _regularised_covariance(whitened) @ gradient_root
    mean_root = _matrix_power(gradient_covariance, -0.5) @ _matrix_power(inner, 0.25)

    # The draws' covariance under that metric is shrunk towards the identity (Ledoit and Wolf
    # 2004), with each draw worth half an independent one.
    residual = _regularised_covariance(np.linalg.solve(mean_root, whitened))
    noise = 2 * (np.trace(residual) ** 2 + np.sum(residual**2)) / whitened.shape[1]
    weight = 1 - noise / max(np.sum((residual - np.eye(size)) ** 2), noise)
    shrunk = weight * residual + (1 - weight) * np.eye(size)
    return root @ mean_root @ _matrix_power(shrunk, 0.5)


def _regularised_covariance(columns: Float[np.ndarray, "moving draw"]) -> Square:
    """In whitened coordinates, where the old metric is the identity."""
    size, count = columns.shape
    centred = columns - columns.mean(axis=1, keepdims=True)
    return (centred @ centred.T + _OLD_DRAWS * np.eye(size)) / (count + _OLD_DRAWS)


def _matrix_power(symmetric: Square, exponent: float) -> Square:
    eigenvalues, eigenvectors = np.linalg.eigh(symmetric)
    eigenvalues = np.maximum(eigenvalues, 1e-14 * eigenvalues.max())
    return eigenvectors * eigenvalues**exponent @ eigenvectors.T
