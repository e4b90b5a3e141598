"""The spread of every output over a store's draws, in memory that does not grow with them."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxhiv.sweeps.store import Store

# The most values held at once, over all the outputs that are read together.
MOST_HELD = 2**24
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
        below, above = (self.ordered[way(places).astype(int)] for way in (np.floor, np.ceil))
        return below + (places % 1) * (above - below)


def spreads(store: Store, outputs: Sequence[str], draws: int) -> Iterator[OutputSummary]:
    """A spread for each output in turn, or none if no draw is finite."""
    together = max(1, MOST_HELD // draws)
    for first in range(0, len(outputs), together):
        yield from _together(store, outputs[first : first + together], draws)


def _together(store: Store, names: Sequence[str], draws: int) -> Iterator[OutputSummary]:
    counts, means, squares, lows, highs = [], [], [], [], []
    samples: list[np.ndarray] = []
    for held, path in store.parts().items():
        *columns, finite = map(np.asarray, store.read(held, path, [*names, "finite"]).columns)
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
            # Chosen by the golden ratio, which falls into step with no grid.
            turns = np.arange(held.start, held.stop, dtype=np.uint64)[finite] * _GOLDEN
            chosen = turns < 2**64 * MOST_HELD // draws
            chosen[0] |= not samples
            values = values.compress(chosen, axis=1)
        samples.append(values)
    if not counts:
        return
    count, mean = sum(counts), np.average(means, axis=0, weights=counts)
    square = np.sum(squares, axis=0) + np.dot(counts, (means - mean) ** 2)
    sd = np.sqrt(square / (count - 1)) if count > 1 else np.full(len(names), np.nan)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    if count > 1:
        sd[low == high] = 0
    for n in range(len(names)):
        ordered = np.concatenate([sample[n] for sample in samples])
        ordered.sort()
        yield OutputSummary(count, mean[n], sd[n], low[n], high[n], ordered)
