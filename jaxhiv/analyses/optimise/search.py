"""The best way to share a sum within floors and ceilings, by gradients from several starts."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq, minimize

Spending = Float[np.ndarray, " programme"]
# From spending to the objective and its gradient.
Objective = Callable[[Spending], tuple[float, Spending]]


# Every programme starts with at least this share, so that it can take what the others may not.
_LEAST_SHARE = 1e-9
# Spending that is closer than this share of the total to its floor is put at the floor.
_ROUNDING = 1e-9


class Allocation(NamedTuple):
    """Where a search ended."""

    value: float
    spending: Spending
    converged: bool


class Limits(NamedTuple):
    """The least and the most that each programme may get."""

    floors: Spending
    ceilings: Spending

    def share(self, proportions: Spending, total: float) -> Spending:
        """The total in these proportions, as far as the limits allow."""
        shares = np.maximum(proportions / max(proportions.sum(), 1e-300), _LEAST_SHARE)

        def spending(scale: float) -> Spending:
            return np.clip(scale * shares, self.floors, self.ceilings)

        largest_scale = 2 * total / shares.min()
        if total <= self.floors.sum():
            return spending(0)
        if total >= spending(largest_scale).sum():
            return spending(largest_scale)
        scale = brentq(lambda scale: spending(scale).sum() - total, 0, largest_scale, maxiter=500)
        return spending(scale)


def search(
    objective: Objective, limits: Limits, total: float, starts: Iterable[Spending]
) -> list[Allocation]:
    """The end of the search from each start's proportions, best first."""
    ends = [_descend(objective, limits, total, limits.share(start, total)) for start in starts]
    return sorted(ends, key=lambda end: end.value)


def _descend(objective: Objective, limits: Limits, total: float, start: Spending) -> Allocation:
    """One search, by sequential quadratic programming (SLSQP: Kraft 1988)."""
    start_value, slopes = objective(start)
    # The search sees shares of the total, and an objective that changes by about 1 across them.
    scale = total * np.abs(slopes).max()
    has_choice = limits.floors.sum() < total < limits.ceilings.sum()
    if not (scale > 0 and has_choice):
        return Allocation(start_value, start, bool(np.isfinite(start_value)))

    def scaled(shares: Spending) -> tuple[float, Spending]:
        value, slopes = objective(shares * total)
        return (value - start_value) / scale, slopes * total / scale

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
    spending = np.where(spending - limits.floors < _ROUNDING * total, limits.floors, spending)
    return Allocation(start_value + result.fun * scale, spending, bool(result.success))
