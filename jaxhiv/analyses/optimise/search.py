"""The best way to share a sum within floors and ceilings, by gradients from several starts."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq, minimize

Spending = Float[np.ndarray, " programme"]
# From spending to the objective and its gradient.
Objective = Callable[[Spending], tuple[float, Spending]]


class Allocation(NamedTuple):
    """Where a search ended."""

    value: float
    spending: Spending
    converged: bool


class Limits(NamedTuple):
    """The least and the most that each programme may get."""

    floors: Spending
    ceilings: Spending

    def fitted(self, shares: Spending, total: float) -> Spending:
        """The total in these proportions, as far as the limits allow."""
        shares = np.maximum(shares / max(shares.sum(), 1e-300), 1e-9)

        def spending(scale: float) -> Spending:
            return np.clip(scale * shares, self.floors, self.ceilings)

        most = 2 * total / shares.min()
        if total <= self.floors.sum() or total >= spending(most).sum():
            return spending(0 if total <= self.floors.sum() else most)
        return spending(brentq(lambda scale: spending(scale).sum() - total, 0, most, maxiter=500))


def search(
    objective: Objective, limits: Limits, total: float, starts: Iterable[Spending]
) -> list[Allocation]:
    """The end of the search from each start's proportions, best first."""
    ends = [_descend(objective, limits, total, limits.fitted(start, total)) for start in starts]
    return sorted(ends, key=lambda end: end.value)


def _descend(objective: Objective, limits: Limits, total: float, start: Spending) -> Allocation:
    value, slopes = objective(start)
    # The search sees shares of the total, and an objective that changes by about 1 across them.
    scale = total * np.abs(slopes).max()
    if not (scale > 0 and limits.floors.sum() < total < limits.ceilings.sum()):
        return Allocation(value, start, bool(np.isfinite(value)))

    def scaled(shares: Spending) -> tuple[float, Spending]:
        here, slopes = objective(shares * total)
        return (here - value) / scale, slopes * total / scale

    result = minimize(
        scaled,
        start / total,
        jac=True,
        method="SLSQP",
        bounds=list(zip(limits.floors / total, limits.ceilings / total, strict=True)),
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-11, "maxiter": 200},
    )
    spending = np.clip(result.x * total, limits.floors, limits.ceilings)
    spending = np.where(spending - limits.floors < 1e-9 * total, limits.floors, spending)
    return Allocation(value + result.fun * scale, spending, bool(result.success))
