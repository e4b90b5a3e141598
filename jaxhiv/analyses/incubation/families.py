"""The fit of each family, their ranking, and the intervals of the best."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv import progress
from jaxhiv.analyses.common.tables import curve_times
from jaxhiv.analyses.incubation.shift import ShiftProfile
from jaxhiv.durations import FAMILIES
from jaxhiv.inference.fitting import Fit, fit, refit
from jaxhiv.inference.impossible import Repair, keeps_order
from jaxhiv.inference.likelihood_ratio import parameter_count
from jaxhiv.inference.newton import Status
from jaxhiv.inference.options import Intervals, Uncertainty
from jaxhiv.inference.pipeline import IntervalSteps
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.incubation.waiting_times import WaitingTimes
from jaxhiv.models.incubation import Incubation, observations
from jaxhiv.programs import jit
from jaxhiv.runtime import usable_cores

Curve = Float[np.ndarray, " time"]

# Quadrature over an exposure window needs this many nodes for each interquartile range in it.
_NODES_PER_SPREAD = 4
_FEWEST_NODES = 16
MOST_NODES = 256
# Families whose density is finite where it starts, whatever their parameters.
_BOUNDED_DENSITIES = ("exponential", "gompertz")
# With more rows than this, the curve's Wald band is as good as its profile, and far cheaper.
_MOST_ROWS_FOR_PROFILED_CURVE = 1000
# Information on a logarithm, or a log-likelihood of intervals, that is 0 for every purpose.
_NEGLIGIBLE = 1e-5
# The curves end at one of these multiples of a power of 10.
_ROUND_ENDS = (1, 1.2, 2, 3, 4, 6, 8, 10)
# A standard error on the log scale that leaves a parameter wholly open.
_UNIDENTIFIED_ERROR = 30.0


class Outline(NamedTuple):
    """A fitted distribution in numbers, where the covariates are at their reference."""

    mean: float
    quartiles: Float[np.ndarray, "3"]
    cdf: Curve
    density: Curve
    hazard: Curve


@dataclasses.dataclass(frozen=True)
class FamilyFit:
    """One family at its best fit. `nodes_needed` is what its exposure windows call for."""

    family: str
    fit: Fit[Incubation]
    outline: Outline
    profile: ShiftProfile | None
    nodes_needed: float

    @property
    def parameters(self) -> int:
        """How many numbers were estimated, of which a profiled shift is one."""
        return parameter_count(self.fit) + (0 if self.profile is None else 1)

    @property
    def has_no_maximum(self) -> bool:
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
        known = self.converged or (self.has_no_maximum and not self.singular)
        return float(self.fit.log_likelihood) if known else np.nan

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)


def profiled_quantities(model: Incubation, rows: int, is_shift_known: bool) -> list[str]:
    """The quantities that the profile method follows."""
    names = model.scalar_names()
    if model.covariate_names:
        names.append("log_time_ratios")
    if is_shift_known and rows <= _MOST_ROWS_FOR_PROFILED_CURVE:
        names.append("cdf")
    return names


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
        self.times: Any = curve_times(1.1 * rows.longest or 1.0, _ROUND_ENDS)

    def ranked(self, families: Sequence[str]) -> list[FamilyFit]:
        """A fit of each family, the least AIC first. Threads let them compile side by side."""
        with (
            progress.task("Fitting", len(families)) as advance,
            ThreadPoolExecutor(usable_cores()) as pool,
        ):
            fits = []
            for family_fit in pool.map(self._fit_family, families):
                fits.append(family_fit)
                advance(1)
        return sorted(fits, key=lambda family_fit: np.nan_to_num(family_fit.aic, nan=np.inf))

    def reporting(self, fitted: Fit[Incubation], **wanted: Any) -> Fit[Incubation]:
        """The fit with the quantities to report. Added afterwards, they compile no new fit."""
        model = dataclasses.replace(fitted.model, curve_times=self.times, **wanted)
        return dataclasses.replace(fitted, model=model)

    def interval_steps(
        self, best: FamilyFit, reported: Incubation, options: Uncertainty
    ) -> IntervalSteps:
        """The steps for the best fit as it is reported. Its profile allows for a profiled shift."""
        profiled = profiled_quantities(reported, len(self.rows.count), best.profile is None)

        def profile(fitted: Fit[Incubation], options: Uncertainty) -> Intervals:
            limits = intervals(fitted, options, profiled=profiled)
            if best.profile is not None:
                limits = best.profile.widened(limits, fitted.model, profiled, options.level)
            order = fitted.model.derived_order(fitted.data)
            if "cdf" in profiled or keeps_order(limits.by_name, order):
                return limits
            # The Wald method has a remedy for a band that is grossly out of order.
            band = intervals(fitted, dataclasses.replace(options, method="wald"))["cdf"]
            return dataclasses.replace(limits, by_name=limits.by_name | {"cdf": band})

        return IntervalSteps(
            estimators={"profile": profile},
            names={f"duration.{name}": name for name in reported.duration.parameters()},
            blank_unidentified=False,
            repair=Repair.WIDEN if options.method == "profile" else None,
        )

    def restricted(self, full: FamilyFit, fixed: Mapping[str, Any]) -> Fit[Incubation]:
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

    def _start(self, family: str, nodes: int = _FEWEST_NODES) -> Incubation:
        """A model of this family with placeholder values, which a fit replaces from the data."""
        family_class: Any = FAMILIES[family]
        names = self.rows.covariates
        fields: dict[str, Any] = {"exposure_growth": self.growth or None, "nodes": nodes}
        if names:
            scales = self.rows.design.std(axis=0)
            fields |= {"coefficients": np.zeros(len(names)), "covariate_scales": scales}
        duration = family_class(*[1.0] * len(dataclasses.fields(family_class)))
        return Incubation(duration, covariate_names=names, **fields)

    def _fit_family(self, family: str, nodes: int = _FEWEST_NODES) -> FamilyFit:
        """The family's fit, repeated with more quadrature nodes while its windows need them."""
        model = self._start(family, nodes)

        def fit_at(shift: float) -> Fit[Incubation]:
            return self._sharing_data(fit(model, self.data, fixed={"shift": shift}))

        # The Gumbel's location is a shift already.
        if self.shift is None and family != "gumbel" and np.isfinite(self.rows.upper).any():
            profile = ShiftProfile(fit_at, self.rows, family not in _BOUNDED_DENSITIES)
            fitted = profile.at(profile.best or 0.0)
        else:
            profile = None
            fitted = fit_at(self.shift or 0.0)
        fitted = _with_plateaus(fitted)
        outline = Outline(*jax.device_get(_outline(fitted.model, self.times)))
        needed = 0.0 if fitted.reason else self._nodes_needed(fitted.model, outline)
        if needed > nodes and nodes < MOST_NODES:
            return self._fit_family(family, 4 * nodes)
        return FamilyFit(family, fitted, outline, profile, needed)

    def _nodes_needed(self, model: Incubation, outline: Outline) -> float:
        """From the widest exposure window, in the time of the reference covariates."""
        widths = self.rows.window
        if model.coefficients is not None:
            effects = np.asarray(model.coefficients) / np.asarray(model.covariate_scales)
            widths = widths * np.exp(-(self.rows.design @ effects).clip(-30, 30))
        with np.errstate(invalid="ignore", divide="ignore"):
            return float(_NODES_PER_SPREAD * widths.max() / np.ptp(outline.quartiles))

    def _sharing_data(self, fitted: Fit[Incubation]) -> Fit[Incubation]:
        """Each fit returns its own copy of the data, and a profile keeps many fits."""
        return dataclasses.replace(fitted, data=self.data)


def _with_plateaus(fitted: Fit[Incubation]) -> Fit[Incubation]:
    """The fit, marked as having no finite maximum or as lying on a ridge if it is so.

    Censored rows bound the likelihood, so it can level off faster than the optimiser can follow.
    """
    if int(fitted.status) not in (Status.CONVERGED, Status.STALLED):
        return fitted
    information = np.asarray(fitted.information)
    scale = np.sqrt(np.abs(np.diag(information)))
    # Logarithms and standardised coefficients are free of the unit of time.
    labels = fitted.space.labels(fitted.model)
    unitless = ~np.isin(labels, ("duration.location", "duration.growth"))
    # Intervals that all have probability 1 are fitted as well by anything more extreme.
    fits_perfectly = not fitted.data.has_exact and float(fitted.log_likelihood) > -_NEGLIGIBLE
    diverging = unitless & (fits_perfectly | (scale**2 < _NEGLIGIBLE))
    if diverging.any():
        status = jnp.asarray(int(Status.NO_FINITE_MAXIMUM))
        return dataclasses.replace(fitted, status=status, heading=diverging.astype(float))
    if not scale.all():
        return fitted
    eigenvalues, axes = np.linalg.eigh(information / scale / scale[:, None])
    # Along each axis, the standard error of a unitless parameter is its loading / sqrt(eigenvalue).
    loadings = np.abs(axes / scale[:, None])[unitless].max(axis=0)
    flat = loadings > _UNIDENTIFIED_ERROR * np.sqrt(np.abs(eigenvalues))
    if not flat.any() or (eigenvalues[~flat] < 0).any():
        return fitted
    # With exactly no information along the ridge, the intervals report it as not identified.
    levelled = (axes * np.where(flat, 0, eigenvalues)) @ axes.T * scale * scale[:, None]
    return dataclasses.replace(
        fitted, status=jnp.asarray(int(Status.CONVERGED)), information=levelled
    )


@jit
def _outline(model: Incubation, times: Curve) -> tuple[Array, ...]:
    """The fields of an `Outline`."""
    duration = model.duration
    since = times - model.shift
    quartiles = model.shift + duration.quantile([0.25, 0.5, 0.75])
    curves = duration.cdf(since), duration.density(since), duration.hazard(since)
    return model.shift + duration.mean(), quartiles, *curves
