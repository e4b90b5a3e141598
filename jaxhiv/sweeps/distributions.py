"""The distributions from which a sweep draws, by their quantile functions."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxhiv.priors.families import SWEEP_FAMILIES

Numbers = Float[np.ndarray, "*draw"]


@dataclasses.dataclass(frozen=True)
class Marginal:
    """One of `SWEEP_FAMILIES`, or "values" for equally likely ones. A grid takes `points`."""

    family: str
    numbers: tuple[float, ...]
    points: int | None = None

    def quantile(self, share: Numbers) -> Numbers:
        """The value below which `share` of the draws fall."""
        if self.family == "values":
            return np.take(self.numbers, (share * len(self.numbers)).astype(int), mode="clip")
        quantile = SWEEP_FAMILIES[self.family].quantile
        assert quantile is not None
        return quantile(share, *self.numbers)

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
