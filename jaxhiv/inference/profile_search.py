"""The search for one limit of one profile interval.

A minimum of the negative log-likelihood plus any function of the quantity lies exactly on the
quantity's profile. So a quadratic penalty holds the quantity at a target, which moves outwards in
steps, and the penalty's slope is the profile's. That needs no reparametrisation, and serves derived
quantities as it does parameters. The search has many branches, so it runs in NumPy, uncompiled.

The "fall" is how far the log-likelihood lies below its maximum. The limit is where it reaches the
allowed fall, half a chi-square quantile.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from jaxhiv.inference.newton import is_pinned
from jaxhiv.inference.profile_surface import Matrix, Point, SearchScale, Surface, Vector

# Twice the penalty, in log-likelihood, for missing the target by one whole step.
_PENALTY_WEIGHT = 60.0
# The log-likelihood that a Newton step may still gain at a penalised minimum.
_SETTLED = 1e-6
# A fall that is within this share of the allowed one gives the limit, by extrapolation.
_CLOSE_ENOUGH = 1e-3
# Added to the scaled curvature, so that a flat direction gives a finite step.
_RIDGE = 1e-4
_MOST_DAMPING = 1e9
_MOST_STEPS = 80
_MOST_NEWTON_STEPS = 60
# On a log or logit scale: the longest first step, and the distance taken as unbounded (1e8-fold).
_LONGEST_FIRST_STEP = 1.5
_UNBOUNDED = 18.5
# A share this near to 1 has too few digits left to follow, and its limit is as good as found.
_NEARLY_ONE = 1 - 1e-10


class _ProfilePoint(NamedTuple):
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

    def __init__(self, surface: Surface, index: int, side: int, scale: SearchScale) -> None:
        self.surface, self.index, self.side, self.scale = surface, index, side, scale
        # The quantity's own curvature, estimated from its slopes, which saves compiling it.
        self.hessian = np.zeros_like(surface.optimum.curvature)

    def limit_from(self, start: Point) -> float:
        """The limit: the end of the quantity's range if there is none, NaN if the search fails."""
        with np.errstate(all="ignore"):
            return float(self.scale.back(self.side * self._farthest_place(start)))

    def _farthest_place(self, start: Point) -> float:
        """Step outwards until the limit is bracketed, then close in on it by Newton's method.

        `inside` is the farthest point known to be in the interval, and `beyond` the nearest place
        known to be outside it.
        """
        allowed = self.surface.allowed_fall
        origin, direction = self._place(start)
        if not np.isfinite(origin) or not direction.any():
            return origin
        first_step = step = self._first_step(start)
        inside = latest = _ProfilePoint(start, origin, max(start.fall, 0.0), 0.0, True)
        beyond = math.inf
        target = origin + step
        unbounded = _UNBOUNDED if self.scale.stretched else 1e8 * first_step
        # The search for another quantity may already have shown this one to be unbounded.
        if self._place(self.surface.extremes[self.index, self.side])[0] - origin > unbounded:
            return math.inf
        if (end := self._end_reached()) is not None:
            return end
        reusable = self._shared_point(origin) if start is self.surface.optimum else None
        if reusable is not None:
            latest = reusable
            target = reusable.place + (allowed - reusable.fall) / reusable.slope
            step = target - origin
        for _ in range(_MOST_STEPS):
            # Far outside the region other parameters may have diverged, so restart from inside.
            near = latest.settled and abs(latest.fall - allowed) < 0.3 * allowed
            latest = self._penalised_minimum(latest if near else inside, target, step)
            if (end := self._end_reached()) is not None:
                return end
            # The square root of the fall is nearly linear in the place, so Newton's method on it
            # says how far ahead the limit lies.
            root = math.sqrt(max(latest.fall, 0.0))
            usable = latest.settled and latest.slope > 0 and root > 0
            ahead = 2 * root * (math.sqrt(allowed) - root) / latest.slope if usable else math.inf
            if usable and abs(latest.fall - allowed) < _CLOSE_ENOUGH * allowed:
                return latest.place + ahead
            if latest.fall < allowed:
                gained = latest.place - inside.place
                rise = latest.fall - inside.fall
                if gained > 0:
                    inside = latest
                distance = inside.place - origin
                # Far out, a long step that changes nothing shows that the profile has levelled off.
                is_level = (
                    distance > 100 * first_step and gained > distance / 3 and abs(rise) < 1e-5
                )
                if is_level or distance > unbounded or self.surface.is_at_infinity(inside.point):
                    return math.inf
                step = max(2.5 * gained, step / 30)
            elif latest.settled:
                beyond = min(beyond, latest.place)
            else:
                step /= 4
            if not beyond > inside.place:
                beyond = math.inf
            step = min(step, beyond - inside.place)
            if step < 1e-6 * min(first_step, beyond - origin):
                # Nothing moves the quantity further: a bound, an asymptote or a jump is here.
                return inside.place if latest.settled or beyond < math.inf else math.nan
            target = latest.place + ahead
            if not inside.place < target < inside.place + step:
                stays_in_bracket = inside.place + step < beyond
                target = inside.place + (step if stays_in_bracket else step / 2)
        return math.nan

    def _end_reached(self) -> float | None:
        """The farthest place seen in the region, if it is the end of the quantity's range."""
        record = self.surface.extremes[self.index, self.side]
        place = self._place(record)[0]
        is_share = self.scale.forward is logit and self.side > 0
        at_end = place == math.inf or (is_share and record.quantities[self.index] > _NEARLY_ONE)
        return place if at_end else None

    def _shared_point(self, origin: float) -> _ProfilePoint | None:
        """A point from another search that is nearly this limit too, as along a curve."""
        record = self.surface.extremes[self.index, self.side]
        place, direction = self._place(record)
        close = record.finite and record.fall > 0.75 * self.surface.allowed_fall
        if not close or not origin < place < math.inf or not np.isfinite(direction).all():
            return None
        # On the profile, the gradients of the fall and of the quantity are parallel. In the metric
        # of the inverse curvature, their squared cosine must be above 0.95.
        along = _solve(record.curvature, direction, _RIDGE)
        uphill = _solve(record.curvature, record.gradient, _RIDGE)
        inner_product = record.gradient @ along
        variance = direction @ along
        if not inner_product > math.sqrt(0.95 * variance * (record.gradient @ uphill)):
            return None
        return _ProfilePoint(record, place, record.fall, inner_product / variance, True)

    def _place(self, point: Point) -> tuple[float, Vector]:
        """The point's place, and the gradient of that place."""
        quantity = point.quantities[self.index]
        slopes = self.scale.slope(quantity) * point.slopes[:, self.index]
        return self.side * self.scale.forward(quantity), self.side * slopes

    def _first_step(self, start: Point) -> float:
        """The Wald half-width, in which the ridge keeps a flat direction from counting fully."""
        place, direction = self._place(start)
        variance = direction @ _solve(start.curvature, direction, _RIDGE)
        step = math.sqrt(2 * self.surface.allowed_fall * variance)
        if self.scale.stretched:
            return min(step, _LONGEST_FIRST_STEP)
        return step if 0 < step < math.inf else max(abs(place), 1.0)

    def _penalised_minimum(self, start: _ProfilePoint, target: float, step: float) -> _ProfilePoint:
        """Minimise the fall plus a quadratic penalty that holds the quantity at `target`."""
        weight = _PENALTY_WEIGHT / step**2
        # The profile's slope pulls the minimum short of the centre, by slope / weight.
        centre = target + min(max(start.slope, 0.0) / weight, step)
        point, damping = start.point, 0.0

        def penalised(at: Point) -> float:
            return at.fall + weight * (centre - self._place(at)[0]) ** 2 / 2

        for _ in range(_MOST_NEWTON_STEPS):
            place, direction = self._place(point)
            penalty_slope = weight * (centre - place)
            gradient = point.gradient - penalty_slope * direction
            # Until the target is reached, the penalty's slope overstates the profile's.
            expected = min(
                abs(penalty_slope), max(start.slope, 4 * self.surface.allowed_fall / step)
            )
            curvature = point.curvature - math.copysign(expected, penalty_slope) * self.hessian
            curvature = curvature + weight * np.outer(direction, direction)
            if not np.isfinite(gradient.sum() + curvature.sum()):
                break
            if point.fall < self.surface.allowed_fall and self.surface.is_at_infinity(point):
                break
            if self._end_reached() is not None:
                break
            move = self._move(point.position, gradient, curvature, 0.0)
            remaining = -gradient @ move / 2
            if 0 <= remaining < _SETTLED:
                gained = direction @ move
                slope = penalty_slope - weight * gained
                fall = point.fall - remaining + (penalty_slope + slope) / 2 * gained
                return _ProfilePoint(point, place + gained, fall, slope, True)
            if damping:
                move = self._move(point.position, gradient, curvature, damping)
            there = np.clip(point.position + move, self.surface.lower, self.surface.upper)
            trial = self.surface.at(there)
            is_finite = trial.finite and np.isfinite(self._place(trial)[1]).all()
            if is_finite and penalised(trial) < penalised(point):
                self._update_hessian(there - point.position, self._place(trial)[1] - direction)
                point = trial
                damping = damping / 3 if damping > 0.1 else 0.0
            elif damping > _MOST_DAMPING:
                break
            else:
                damping = max(4 * damping, 1.0)
        return _ProfilePoint(point, self._place(point)[0], point.fall, 0.0, False)

    def _move(self, here: Vector, gradient: Vector, curvature: Matrix, damping: float) -> Vector:
        """A Newton step in which coordinates stop on their bounds and the others make up."""
        low, high = self.surface.lower - here, self.surface.upper - here
        free = ~is_pinned(here, gradient, self.surface.lower, self.surface.upper)
        move = np.zeros_like(here)
        while free.any():
            move[free] = 0.0
            descent = -(gradient / (1 + damping) + curvature @ move)[free]
            move[free] = _solve(curvature[np.ix_(free, free)], descent, 1e-9 * damping**2)
            crossed = (move < low) | (move > high)
            move = np.clip(move, low, high)
            if not crossed.any():
                break
            free &= ~crossed
        return move

    def _update_hessian(self, move: Vector, change: Vector) -> None:
        """The symmetric rank-one (SR1) update, from a move and the change of gradient along it."""
        residual = change - self.hessian @ move
        if abs(residual @ move) > 1e-3 * np.abs(residual) @ np.abs(move):
            self.hessian += np.outer(residual, residual) / (residual @ move)


def _solve(curvature: Matrix, vector: Vector, ridge: float) -> Vector:
    """Solve with the eigenvalues made positive, so that the step always leads downhill."""
    size = np.sqrt(np.abs(np.diag(curvature)))
    size = np.where(size > 1e-100, size, 1.0)
    eigenvalues, axes = np.linalg.eigh(curvature / size / size[:, None])
    return axes @ (axes.T @ (vector / size) / (np.abs(eigenvalues) + ridge + 1e-12)) / size
