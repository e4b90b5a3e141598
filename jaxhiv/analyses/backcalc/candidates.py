"""The models to fit: one for each group and, in the treatment era, each number of classes."""

import dataclasses
from typing import Any

import numpy as np

from jaxhiv.analyses.backcalc.fitting import Candidate
from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.backcalc.series import Series
from jaxhiv.io.backcalc.treatment_file import TreatmentFile
from jaxhiv.io.backcalc.treatments import treatments_by_classes, untreated_stages
from jaxhiv.models.backcalc import BackCalculation, CaseSeries
from jaxhiv.models.counts import CountErrors, NegativeBinomial, Poisson

_ERRORS: dict[str, type[CountErrors]] = {"poisson": Poisson, "negative-binomial": NegativeBinomial}


def build_candidates(
    series: Series,
    treatments: list[TreatmentFile] | None,
    *,
    incubation: Any,
    survival: Any,
    errors: str,
    order: int,
    death_rate: float,
    growth: float,
) -> list[Candidate]:
    """Groups with the same settings share one model, whose course is worked out once."""
    if errors not in _ERRORS:
        raise InputError(f"--errors has no law '{errors}'. {suggestion(errors, _ERRORS)}")
    if not 0 <= death_rate <= 1:
        raise InputError(f"--death-rate is {death_rate:g}. Give a yearly rate from 0 to 1.")
    if not -1 < growth <= 1:
        raise InputError(f"--growth is {growth:g}. Give a yearly change, such as -0.1 for -10%.")
    common = {"order": order, "errors": _ERRORS[errors](), "survival": survival}
    known: dict[str, list[Candidate]] = {}
    candidates = []
    for index, group in enumerate(series.groups):
        data, settings = _case_series(series, index, growth), treatments and treatments[index]
        if (key := repr(settings)) not in known:
            models: dict[Any, BackCalculation] = {}
            if not settings:
                models[None] = BackCalculation.of(data, incubation, death_rate=death_rate, **common)
            else:
                rate = death_rate if settings.death_rate is None else settings.death_rate
                untreated = untreated_stages(settings) if incubation is None else incubation
                for classes, treatment in treatments_by_classes(settings).items():
                    models[classes] = BackCalculation.of(
                        data, untreated, death_rate=rate, treatment=treatment, **common
                    )
            known[key] = [
                Candidate(group, n, m, m.tabulated(data), data) for n, m in models.items()
            ]
        candidates += [found._replace(group=group, data=data) for found in known[key]]
    for candidate in candidates:
        _refuse_impossible_cases(series, candidate)
    return candidates


def _case_series(series: Series, index: int, growth: float) -> CaseSeries:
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


def _refuse_impossible_cases(series: Series, candidate: Candidate) -> None:
    onset = candidate.onset[: series.past]
    impossible = (np.asarray(candidate.data.counts) > 0) & ~(onset.sum(axis=1) > 1e-12)
    if impossible.any():
        raise InputError(
            f"{series.label(int(impossible.argmax()))} has cases, but under this incubation nobody "
            f"infected since {series.edges[0]:g} can have AIDS by then. Give an earlier --start, "
            "or check the incubation and its unit."
        )
