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
# Shifts inside the shift's interval at which the other quantities are profiled.
_SLICES = 7
# A shift that leaves less than this fall in log-likelihood adds nothing to those profiles.
_LEAST_SPARE_FALL = 1e-2
# How far below its maximum the log-likelihood is drawn.
_DRAWN_FALL = 5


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
        self._log_likelihoods: dict[float, float] = {}
        self.earliest = float(rows.upper.min())
        self._largest_shift = self.earliest
        ends = np.append(rows.lower, rows.truncated_below)
        self._kinks = np.unique(ends[(ends > 0) & (ends < self.earliest)])
        for shift in np.union1d(self.earliest * _GRID, _thinned(self._kinks, _MOST_KINKS)):
            self.at(shift)
        shifts, log_likelihoods = self._curve()
        is_exact_earliest = rows.exact & (rows.window == 0) & (rows.upper == self.earliest)
        falling = np.flatnonzero(log_likelihoods[1:] < log_likelihoods[:-1])
        self.spike = bool(
            singular and is_exact_earliest.any() and log_likelihoods[-1] >= log_likelihoods[-2]
        )
        if self.spike:
            # The profile ends at the foot of the last climb. If it only climbs, nothing is left.
            self._largest_shift = shifts[falling[-1] + 1] if len(falling) else -1.0
        self.best = self._maximum() if self._largest_shift >= 0 else None

    def at(self, shift: float) -> Fit[Incubation]:
        """The fit with the shift held at this value."""
        if shift not in self._fits:
            fitted = self._fits[shift] = self._fit_at(shift)
            log_likelihood = float(fitted.log_likelihood)
            self._log_likelihoods[shift] = (
                log_likelihood if np.isfinite(log_likelihood) else -np.inf
            )
        return self._fits[shift]

    def limits(self, level: float) -> tuple[float, float]:
        """The least and the greatest shift that the likelihood-ratio test does not reject."""
        cutoff = self._cutoff(level)
        shifts, log_likelihoods = self._curve()
        first, last = np.flatnonzero(log_likelihoods >= cutoff)[[0, -1]]
        lower, upper = 0.0, self.earliest
        if first > 0:
            lower = self._crossing(shifts[first], shifts[first - 1], cutoff)
        if last < len(shifts) - 1:
            upper = self._crossing(shifts[last], shifts[last + 1], cutoff)
        return lower, upper

    def widened(
        self, at_best: Intervals, reported: Incubation, profiled: list[str], level: float
    ) -> Intervals:
        """The union of the profile intervals at shifts across the shift's own interval.

        Each has only the fall in log-likelihood that its shift has not already used.
        """
        lower, upper = self.limits(level)
        kinks = _thinned(self._kinks[(self._kinks > lower) & (self._kinks < upper)], _SLICES)
        largest = min(upper, self._largest_shift, self.earliest * _GRID[-1])
        even = np.linspace(lower, largest, _SLICES + 2)
        by_name = dict(at_best.by_name)
        for shift in np.union1d(even, kinks):
            fitted = self.at(shift)
            spare_fall = self._log_likelihoods[shift] - self._cutoff(level)
            if spare_fall <= _LEAST_SPARE_FALL or fitted.reason:
                continue
            fitted = dataclasses.replace(fitted, model=reported.replace(fitted.model.parameters()))
            # The level whose allowed fall is what is left.
            reduced = Uncertainty("profile", level=chdtr(1, 2 * spare_fall))
            part = profile_intervals(fitted, reduced, profiled)
            for name, old in by_name.items():
                by_name[name] = old._replace(
                    lower=np.where(part[name].lower < old.lower, part[name].lower, old.lower),
                    upper=np.where(part[name].upper > old.upper, part[name].upper, old.upper),
                )
        return dataclasses.replace(at_best, by_name=by_name)

    def table(self) -> pd.DataFrame:
        """The profile, as far down as is worth drawing."""
        shifts, log_likelihoods = self._curve()
        shown = log_likelihoods >= min(log_likelihoods[0], log_likelihoods.max() - _DRAWN_FALL)
        return pd.DataFrame({"shift": shifts[shown], "log_likelihood": log_likelihoods[shown]})

    def _curve(self) -> tuple[Shifts, Shifts]:
        """The shifts fitted so far, in order, and their log-likelihoods."""
        shifts = np.array(
            sorted(shift for shift in self._log_likelihoods if shift <= self._largest_shift)
        )
        return shifts, np.array([self._log_likelihoods[shift] for shift in shifts])

    def _cutoff(self, level: float) -> float:
        """The least log-likelihood inside the interval: the maximum less chi-square(1) / 2."""
        assert self.best is not None
        return self._log_likelihoods[self.best] - chdtri(1, 1 - level) / 2

    def _maximum(self) -> float:
        """The best shift, found by halving the gaps on both sides of the best so far."""
        for _ in range(_HALVINGS):
            shifts, log_likelihoods = self._curve()
            top = int(log_likelihoods.argmax())
            for beside in (top - 1, top + 1):
                if (
                    0 <= beside < len(shifts)
                    and log_likelihoods[beside] < log_likelihoods[top] - 1e-7
                ):
                    self.at(self._between(*sorted(shifts[[top, beside]])))
        shifts, log_likelihoods = self._curve()
        return float(shifts[log_likelihoods.argmax()])

    def _between(self, lower: float, upper: float) -> float:
        """The middle kink between two shifts, or without one their midpoint."""
        kinks = self._kinks[(self._kinks > lower) & (self._kinks < upper)]
        return kinks[len(kinks) // 2] if len(kinks) else (lower + upper) / 2

    def _crossing(self, inside: float, outside: float, cutoff: float) -> float:
        """The shift at which the log-likelihood passes the cutoff, by bisection."""
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            self.at(middle)
            if self._log_likelihoods[middle] >= cutoff:
                inside = middle
            else:
                outside = middle
        return float(inside + outside) / 2


def _thinned(values: Shifts, most: int) -> Shifts:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
