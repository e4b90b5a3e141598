"""The fit of each family, and their ranking."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxhiv import progress
from jaxhiv.analyses.incubation.flatness import judged
from jaxhiv.analyses.incubation.shift import ShiftProfile
from jaxhiv.durations import FAMILIES
from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.inference.newton import Status
from jaxhiv.io.waiting_times import WaitingTimes
from jaxhiv.models.incubation import Incubation, observations
from jaxhiv.runtime import usable_cores

Curve = Float[np.ndarray, " time"]

_CURVE_STEPS = 40
# Quadrature over an exposure window needs this many nodes for each interquartile range in it.
_NODES_PER_SPREAD = 4
_FEWEST_NODES, MOST_NODES = 16, 256
_BOUNDED_DENSITIES = ("exponential", "gompertz")


class Outline(NamedTuple):
    """A fitted law in numbers, where the covariates are at their reference."""

    mean: float
    quartiles: Float[np.ndarray, "3"]
    cdf: Curve
    density: Curve
    hazard: Curve


@dataclasses.dataclass(frozen=True)
class Candidate:
    """One family at its best fit. `nodes_needed` is what its exposure windows call for."""

    family: str
    fit: Fit[Incubation]
    outline: Outline
    profile: ShiftProfile | None
    nodes_needed: float

    @property
    def parameters(self) -> int:
        return parameter_count(self.fit) + (self.profile is not None)

    @property
    def endless(self) -> bool:
        """Whether the likelihood has a supremum that no parameters reach."""
        return int(self.fit.status) == Status.NO_FINITE_MAXIMUM

    @property
    def singular(self) -> bool:
        """Whether the likelihood only rises, to infinity, with the shift."""
        return self.profile is not None and self.profile.best is None

    @property
    def converged(self) -> bool:
        return not self.singular and not self.fit.reason

    @property
    def log_likelihood(self) -> float:
        """The maximum or supremum, and NaN if the search found neither."""
        known = self.converged or (self.endless and not self.singular)
        return float(self.fit.log_likelihood) if known else np.nan

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)


class Problem:
    """The rows, and what is assumed whatever the family. A shift of None is profiled."""

    def __init__(self, rows: WaitingTimes, shift: float | None, growth: float) -> None:
        self.rows, self.shift, self.growth = rows, shift, growth
        data = observations(
            rows.lower,
            rows.upper,
            count=rows.count,
            truncated_below=rows.truncated_below,
            truncated_above=rows.truncated_above,
            window=rows.window,
            covariates=rows.design if rows.covariates else None,
        )
        self.data = jax.device_put(data)
        reach = 1.1 * rows.longest or 1.0
        spans = 10 ** np.floor(np.log10(reach)) * np.array([1, 1.2, 2, 3, 4, 6, 8, 10])
        self.times = np.arange(_CURVE_STEPS + 1) * spans[spans >= reach][0] / _CURVE_STEPS

    def ranked(self, families: Sequence[str]) -> list[Candidate]:
        """A fit of each family, the least AIC first. Threads let them compile side by side."""
        with (
            progress.task("Fitting", len(families)) as advance,
            ThreadPoolExecutor(usable_cores()) as pool,
        ):
            found = []
            for candidate in pool.map(self._candidate, families):
                found.append(candidate)
                advance(1)
        return sorted(found, key=lambda one: np.nan_to_num(one.aic, nan=np.inf))

    def restricted(self, full: Candidate, fixed: Mapping[str, Any]) -> Fit[Incubation]:
        """The best fit with some parameters held, in which a profiled shift is found anew."""

        def fit_at(shift: float) -> Fit[Incubation]:
            assert full.profile is not None
            start = full.profile.at(shift)
            return self._sharing_data(refit(start, start.model, self.data, fixed=fixed))

        if full.profile is None:
            return refit(full.fit, full.fit.model, self.data, fixed=fixed)
        singular = full.family not in _BOUNDED_DENSITIES and "duration.shape" not in fixed
        profile = ShiftProfile(fit_at, self.rows, singular)
        return profile.at(float(full.fit.model.shift) if profile.best is None else profile.best)

    def _candidate(self, family: str, nodes: int = _FEWEST_NODES) -> Candidate:
        kind: Any = FAMILIES[family]
        names = self.rows.covariates
        given: dict[str, Any] = {"exposure_growth": self.growth or None, "nodes": nodes}
        if names:
            scales = self.rows.design.std(axis=0)
            given |= {"coefficients": np.zeros(len(names)), "covariate_scales": scales}
        law = kind(*[1.0] * len(dataclasses.fields(kind)))
        model = Incubation(law, covariate_names=names, **given)

        def fit_at(shift: float) -> Fit[Incubation]:
            return self._sharing_data(fit(model, self.data, fixed={"shift": shift}))

        # The Gumbel's location is a shift already.
        if self.shift is None and family != "gumbel" and np.isfinite(self.rows.upper).any():
            profile = ShiftProfile(fit_at, self.rows, family not in _BOUNDED_DENSITIES)
            fitted = profile.at(profile.best or 0.0)
        else:
            profile, fitted = None, fit_at(self.shift or 0.0)
        fitted = judged(fitted)
        outline = Outline(*jax.device_get(_outline(fitted.model, self.times)))
        needed = 0.0 if fitted.reason else self._nodes_needed(fitted.model, outline)
        if needed > nodes and nodes < MOST_NODES:
            return self._candidate(family, 4 * nodes)
        return Candidate(family, fitted, outline, profile, needed)

    def _nodes_needed(self, model: Incubation, outline: Outline) -> float:
        widths = self.rows.window
        if model.coefficients is not None:
            effects = np.asarray(model.coefficients) / np.asarray(model.covariate_scales)
            widths = widths * np.exp(-(self.rows.design @ effects).clip(-30, 30))
        with np.errstate(invalid="ignore", divide="ignore"):
            return float(_NODES_PER_SPREAD * widths.max() / np.ptp(outline.quartiles))

    def _sharing_data(self, fitted: Fit[Incubation]) -> Fit[Incubation]:
        """Each fit returns its own copy of the data, and a profile keeps many fits."""
        return dataclasses.replace(fitted, data=self.data)


def ranking_table(ranked: Sequence[Candidate]) -> pd.DataFrame:
    """A row for each family. One without a maximum shows its supremum, and no estimates."""
    frame = pd.DataFrame(
        {
            "family": one.family,
            "converged": one.converged,
            "log_likelihood": one.log_likelihood,
            "parameters": one.parameters,
            "aic": one.aic,
            "delta_aic": one.aic - ranked[0].aic,
            "shift": float(one.fit.model.shift),
            "median": float(one.outline.quartiles[1]),
            "mean": float(one.outline.mean),
        }
        for one in ranked
    )
    frame.loc[~frame["converged"], ["shift", "median", "mean"]] = np.nan
    return frame if any(one.profile for one in ranked) else frame.drop(columns="shift")


@eqx.filter_jit
def _outline(model: Incubation, times: Curve) -> tuple[Array, ...]:
    law, since = model.duration, times - model.shift
    quartiles = model.shift + law.quantile([0.25, 0.5, 0.75])
    return (
        model.shift + law.mean(),
        quartiles,
        law.cdf(since),
        law.density(since),
        law.hazard(since),
    )
