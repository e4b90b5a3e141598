"""A model for each group and number of treatment classes, and their fits, in batches."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.backcalc.infections import Curves, as_curves, estimate
from jaxhiv.analyses.common import one_of
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.smoothing import Search, Smoothed
from jaxhiv.inference.space import FreeSpace
from jaxhiv.io.backcalc.series import CountHistory
from jaxhiv.models.backcalc import BackCalculation, CaseSeries
from jaxhiv.models.backcalc.padding import padded, periods_before, tabulated_on_host
from jaxhiv.models.counts import CountErrors, NegativeBinomial, Poisson
from jaxhiv.numerics.compiler.sharding import map_sharded

if TYPE_CHECKING:
    from jaxhiv.io.backcalc.treatment_file import TreatmentFile

_ERRORS: dict[str, type[CountErrors]] = {"poisson": Poisson, "negative-binomial": NegativeBinomial}
# Each member of a batch holds its own matrices of periods by periods.
_NUMBERS_PER_BATCH = 2**22


class GroupModel(NamedTuple):
    """One model of one group. `tabulated` is `model` with its course worked out."""

    group: str
    classes: int | None
    model: BackCalculation
    tabulated: BackCalculation
    data: CaseSeries

    @property
    def onset(self) -> np.ndarray:
        """The chance of AIDS by period, for each cohort."""
        return np.asarray(self.tabulated.course(self.data).onset)


class Fitted(NamedTuple):
    """`smoothed` is stripped of the model and the data, which the candidate holds."""

    candidate: GroupModel
    smoothed: Smoothed[BackCalculation]
    wald: Curves

    @property
    def aic(self) -> float:
        """Infinite without an optimum."""
        return float(self.smoothed.aic) if self.smoothed.fit.converged else np.inf

    @property
    def overdispersion(self) -> float:
        where = self.smoothed.fit.space.slices().get("errors.overdispersion")
        return float(self.smoothed.fit.position[where][0]) if where else 0.0

    def fit_of(self, model: BackCalculation) -> Fit[BackCalculation]:
        """The fit with either of the candidate's models."""
        return self.smoothed.restored(model, self.candidate.data).fit


class Fitting(NamedTuple):
    """All the `fits`, those `chosen` for the groups, and the range of smoothing `searched`."""

    series: CountHistory
    fits: list[Fitted]
    chosen: list[Fitted]
    searched: tuple[float, float] | None

    @property
    def failure(self) -> str | None:
        for fitted in self.chosen:
            if not fitted.smoothed.fit.converged:
                name = fitted.candidate.group
                group = f" of the group '{name}'" if len(self.chosen) > 1 else ""
                return (
                    f"The counts{group} do not settle a curve of infections, as happens with very "
                    "few cases. Lower --order, merge groups or use longer periods."
                )
        return None


def fit_groups(
    series: CountHistory, candidates: list[GroupModel], smoothing: str | float, z_score: float
) -> Fitting:
    """Every candidate's fit, and for each group the one with the least AIC."""
    searched = candidates[0].model.smoothing_range()
    fits = _fit_all(candidates, Search.of(smoothing, *searched), np.asarray(z_score))
    chosen = [
        min((fit for fit in fits if fit.candidate.group == group), key=lambda fit: fit.aic)
        for group in series.groups
    ]
    return Fitting(series, fits, chosen, searched if isinstance(smoothing, str) else None)


def build_candidates(
    series: CountHistory,
    treatments: list["TreatmentFile"] | None,
    errors: str,
    growth: float,
    **settings: Any,
) -> list[GroupModel]:
    """`settings` go to `BackCalculation.of`. Groups with the same treatment share their models."""
    settings["errors"] = _ERRORS[one_of("--errors", errors, _ERRORS, "distribution")]()
    by_treatment: dict[str, list[GroupModel]] = {}
    candidates = []
    for index, group in enumerate(series.groups):
        data = _case_series(series, index, growth)
        file = treatments[index] if treatments else None
        if repr(file) not in by_treatment:
            by_treatment[repr(file)] = [
                GroupModel(group, classes, model, tabulated_on_host(model, data), data)
                for classes, model in _models(data, file, dict(settings)).items()
            ]
        candidates += [first._replace(group=group, data=data) for first in by_treatment[repr(file)]]
    for candidate in candidates:
        _check_cases_are_possible(series, candidate)
    return candidates


def _check_cases_are_possible(series: CountHistory, candidate: GroupModel) -> None:
    can_have_cases = candidate.onset[: series.past].sum(axis=1) > 1e-12
    impossible = (np.asarray(candidate.data.counts) > 0) & ~can_have_cases
    if impossible.any():
        raise InputError(
            f"{series.label(int(impossible.argmax()))} has cases, but under this incubation "
            f"nobody infected since {series.edges[0]:g} can have AIDS by then. Give an earlier "
            "--start, or check the incubation and its unit."
        )


def _models(
    data: CaseSeries, file: "TreatmentFile | None", settings: dict[str, Any]
) -> dict[int | None, BackCalculation]:
    """A model for each number of treatment classes, or one under None without treatment."""
    if file is None:
        return {None: BackCalculation.of(data, **settings)}
    from jaxhiv.io.backcalc.treatments import treatments_by_classes, untreated_stages

    if file.death_rate is not None:
        settings["death_rate"] = file.death_rate
    settings["incubation"] = settings.get("incubation") or untreated_stages(file)
    return {
        classes: BackCalculation.of(data, treatment=treatment, **settings)
        for classes, treatment in treatments_by_classes(file).items()
    }


def _case_series(series: CountHistory, index: int, growth: float) -> CaseSeries:
    middles = np.convolve(series.years, [0.5, 0.5], "valid")
    data = CaseSeries.of(
        series.years,
        series.counts[:, index],
        population=1.0 if series.population is None else series.population[:, index],
        completeness=series.completeness[:, index],
        carried=(1 + growth) ** (middles[series.past :] - middles[series.past - 1]),
    )
    if series.planned is None:
        return data
    return dataclasses.replace(data, carried=0 * data.carried, planned=series.planned[:, index])  # type: ignore[arg-type]


def _fit_all(candidates: list[GroupModel], search: Search, z_score: np.ndarray) -> list[Fitted]:
    """Each candidate's fit, with its smoothing chosen apart and its arrays on the host."""
    pairs = [padded(candidate.tabulated, candidate.data) for candidate in candidates]
    _, first_data = pairs[0]
    largest = max(_NUMBERS_PER_BATCH // len(first_data.edges) ** 2, jax.local_device_count())
    batch_count = math.ceil(len(pairs) / largest)
    size = math.ceil(len(pairs) / batch_count)
    results = []
    with progress.task("Fitting", len(pairs)) as advance:
        for first in range(0, len(pairs), size):
            if len(pairs) == 1:
                results.append(jax.tree.map(np.asarray, estimate((search, z_score), pairs[0])))
            else:
                # The last batch is filled up with repeats, so that all share one program.
                batch = (pairs[first : first + size] + pairs)[:size]
                results += _fit_batch(batch, search, z_score)
            advance(min(size, len(pairs) - first))
    return [
        _unpadded(candidate, smoothed, limits)
        for candidate, (smoothed, limits) in zip(candidates, results, strict=False)
    ]


def _fit_batch(
    batch: list[tuple[BackCalculation, CaseSeries]], search: Search, z_score: np.ndarray
) -> list[Any]:
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
    together = map_sharded(estimate, (search, z_score), stacked, chunk=1)
    leaves, tree = jax.tree.flatten(jax.device_get(together))
    return [jax.tree.unflatten(tree, map(np.asarray, row)) for row in zip(*leaves, strict=True)]


def _unpadded(candidate: GroupModel, smoothed: Smoothed, limits: np.ndarray) -> Fitted:
    """The fit and its Wald limits, without the coordinates and periods that padding added."""
    fit = smoothed.fit
    first = periods_before(candidate.data)
    added = range(len(candidate.model.roughness), fit.space.slices()["components"].stop)
    kept = np.delete(np.arange(fit.space.size), added)
    arrays = {
        name: getattr(fit, name)[kept] for name in ("position", "held", "on_bound", "heading")
    }
    fit = dataclasses.replace(
        fit,
        space=FreeSpace(candidate.model, fit.space.names),
        information=fit.information[np.ix_(kept, kept)],
        # Each added coordinate put log(weight) / 2 into the prior's normalising constant.
        log_posterior=fit.log_posterior - len(added) * np.log(smoothed.weight) / 2,
        **arrays,
    )
    curves = as_curves(limits[..., first : first + len(candidate.data.person_years)])
    return Fitted(candidate, dataclasses.replace(smoothed, fit=fit), curves)
