"""The search for one limit of one profile interval.

A minimum of the negative log-likelihood plus any function of the quantity lies exactly on the
quantity's profile. So a spring pulls the quantity outwards in steps, and its tension is the
profile's slope. That needs no reparametrisation, and serves derived quantities as it does
parameters. The search runs in NumPy: it has many branches, which cost nothing to compile here.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxhiv.inference.profile_surface import Matrix, Point, Scale, Surface, Vector

# The log-likelihood that the spring would give up to cover one whole step, doubled.
_STIFFNESS = 60.0
_SETTLED = 1e-6
_MOST_STEPS = 80
_MOST_NEWTON_STEPS = 60
# On a log or logit scale: the longest first step, and a journey that counts as endless (1e8-fold).
_LONGEST_FIRST_STEP = 1.5
_ENDLESS = 18.5


class _Stop(NamedTuple):
    """A point on the profile. `place`, `fall` and `slope` include the last, untaken Newton step."""

    point: Point
    place: float
    fall: float
    slope: float
    settled: bool


class LimitSearch:
    """Follows the profile of quantity `index` towards `side` (-1 or 1).

    A "place" is the quantity on its scale, signed so that the search always goes upwards.
    """

    def __init__(self, surface: Surface, index: int, side: int, scale: Scale) -> None:
        self.surface, self.index, self.side, self.scale = surface, index, side, scale
        # The quantity's own curvature, learnt from its slopes, which saves compiling it.
        self.bend = np.zeros_like(surface.optimum.curvature)

    def limit_from(self, start: Point) -> float:
        """The limit: the end of the quantity's range if there is none, NaN if the search fails."""
        with np.errstate(all="ignore"):
            return float(self.scale.back(self.side * self._farthest_place(start)))

    def _farthest_place(self, start: Point) -> float:
        allowed = self.surface.allowed_fall
        origin, direction = self._place(start)
        if not np.isfinite(origin) or not direction.any():
            return origin
        first = step = self._first_step(start)
        inside = latest = _Stop(start, origin, max(start.fall, 0.0), 0.0, True)
        beyond, target = math.inf, origin + step
        endless = _ENDLESS if self.scale.stretched else 1e8 * first
        # The search for another quantity may have carried this one off already.
        if self._place(self.surface.extremes[self.index, self.side])[0] - origin > endless:
            return math.inf
        if start is self.surface.optimum and (lent := self._borrowed_stop(origin)):
            latest, target = lent, lent.place + (allowed - lent.fall) / lent.slope
            step = target - origin
        for _ in range(_MOST_STEPS):
            # Far outside the region other parameters may have run off, never to return.
            near = latest.settled and abs(latest.fall - allowed) < 0.3 * allowed
            latest = self._pull(latest if near else inside, target, step)
            record = self.surface.extremes[self.index, self.side]
            if self._place(record)[0] == math.inf:
                return math.inf
            # The root of the fall is nearly linear in the place.
            root = math.sqrt(max(latest.fall, 0.0))
            usable = latest.settled and latest.slope > 0 and root > 0
            ahead = 2 * root * (math.sqrt(allowed) - root) / latest.slope if usable else math.inf
            if usable and abs(latest.fall - allowed) < 1e-3 * allowed:
                return latest.place + ahead
            if latest.fall < allowed:
                gained, rise = latest.place - inside.place, latest.fall - inside.fall
                inside = latest if gained > 0 else inside
                journey = inside.place - origin
                level = journey > 100 * first and gained > journey / 3 and abs(rise) < 1e-5
                if level or journey > endless or self.surface.is_at_infinity(inside.point):
                    return math.inf
                step = max(2.5 * gained, step / 30)
            elif latest.settled:
                beyond = min(beyond, latest.place)
            else:
                step /= 4
            beyond = beyond if beyond > inside.place else math.inf
            step = min(step, beyond - inside.place)
            if step < 1e-6 * min(first, beyond - origin):
                # Nothing moves the quantity further: a bound, an asymptote or a cliff is here.
                return inside.place if latest.settled or beyond < math.inf else math.nan
            target = latest.place + ahead
            if not inside.place < target < inside.place + step:
                target = inside.place + (step if inside.place + step < beyond else step / 2)
        return math.nan

    def _borrowed_stop(self, origin: float) -> _Stop | None:
        """A point from another search that is nearly this limit too, as along a curve."""
        record = self.surface.extremes[self.index, self.side]
        place, direction = self._place(record)
        close = record.finite and record.fall > 0.75 * self.surface.allowed_fall
        if not close or not origin < place < math.inf or not np.isfinite(direction).all():
            return None
        along, uphill = (_solve(record.curvature, v, 1e-4) for v in (direction, record.gradient))
        shared, length = record.gradient @ along, direction @ along
        if not shared > math.sqrt(0.95 * length * (record.gradient @ uphill)):
            return None
        return _Stop(record, place, record.fall, shared / length, True)

    def _place(self, point: Point) -> tuple[float, Vector]:
        quantity = point.quantities[self.index]
        slopes = self.scale.slope(quantity) * point.slopes[:, self.index]
        return self.side * self.scale.forward(quantity), self.side * slopes

    def _first_step(self, start: Point) -> float:
        """The Wald half-width, in which the ridge keeps a flat direction from counting fully."""
        place, direction = self._place(start)
        variance = direction @ _solve(start.curvature, direction, 1e-4)
        step = math.sqrt(2 * self.surface.allowed_fall * variance)
        if self.scale.stretched:
            return min(step, _LONGEST_FIRST_STEP)
        return step if 0 < step < math.inf else max(abs(place), 1.0)

    def _pull(self, start: _Stop, target: float, step: float) -> _Stop:
        """Minimise the fall plus a spring that draws the quantity to `target`."""
        stiffness = _STIFFNESS / step**2
        anchor = target + min(max(start.slope, 0.0) / stiffness, step)
        point, damping = start.point, 0.0

        def energy(at: Point) -> float:
            return at.fall + stiffness * (anchor - self._place(at)[0]) ** 2 / 2

        for _ in range(_MOST_NEWTON_STEPS):
            place, direction = self._place(point)
            tension = stiffness * (anchor - place)
            gradient = point.gradient - tension * direction
            # Until the target is reached, the spring's tension overstates the profile's slope.
            expected = min(abs(tension), max(start.slope, 4 * self.surface.allowed_fall / step))
            curvature = point.curvature - math.copysign(expected, tension) * self.bend
            curvature = curvature + stiffness * np.outer(direction, direction)
            if not np.isfinite(gradient.sum() + curvature.sum()):
                break
            if point.fall < self.surface.allowed_fall and self.surface.is_at_infinity(point):
                break
            move = self._move(point.position, gradient, curvature, 0.0)
            remaining = -gradient @ move / 2
            if 0 <= remaining < _SETTLED:
                gained = direction @ move
                slope = tension - stiffness * gained
                fall = point.fall - remaining + (tension + slope) / 2 * gained
                return _Stop(point, place + gained, fall, slope, True)
            if damping:
                move = self._move(point.position, gradient, curvature, damping)
            there = np.clip(point.position + move, self.surface.lower, self.surface.upper)
            trial = self.surface.at(there)
            sound = trial.finite and np.isfinite(self._place(trial)[1]).all()
            if sound and energy(trial) < energy(point):
                self._learn_bend(there - point.position, self._place(trial)[1] - direction)
                point, damping = trial, damping / 3 if damping > 0.1 else 0.0
            elif damping > 1e9:
                break
            else:
                damping = max(4 * damping, 1.0)
        return _Stop(point, self._place(point)[0], point.fall, 0.0, False)

    def _move(self, here: Vector, gradient: Vector, curvature: Matrix, damping: float) -> Vector:
        """A Newton step in which coordinates stop on their bounds and the others make up."""
        low, high = self.surface.lower - here, self.surface.upper - here
        free = ~(((low >= 0) & (gradient >= 0)) | ((high <= 0) & (gradient <= 0)))
        move = np.zeros_like(here)
        while free.any():
            move[free] = 0.0
            pull = -(gradient / (1 + damping) + curvature @ move)[free]
            move[free] = _solve(curvature[np.ix_(free, free)], pull, 1e-9 * damping**2)
            crossed = (move < low) | (move > high)
            move = np.clip(move, low, high)
            if not crossed.any():
                break
            free &= ~crossed
        return move

    def _learn_bend(self, move: Vector, change: Vector) -> None:
        """The symmetric rank-one update."""
        surprise = change - self.bend @ move
        if abs(surprise @ move) > 1e-3 * np.abs(surprise) @ np.abs(move):
            self.bend += np.outer(surprise, surprise) / (surprise @ move)


def _solve(curvature: Matrix, vector: Vector, ridge: float) -> Vector:
    """Solve with the eigenvalues made positive, so that the step always leads downhill."""
    size = np.sqrt(np.abs(np.diag(curvature)))
    size = np.where(size > 1e-100, size, 1.0)
    eigenvalues, axes = np.linalg.eigh(curvature / size / size[:, None])
    return axes @ (axes.T @ (vector / size) / (np.abs(eigenvalues) + ridge + 1e-12)) / size
