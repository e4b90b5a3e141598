"""The distributions from which a sweep draws, each given by its quantile function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Numbers = Float[np.ndarray, "*draw"]


class MarginalFamily(NamedTuple):
    """The names of a distribution's numbers, what they must satisfy, and its quantiles."""

    keys: tuple[str, ...]
    requirement: str
    holds: Callable[..., bool]
    quantile: Callable[..., Numbers]


def _special() -> Any:
    # A quarter of a second that sweeps of other distributions, and other commands, need not wait.
    from scipy import special

    return special


def _triangular(share: Numbers, low: float, mode: float, high: float) -> Numbers:
    rising = low + np.sqrt(share * (high - low) * (mode - low))
    return np.where(
        rising < mode, rising, high - np.sqrt((1 - share) * (high - low) * (high - mode))
    )


DISTRIBUTIONS = {
    "uniform": MarginalFamily(
        ("low", "high"),
        "low below high",
        lambda low, high: low < high,
        lambda share, low, high: low * (1 - share) + high * share,
    ),
    "loguniform": MarginalFamily(
        ("low", "high"),
        "low above 0 and below high",
        lambda low, high: 0 < low < high,
        lambda share, low, high: np.minimum(low * (high / low) ** share, high),
    ),
    "normal": MarginalFamily(
        ("mean", "sd"),
        "sd above 0",
        lambda mean, sd: sd > 0,
        lambda share, mean, sd: mean + sd * _special().ndtri(share),
    ),
    "lognormal": MarginalFamily(
        ("median", "sigma"),
        "median and sigma above 0",
        lambda median, sigma: min(median, sigma) > 0,
        lambda share, median, sigma: median * np.exp(sigma * _special().ndtri(share)),
    ),
    "triangular": MarginalFamily(
        ("low", "mode", "high"),
        "low below high, and mode between them",
        lambda low, mode, high: low <= mode <= high and low < high,
        _triangular,
    ),
    "beta": MarginalFamily(
        ("a", "b"),
        "a and b above 0",
        lambda a, b: min(a, b) > 0,
        lambda share, a, b: _special().betaincinv(a, b, share),
    ),
    "gamma": MarginalFamily(
        ("shape", "rate"),
        "shape and rate above 0",
        lambda shape, rate: min(shape, rate) > 0,
        lambda share, shape, rate: _special().gammaincinv(shape, share) / rate,
    ),
}


@dataclasses.dataclass(frozen=True)
class Marginal:
    """One of `DISTRIBUTIONS`, or "values" for equally likely ones. A grid takes `points`."""

    family: str
    numbers: tuple[float, ...]
    points: int | None = None

    def quantile(self, share: Numbers) -> Numbers:
        """The value below which `share` of the draws fall."""
        if self.family == "values":
            return np.take(self.numbers, (share * len(self.numbers)).astype(int), mode="clip")
        return DISTRIBUTIONS[self.family].quantile(share, *self.numbers)

    def grid_size(self) -> int | None:
        """The number of values on a grid, if it was given."""
        return len(self.numbers) if self.family == "values" else self.points

    def grid(self) -> Numbers:
        """A grid's values: from end to end of a range, else the middles of equally likely bins."""
        if self.family == "values":
            return np.array(self.numbers)
        assert self.points is not None
        if self.family in ("uniform", "loguniform") and self.points > 1:
            return self.quantile(np.linspace(0, 1, self.points))
        return self.quantile((np.arange(self.points) + 0.5) / self.points)
