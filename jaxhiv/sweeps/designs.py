"""Where a sweep's draws fall. Draw i depends on the seed and i, never on how work is divided."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, UInt64

from jaxhiv.errors import InputError
from jaxhiv.sweeps.laws import Law

Points = Float[np.ndarray, "draw column"]

# These designs spread a known number of draws, so more cannot be added later.
FIXED_SIZE = ("latin-hypercube", "grid")
_SOBOL_BITS = 32


@dataclasses.dataclass
class Design:
    """`count` draws, with a column for each of `laws`."""

    kind: str
    laws: dict[str, Law]
    count: int
    seed: int
    _sobol: Any = dataclasses.field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, kind: str, laws: dict[str, Law], count: int | None, seed: int) -> "Design":
        """The design, whose size a grid settles by itself."""
        if kind == "grid":
            sizes = []
            for name, law in laws.items():
                if (values := law.grid()) is None:
                    raise InputError(f"sweep.vary: a grid needs points or values for '{name}'.")
                sizes.append(len(values))
            if count not in (None, math.prod(sizes)):
                raise InputError(
                    f"--draws is {count:,}, but the grid has {math.prod(sizes):,} points. Leave "
                    "--draws out, or change the points."
                )
            count = math.prod(sizes)
        if count is None:
            raise InputError("Say how many draws to make, with --draws N.")
        if not 0 < count <= 2**_SOBOL_BITS:
            raise InputError(f"The sweep has {count:,} draws. Give from 1 to {2**_SOBOL_BITS:,}.")
        return cls(kind, laws, count, seed)

    def values(self, start: int, stop: int) -> Points:
        """The draws from `start` up to `stop`."""
        laws = list(self.laws.values())
        if self.kind == "grid":
            axes = [np.asarray(law.grid()) for law in laws]
            places = np.unravel_index(np.arange(start, stop), [len(axis) for axis in axes])
            return np.stack(list(map(np.take, axes, places)), axis=1)
        shares = self.shares(start, stop).clip(2**-54, 1 - 2**-53)
        return np.stack([law.quantile(shares[:, n]) for n, law in enumerate(laws)], axis=1)

    def shares(self, start: int, stop: int) -> Points:
        """The draws as points of the unit cube."""
        if self.kind == "sobol":
            return self._sobol_points(start, stop)
        # Philox counts in blocks of four numbers, so any draw can be reached at once.
        columns = len(self.laws)
        blocks = -(-columns // 4)
        bits = np.random.Philox(key=self.seed, counter=start * blocks)
        raw = bits.random_raw((stop - start, 4 * blocks))[:, :columns]
        shares = (raw >> np.uint64(11)) * 2.0**-53
        if self.kind == "random":
            return shares
        keys = np.random.SeedSequence(self.seed).generate_state(columns * 6, np.uint64)
        numbers = np.arange(start, stop, dtype=np.uint64)
        strata = [_shuffled(numbers, self.count, own) for own in keys.reshape(columns, -1)]
        return (np.stack(strata, axis=1) + shares) / self.count

    def _sobol_points(self, start: int, stop: int) -> Points:
        from scipy.stats import qmc

        if self._sobol is None or self._sobol.num_generated > start:
            self._sobol = qmc.Sobol(len(self.laws), bits=_SOBOL_BITS, rng=self.seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            # Drawing and discarding is as quick as `fast_forward`, which fails for these bits.
            while (gap := start - self._sobol.num_generated) > 0:
                self._sobol.random(min(gap, 2**16))
            return self._sobol.random(stop - start) + 2.0 ** -(_SOBOL_BITS + 1)


def _shuffled(
    numbers: UInt64[np.ndarray, " draw"], count: int, keys: UInt64[np.ndarray, " round"]
) -> UInt64[np.ndarray, " draw"]:
    """A random permutation of range(count), applied without storing it: a Feistel network."""
    half = np.uint64(max(2, -(-(count - 1).bit_length() // 2)))
    mask = (np.uint64(1) << half) - np.uint64(1)
    result, pending = numbers.copy(), np.arange(len(numbers))
    # The network permutes a power of two; repeating it leads what falls outside back inside.
    while len(pending):
        left, right = result[pending] >> half, result[pending] & mask
        for key in keys:
            mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ (mixed >> (np.uint64(64) - half))
        result[pending] = (left << half) | right
        pending = pending[result[pending] >= count]
    return result
