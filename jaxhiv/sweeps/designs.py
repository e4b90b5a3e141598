"""Where a sweep's draws fall. Draw i depends on the seed and i, never on how work is divided."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, UInt64

from jaxhiv.errors import InputError
from jaxhiv.sweeps.distributions import Marginal
from jaxhiv.sweeps.limits import MAX_DRAWS, MAX_GRID_POINTS, check_draws

Points = Float[np.ndarray, "draw column"]

# These designs spread a known number of draws, so more cannot be added later.
FIXED_SIZE = ("latin-hypercube", "grid")
_SOBOL_BITS = 30
_FEISTEL_ROUNDS = 6
# Odd multipliers that scatter bits, from the SplitMix64 generator.
_HASH_MULTIPLIERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9)


@dataclasses.dataclass(frozen=True)
class Design:
    """`count` draws, with a column for each of `marginals`."""

    kind: str
    marginals: dict[str, Marginal]
    count: int
    seed: int

    @classmethod
    def of(
        cls, kind: str, marginals: dict[str, Marginal], count: int | None, seed: int
    ) -> "Design":
        """The design, whose size a grid settles by itself."""
        if kind == "grid":
            points = _grid_size(marginals)
            if count not in (None, points):
                raise InputError(
                    f"--draws is {count:,}, but the grid has {points:,} points. Leave --draws "
                    "out, or change the points."
                )
            count = points
        if count is None:
            raise InputError("Say how many draws to make, with --draws N.")
        check_draws(count)
        return cls(kind, marginals, count, seed)

    def values(self, draws: range) -> Points:
        """The values of these draws."""
        marginals = list(self.marginals.values())
        if self.kind == "grid":
            return _grid_values(marginals, draws)
        # At exactly 0 or 1 a quantile may be infinite.
        shares = self.shares(draws).clip(2**-54, 1 - 2**-53)
        pairs = zip(marginals, shares.T, strict=True)
        return np.stack([marginal.quantile(column) for marginal, column in pairs]).T

    def shares(self, draws: range) -> Points:
        """The draws as points of the unit cube."""
        columns = len(self.marginals)
        if self.kind == "sobol":
            return self._sobol_points(draws)
        # NumPy promises the raw stream for ever, and can jump to any place in it.
        bits = np.random.PCG64(self.seed).advance(draws.start * columns)
        # The top 53 of 64 random bits make a uniform number.
        shares = (bits.random_raw((len(draws), columns)) >> 11).view(np.int64) * 2.0**-53
        if self.kind == "random":
            return shares
        # A Latin hypercube: each column visits the strata in a random order of its own.
        keys = np.random.SeedSequence([self.seed, 1]).generate_state(
            columns * _FEISTEL_ROUNDS, np.uint64
        )
        strata = [
            _shuffled(_numbers(draws), self.count, column_keys)
            for column_keys in keys.reshape(columns, -1)
        ]
        return (np.stack(strata, axis=1) + shares) / self.count

    def _sobol_points(self, draws: range) -> Points:
        """By Gray code (Antonov and Saleev 1979), which can start at any draw.

        Point i is the first point, XOR the direction of each bit that is set in the Gray code of i.
        """
        first, directions = self._sobol_basis
        gray_code = draws.start ^ (draws.start >> 1)
        set_bits = [bit for bit in range(len(directions)) if gray_code >> bit & 1]
        start = first ^ np.bitwise_xor.reduce(directions[set_bits])
        # Each point differs from the one before by the direction of its number's lowest bit.
        later_draws = _numbers(draws[1:])
        lowest_bits = np.bitwise_count(later_draws ^ (later_draws - 1)) - 1
        steps = directions[lowest_bits]
        return (np.bitwise_xor.accumulate(np.vstack([start, steps])) + 0.5) / 2**_SOBOL_BITS

    @functools.cached_property
    def _sobol_basis(
        self,
    ) -> tuple[UInt64[np.ndarray, " column"], UInt64[np.ndarray, "bit column"]]:
        """The first point and the directions of SciPy's scrambled sequence, which cannot jump."""
        from scipy.stats import qmc

        engine = qmc.Sobol(len(self.marginals), bits=_SOBOL_BITS, rng=self.seed)

        def next_point() -> UInt64[np.ndarray, " column"]:
            return (engine.random(1)[0] * 2**_SOBOL_BITS).astype(np.uint64)

        first = next_point()
        directions = [first ^ next_point()]
        for bit in range(1, (self.count - 1).bit_length()):
            # The Gray code of 2**bit has that bit and the one below it.
            engine.fast_forward(2**bit - engine.num_generated)
            directions.append(next_point() ^ first ^ directions[-1])
        return first, np.array(directions)


@dataclasses.dataclass(frozen=True)
class SaltelliDesign:
    """Groups of draws for Sobol indices: A, B, and then A with each column in turn from B.

    A and B are the two halves of a point of `pairs` (Saltelli and others 2010).
    """

    marginals: dict[str, Marginal]
    pairs: Design

    @classmethod
    def of(cls, marginals: dict[str, Marginal], groups: int, seed: int) -> "SaltelliDesign":
        """The design with `groups` pairs of A and B."""
        both = {f"{side} {name}": marginal for side in "AB" for name, marginal in marginals.items()}
        return cls(marginals, Design.of("sobol", both, groups, seed))

    @property
    def kind(self) -> str:
        return "saltelli"

    @property
    def seed(self) -> int:
        return self.pairs.seed

    @property
    def count(self) -> int:
        return self.pairs.count * (len(self.marginals) + 2)

    def values(self, draws: range) -> Points:
        """The values of these draws."""
        columns = len(self.marginals)
        group, member = np.divmod(np.arange(draws.start, draws.stop), columns + 2)
        pairs = self.pairs.values(range(group[0], group[-1] + 1))[group - group[0]]
        # Member 0 of a group is A, member 1 is B, and member 2 + j has column j from B.
        from_b = (member[:, None] == 1) | (member[:, None] - 2 == np.arange(columns))
        return np.where(from_b, pairs[:, columns:], pairs[:, :columns])


def _grid_size(marginals: dict[str, Marginal]) -> int:
    """The number of combinations, if every column has its points and they are not too many."""
    combinations = 1
    for name, marginal in marginals.items():
        points = marginal.grid_size()
        if points is None:
            raise InputError(f"sweep.vary: a grid needs points or values for '{name}'.")
        if points > MAX_GRID_POINTS:
            raise InputError(
                f"sweep.vary: '{name}' has {points:,} points, above the limit of "
                f"{MAX_GRID_POINTS:,} for one quantity. Give fewer."
            )
        combinations *= points
    if combinations > MAX_DRAWS:
        raise InputError(
            f"sweep.vary: the grid has more combinations than the limit of {MAX_DRAWS:,} draws. "
            "Give fewer points, or another design."
        )
    return combinations


def _grid_values(marginals: list[Marginal], draws: range) -> Points:
    """The last column changes fastest. `np.unravel_index` would allow only 64 columns."""
    remaining = np.arange(draws.start, draws.stop)
    columns = []
    for marginal in reversed(marginals):
        axis = marginal.grid()
        remaining, places = np.divmod(remaining, len(axis))
        columns.append(axis[places])
    return np.stack(columns[::-1]).T


def _numbers(draws: range) -> UInt64[np.ndarray, " draw"]:
    return np.arange(draws.start, draws.stop, dtype=np.uint64)


def _shuffled(
    numbers: UInt64[np.ndarray, " draw"], count: int, keys: UInt64[np.ndarray, " round"]
) -> UInt64[np.ndarray, " draw"]:
    """A random permutation of range(count), applied without storing it: a Feistel network."""
    bits = max(4, (count - 1).bit_length())
    result = numbers.copy()
    pending = np.arange(len(numbers))
    # The network permutes a power of two. It is applied again to any result of `count` or more,
    # until that falls within the range (cycle walking).
    while len(pending):
        left_bits, right_bits = bits // 2, bits - bits // 2
        left, right = result[pending] >> right_bits, result[pending] & (2**right_bits - 1)
        for key in keys:
            hashed = (right + key) * _HASH_MULTIPLIERS[0]
            hashed = (hashed ^ (hashed >> 32)) * _HASH_MULTIPLIERS[1]
            left, right = right, left ^ (hashed >> (64 - left_bits))
            left_bits, right_bits = right_bits, left_bits
        result[pending] = (left << right_bits) | right
        pending = pending[result[pending] >= count]
    return result
