"""Hamiltonian Monte Carlo in lock step: one chain in each lane, all with the same number of steps.

NUTS gives each chain a trajectory of its own length, so its chains cannot share a vector. Here the
length is drawn at random for all lanes at once, which keeps it from resonating with any direction
of the posterior (jittered HMC: Neal 2011). Warm-up pools the lanes to learn the metric, the step
size and the mean length.
"""

import dataclasses
from typing import Self

import numpy as np
from scipy.special import ndtri

from jaxhiv import progress
from jaxhiv.inference.bayes.chains import Chains, Transitions, refined_root
from jaxhiv.inference.bayes.density import LANES, MOVES_PER_CALL, Moves, run_moves
from jaxhiv.inference.bayes.target import Setting

# Warm-up retunes the step after each block of transitions, and the rest after each window of
# blocks. The first window leaves the peak, and the last tunes the step to the final metric.
_BLOCK = 8
_WINDOWS = (2, 2, 3, 5, 3)
_TARGET_ACCEPTANCE = 0.85
# In a standard normal posterior, a quarter of an orbit leads to an independent point.
_QUARTER_ORBIT = np.pi / 2
# The correlation between the ends of an accepted trajectory, in the slowest coordinate.
_TARGET_CORRELATION = 0.4
# Durations are uniform within this share of their mean.
_DURATION_JITTER = 0.5
# Each lane's step is shortened at random by up to this share, for regions of high curvature.
_STEP_JITTER = 0.3


@dataclasses.dataclass
class LockStep(Chains):
    """`duration` is the mean of a trajectory's steps times their size."""

    rng: np.random.Generator
    duration: float = _QUARTER_ORBIT

    name = "hmc"
    most_steps = 127
    block_length = MOVES_PER_CALL - 1

    @classmethod
    def warmed_up(cls, setting: Setting, seed: int) -> Self:
        points = np.tile(setting.start, (LANES, 1))
        # The best step size falls as the fourth root of the dimension (Beskos and others 2013).
        step = points.shape[1] ** -0.25
        chains = cls(setting.target, points, setting.root, step, np.random.default_rng(seed))
        with progress.task("Warming up", sum(_WINDOWS) * _BLOCK) as show:
            for window, length in enumerate(_WINDOWS):
                blocks = []
                for number in range(1, length + 1):
                    blocks.append(chains.advance(_BLOCK))
                    # Diminishing gains average out the noise of single blocks.
                    chains.step *= _step_factor(blocks[-1].acceptance.mean()) ** (number**-0.5)
                    show(_BLOCK)
                transitions = Transitions.joined(blocks)
                if window > 1:
                    duration = chains.duration * _duration_factor(transitions)
                    chains.duration = max(duration, _QUARTER_ORBIT)
                if 0 < window < len(_WINDOWS) - 1:
                    chains.root = refined_root(chains.root, transitions)
        return chains

    @property
    def is_suitable(self) -> bool:
        """Whether trajectories are short. Long ones mean a curved posterior, which suits NUTS."""
        return self.duration / self.step <= self.most_steps / 2

    def advance(self, count: int) -> Transitions:
        # The first move is a jump to where the chains are, and is dropped from the result.
        shape = LANES, count + 1
        vectors = self.rng.standard_normal((*shape, len(self.root)))
        vectors[:, 0] = self.points
        durations = self.duration * (1 + _DURATION_JITTER * self.rng.uniform(-1, 1, count))
        leapfrogs = np.ceil(durations / self.step).clip(1, self.most_steps).astype(int)
        moves = Moves(
            is_jump=np.arange(count + 1) == 0,
            leapfrogs=np.append(1, leapfrogs),
            vector=vectors,
            step=self.step * (1 - _STEP_JITTER * self.rng.uniform(size=shape)),
            allowance=self.rng.standard_exponential(shape),
        )
        state, energy, acceptance, diverging = run_moves(self.target, self.root, moves)
        self.points = state.point[:, -1]
        with np.errstate(invalid="ignore"):
            slopes = -state.gradient @ self.root
        steps = np.broadcast_to(moves.leapfrogs, shape)
        fields = state.point, slopes, state.log_density, energy, acceptance, steps, diverging
        return Transitions(*fields).part(slice(1, None))


def _step_factor(acceptance: float) -> float:
    """The factor on the step size that would give the target acceptance rate.

    It solves acceptance = 2 Phi(-c step**2), for an unknown c (Beskos and others 2013).
    """
    ratio = ndtri(_TARGET_ACCEPTANCE / 2) / ndtri(np.clip(acceptance, 1e-12, 0.999) / 2)
    return float(min(np.sqrt(ratio), 1.5))


def _duration_factor(window: Transitions) -> float:
    """The factor on the duration that would give the target correlation.

    It solves correlation = cos(c duration), which holds for a normal posterior. Each coordinate's
    correlation is 1 - E[jump**2] / (2 variance), over the accepted jumps.
    """
    jumps = np.diff(window.points, axis=1)
    jumps = jumps[jumps.any(axis=2)]
    if len(jumps) < window.steps.size / 4:
        # Too few were accepted to judge by.
        return 1.0
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = 1 - np.mean(jumps**2, axis=0) / (2 * window.points.var(axis=(0, 1)))
    angle = np.arccos(np.nanmax(correlations).clip(-1, 0.99))
    return float(np.clip(np.arccos(_TARGET_CORRELATION) / angle, 0.8, 2))
