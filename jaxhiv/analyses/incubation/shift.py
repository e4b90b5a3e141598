"""The profile likelihood of the shift.

It has a kink wherever the shift passes the lower end of a row, and its maximum is often on one.
So the other parameters are fitted at each kink and on a grid, and no derivative is taken.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtr, chdtri

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.profile import profile_intervals
from jaxhiv.io.incubation.waiting_times import WaitingTimes
from jaxhiv.models.incubation import Incubation

Shifts = Float[np.ndarray, " shift"]

# As shares of the earliest onset, near which the likelihood changes fastest.
_GRID = np.append(np.arange(12) / 12, 1 - np.array([4e-2, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9]))
_MOST_KINKS = 30
_HALVINGS = 10
_SLICES = 7


class ShiftProfile:
    """Fits at shifts from 0 to the earliest onset, of which `best` is the highest.

    With `singular`, the density can be infinite where it starts. An exact earliest onset then
    makes the likelihood rise without end as the shift nears it. That last climb is set aside,
    and `spike` says so; if nothing else is left, there is no `best`.
    """

    def __init__(
        self, fit_at: Callable[[float], Fit[Incubation]], rows: WaitingTimes, singular: bool
    ) -> None:
        self._fit_at = fit_at
        self._fits: dict[float, Fit[Incubation]] = {}
        self._heights: dict[float, float] = {}
        self.earliest = self._last = float(rows.upper.min())
        ends = np.append(rows.lower, rows.truncated_below)
        self._kinks = np.unique(ends[(ends > 0) & (ends < self.earliest)])
        for shift in np.union1d(self.earliest * _GRID, _thinned(self._kinks, _MOST_KINKS)):
            self.at(shift)
        shifts, heights = self._curve()
        sharp = rows.exact & (rows.window == 0) & (rows.upper == self.earliest)
        falling = np.flatnonzero(heights[1:] < heights[:-1])
        self.spike = bool(singular and sharp.any() and heights[-1] >= heights[-2])
        if self.spike:
            self._last = shifts[falling[-1] + 1] if len(falling) else -1.0
        self.best = self._maximum() if self._last >= 0 else None

    def at(self, shift: float) -> Fit[Incubation]:
        """The fit with the shift held at this value."""
        if shift not in self._fits:
            fitted = self._fits[shift] = self._fit_at(shift)
            height = float(fitted.log_likelihood)
            self._heights[shift] = height if np.isfinite(height) else -np.inf
        return self._fits[shift]

    def limits(self, level: float) -> tuple[float, float]:
        """The least and the greatest shift that the likelihood-ratio test does not reject."""
        floor = self._floor(level)
        shifts, heights = self._curve()
        first, last = np.flatnonzero(heights >= floor)[[0, -1]]
        return (
            0.0 if first == 0 else self._crossing(shifts[first], shifts[first - 1], floor),
            self.earliest
            if last == len(shifts) - 1
            else self._crossing(shifts[last], shifts[last + 1], floor),
        )

    def widened(
        self, own: Intervals, reported: Incubation, profiled: list[str], level: float
    ) -> Intervals:
        """The union of the profile intervals at shifts across the shift's own interval.

        Each has only the fall in log-likelihood that its shift has not already used.
        """
        lower, upper = self.limits(level)
        kinks = _thinned(self._kinks[(self._kinks > lower) & (self._kinks < upper)], _SLICES)
        even = np.linspace(lower, min(upper, self._last, self.earliest * _GRID[-1]), _SLICES + 2)
        by_name = dict(own.by_name)
        for shift in np.union1d(even, kinks):
            fitted = self.at(shift)
            if (spare := self._heights[shift] - self._floor(level)) <= 1e-2 or fitted.reason:
                continue
            fitted = dataclasses.replace(fitted, model=reported.replace(fitted.model.parameters()))
            part = profile_intervals(fitted, Uncertainty("profile", chdtr(1, 2 * spare)), profiled)
            for name, old in by_name.items():
                by_name[name] = old._replace(
                    lower=np.where(part[name].lower < old.lower, part[name].lower, old.lower),
                    upper=np.where(part[name].upper > old.upper, part[name].upper, old.upper),
                )
        return dataclasses.replace(own, by_name=by_name)

    def table(self) -> pd.DataFrame:
        """The profile, as far down as is worth drawing."""
        shifts, heights = self._curve()
        shown = heights >= min(heights[0], heights.max() - 5)
        return pd.DataFrame({"shift": shifts[shown], "log_likelihood": heights[shown]})

    def _curve(self) -> tuple[Shifts, Shifts]:
        shifts = np.array(sorted(shift for shift in self._heights if shift <= self._last))
        return shifts, np.array([self._heights[shift] for shift in shifts])

    def _floor(self, level: float) -> float:
        assert self.best is not None
        return self._heights[self.best] - chdtri(1, 1 - level) / 2

    def _maximum(self) -> float:
        for _ in range(_HALVINGS):
            shifts, heights = self._curve()
            top = int(heights.argmax())
            for beside in (top - 1, top + 1):
                if 0 <= beside < len(shifts) and heights[beside] < heights[top] - 1e-7:
                    self.at(self._between(*sorted(shifts[[top, beside]])))
        shifts, heights = self._curve()
        return float(shifts[heights.argmax()])

    def _between(self, lower: float, upper: float) -> float:
        kinks = self._kinks[(self._kinks > lower) & (self._kinks < upper)]
        return kinks[len(kinks) // 2] if len(kinks) else (lower + upper) / 2

    def _crossing(self, inside: float, outside: float, floor: float) -> float:
        for _ in range(_HALVINGS):
            self.at(middle := (inside + outside) / 2)
            inside, outside = (
                (middle, outside) if self._heights[middle] >= floor else (inside, middle)
            )
        return float(inside + outside) / 2


def _thinned(values: Shifts, most: int) -> Shifts:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
