"""Project a Spectrum file's adults from its own incidence, or fit transmission to surveillance."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.common import Estimation, Presentation, build_result, one_of, read_options
from jaxhiv.analyses.epp import presentation
from jaxhiv.analyses.epp.best_fit import best_fit
from jaxhiv.analyses.epp.posterior import fit_intervals
from jaxhiv.analyses.epp.regions import Regions, regions_to_fit
from jaxhiv.errors import InputError
from jaxhiv.inference.bayes.pooling import pooled_intervals
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Status
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.totals import GroupIntervals, intervals_by_group, sum_intervals
from jaxhiv.io.epp.epp_xml import as_table
from jaxhiv.io.epp.observations import surveillance_of
from jaxhiv.io.epp.spectrum import SpectrumFile, read_spectrum
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.io.tables import TableSource, read_table
from jaxhiv.models.epp import AgeStructured, ArtScenarios
from jaxhiv.models.epp.curves import CURVES, standardised
from jaxhiv.models.epp.outputs import RATIOS
from jaxhiv.programs import jit
from jaxhiv.result import Result

_MOST_SCENARIOS = 8
_SCENARIO_SPAN = 5


@records_inputs
def epp(
    data: str | os.PathLike[str] | SpectrumFile,
    *,
    fit: bool = False,
    curve: str | None = None,
    surveillance: TableSource | list[TableSource] | None = None,
    populations: TableSource | None = None,
    region: str | None = None,
    joint: bool = False,
    epidemic_start: float | None = None,
    art_coverage: float | Sequence[float] | None = None,
    scenario_years: Sequence[int] | None = None,
    as_eppasm: bool = False,
    uncertainty: str | None = None,
    level: float = 0.95,
    draws: int = 2000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Project adults by age, sex, CD4 stage and time on ART, from a country's Spectrum file.

    Args:
        data: A .PJNZ file.
        fit: Estimate transmission from surveillance, in place of the file's own incidence.
        curve: The transmission rate: "r-hybrid", the default, or "r-spline".
        surveillance: A table, or a list of them, in place of the file's own data.
        populations: A table of the regions' populations, which data by region need.
        region: The one region to fit, in place of all.
        joint: Let the regions share information, through a hierarchical prior.
        epidemic_start: The year of the first infections; by default the file's, or else 1975.
        art_coverage: For each scenario, the share of adults with HIV who come to be on ART.
        scenario_years: The last year that scenarios leave unchanged, and the year they are met.
        as_eppasm: Follow the R package eppasm where it departs from Spectrum.
        uncertainty: The method of a fit's intervals, by default "importance".
    """
    method = uncertainty or ("importance" if fit else "none")
    options, file = read_options(method, level, draws, seed, priors), read_spectrum(data)
    given = {"curve": curve, "surveillance": surveillance, "populations": populations}
    given |= {"region": region, "joint": joint or None, "epidemic-start": epidemic_start}
    scenarios = functools.partial(_scenarios, file, art_coverage, scenario_years)
    settings = {"fit": fit, "as_eppasm": as_eppasm, "spectrum_version": file.version}
    if not fit:
        _refuse_without_fit(given | {"uncertainty": None if method == "none" else method})
        country = file.country(as_eppasm=as_eppasm)
        model = AgeStructured.from_incidence(country, scenarios(file.years[-1] - _SCENARIO_SPAN))
        return _projected(model, file, options, settings)

    curve = one_of("--curve", curve or "r-hybrid", CURVES, "curve")
    several = surveillance if isinstance(surveillance, list) else [surveillance]
    tables = [read_table(source) for source in several if source is not None]
    sizes = None if populations is None else read_table(populations)
    regions = regions_to_fit(file, tables, sizes, region, epidemic_start, as_eppasm)
    if joint:
        _check_joint(regions, curve, options)
    last_year = max(int(each.rows["year"].max()) for each in regions.by_name.values())
    fits, notes = _fit_regions(regions, curve, scenarios(last_year), as_eppasm, options)
    return build_result(
        fits if regions.divided else next(iter(fits.values())),
        options,
        functools.partial(presentation.of_fit, file, regions),
        model="epp",
        title=f"The HIV epidemic among adults, fitted to surveillance: {file.title}",
        inputs=[file, *tables, *([] if sizes is None else [sizes])],
        settings=settings | {"curve": curve, "region": region, "joint": joint},
        always=Presentation(warnings=regions.warnings + notes),
        find_intervals=functools.partial(_by_region, joint=joint)
        if regions.divided
        else fit_intervals,
    )


def _projected(
    model: AgeStructured, file: SpectrumFile, options: Uncertainty, settings: dict[str, Any]
) -> Result:
    with progress.task("Projecting"):
        own = presentation.of_projection(
            file, model.scenarios, Estimation.unfitted(_derived(model), options)
        )
    data = as_table(file.xml)
    result = build_result(
        None,
        options,
        model="epp",
        title=f"The HIV epidemic among adults, projected from given incidence: {file.title}",
        inputs=[file],
        settings=settings,
        always=own + Presentation(tables={} if data.empty else {"file_surveillance": data}),
    )
    return dataclasses.replace(result, fit=model)


@jit
def _derived(model: AgeStructured) -> dict[str, jax.Array]:
    return model.derived()


def _fit_regions(
    regions: Regions,
    curve: str,
    scenarios: ArtScenarios | None,
    as_eppasm: bool,
    options: Uncertainty,
) -> tuple[dict[str, Fit], list[str]]:
    fits, notes = {}, []
    with progress.task("Finding the best fit", len(regions.by_name)) as advance:
        for name, (country, rows, start) in regions.by_name.items():
            data = surveillance_of(rows, country.first_year, as_eppasm=as_eppasm)
            model = AgeStructured.for_data(country, data, curve, start, scenarios)
            fitted = best_fit(model, data, options)
            # Caps on ART and the limits of the spline put corners in the posterior. A sampler
            # needs only to start near the top, and is judged by its own diagnostics.
            needs_curvature = options.method != "none" and not options.is_bayesian
            if int(fitted.status) == Status.STALLED and not needs_curvature:
                fitted = dataclasses.replace(fitted, status=jax.device_put(int(Status.CONVERGED)))
                notes.append(
                    f"{name}: " * regions.divided + "The best fit lies at a corner of the "
                    "posterior, so log_posterior may be a little below its maximum."
                )
            fits[name] = fitted
            advance(1)
    return fits, notes


def _by_region(fits: Mapping[str, Fit], options: Uncertainty, joint: bool) -> GroupIntervals:
    """Each region's intervals, and those of their sums and of the ratios of those sums."""
    shared: dict[str, np.ndarray] = {}
    if joint:
        by_region, correlation = pooled_intervals(fits, options, standardised, fit_intervals)
        shared["regional_correlation"] = correlation
    else:
        by_region = intervals_by_group(fits, options, fit_intervals).by_group
    parts, free = list(by_region.values()), next(iter(fits.values())).model.parameters()
    apart = {*free, *RATIOS, "expected", "antenatal_prevalence"}
    total = sum_intervals(parts, [name for name in parts[0].by_name if name not in apart], options)
    if len(parts) == 1:
        return GroupIntervals(by_region, total)
    by_name = dict(total.by_name)
    for name, (part, whole) in RATIOS.items():
        if part in total.draws:
            shared[name] = total.draws[part] / np.maximum(total.draws[whole], 1e-300)
        else:
            by_name[name] = Interval.bare(
                total[part].value / np.maximum(total[whole].value, 1e-300)
            )
    by_name |= {n: Interval.of_posterior(v, options) for n, v in shared.items()}
    return GroupIntervals(by_region, dataclasses.replace(total, by_name=by_name))


def _scenarios(
    file: SpectrumFile, coverage: Any, years: Sequence[int] | None, usual_start: int
) -> ArtScenarios | None:
    if coverage is None or not np.size(coverage):
        if years is not None:
            raise InputError("--scenario-years needs a scenario. Add --art-coverage, such as 0.9.")
        return None
    shares, (first, last) = np.unique(np.asarray(coverage, float)), file.years[[0, -1]]
    if not ((shares >= 0) & (shares <= 1)).all() or len(shares) > _MOST_SCENARIOS:
        raise InputError(
            f"--art-coverage is {', '.join(f'{share:g}' for share in shares)}. Give up to "
            f"{_MOST_SCENARIOS} shares between 0 and 1, such as 0.9 for 90%."
        )
    start = max(min(usual_start, last - 1), first)
    span = [start, min(start + _SCENARIO_SPAN, last)] if years is None else list(years)
    if len(span) != 2 or not first <= span[0] < span[1] <= last:
        raise InputError(
            f"--scenario-years is {'-'.join(map(str, span))}. Give an earlier and a later year "
            f"within the projection's {first}-{last}."
        )
    return ArtScenarios(int(span[0]), int(span[1]), shares)  # type: ignore[arg-type]


def _refuse_without_fit(given: dict[str, Any]) -> None:
    for name, value in given.items():
        if value is not None:
            raise InputError(
                f"--{name} applies to a fit, and the file's own incidence is being projected. "
                f"Add --fit, or leave out --{name}."
            )


def _check_joint(regions: Regions, curve: str, options: Uncertainty) -> None:
    if len(regions.by_name) < 2:
        raise InputError("--joint needs several regions, and one is being fitted. Leave it out.")
    if curve != "r-hybrid" or options.method != "importance":
        raise InputError(
            "--joint shares the parameters of the r-hybrid curve, by importance sampling. Leave "
            "out --curve and --uncertainty."
        )
