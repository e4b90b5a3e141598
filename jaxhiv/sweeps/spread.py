"""The spread of every output over a store's draws, in memory that does not grow with them."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxhiv.sweeps.store import Store

# The most values held at once, over all the outputs that are read together.
MOST_HELD = 2**24
# 2**64 over the golden ratio.
_GOLDEN = 0x9E3779B97F4A7C15


@dataclasses.dataclass(frozen=True)
class OutputSummary:
    """One output over the `count` finite draws. `ordered` is all of them, or else a sample."""

    count: int
    mean: float
    sd: float
    minimum: float
    maximum: float
    ordered: Float[np.ndarray, " draw"]

    def quantiles(self, shares: Sequence[float]) -> Float[np.ndarray, " share"]:
        """As `numpy.quantile`, without sorting again."""
        places = np.array(shares) * (len(self.ordered) - 1)
        below = self.ordered[np.floor(places).astype(int)]
        above = self.ordered[np.ceil(places).astype(int)]
        return below + (places % 1) * (above - below)


def spreads(store: Store, outputs: Sequence[str], draws: int) -> Iterator[OutputSummary]:
    """A summary of each output in turn, or none if no draw is finite."""
    outputs_per_pass = max(1, MOST_HELD // draws)
    for first in range(0, len(outputs), outputs_per_pass):
        yield from _summarise(store, outputs[first : first + outputs_per_pass], draws)


def _summarise(store: Store, names: Sequence[str], draws: int) -> Iterator[OutputSummary]:
    """One pass through the store, which combines the moments of its parts."""
    counts, means, squares, lows, highs = [], [], [], [], []
    samples: list[np.ndarray] = []
    for part_draws, path in store.parts().items():
        *columns, finite = map(np.asarray, store.read(part_draws, path, [*names, "finite"]).columns)
        values = np.array(columns, float)
        if not finite.all():
            values = values.compress(finite, axis=1)
        if not values.size:
            continue
        counts.append(values.shape[1])
        means.append(values.mean(axis=1))
        squares.append(values.var(axis=1) * values.shape[1])
        lows.append(values.min(axis=1))
        highs.append(values.max(axis=1))
        if draws > MOST_HELD:
            # A draw is kept if the fractional part of its number over the golden ratio is small.
            # Unlike taking every k-th draw, that cannot line up with an axis of a grid.
            fractions = (
                np.arange(part_draws.start, part_draws.stop, dtype=np.uint64)[finite] * _GOLDEN
            )
            chosen = fractions < 2**64 * MOST_HELD // draws
            if not samples:
                # The sample is never empty.
                chosen[0] = True
            values = values.compress(chosen, axis=1)
        samples.append(values)
    if not counts:
        return
    count = sum(counts)
    mean = np.average(means, axis=0, weights=counts)
    # The sums of squares within the parts, and that between them.
    total_squares = np.sum(squares, axis=0) + np.dot(counts, (means - mean) ** 2)
    sd = np.sqrt(total_squares / (count - 1)) if count > 1 else np.full(len(names), np.nan)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    if count > 1:
        sd[low == high] = 0
    for output in range(len(names)):
        ordered = np.concatenate([sample[output] for sample in samples])
        ordered.sort()
        yield OutputSummary(count, mean[output], sd[output], low[output], high[output], ordered)
