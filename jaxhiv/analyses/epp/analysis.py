"""Project a Spectrum file's adults from its own incidence, or fit transmission to surveillance."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import Estimation, Presentation, build_result, one_of, read_options
from jaxhiv.analyses.epp import presentation
from jaxhiv.analyses.epp.best_fit import best_fit
from jaxhiv.analyses.epp.posterior import RegionSteps
from jaxhiv.analyses.epp.regions import Regions, regions_to_fit
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Status
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.epp.epp_xml import as_table
from jaxhiv.io.epp.observations import surveillance_of
from jaxhiv.io.epp.spectrum import SpectrumFile, read_spectrum
from jaxhiv.io.tables import read_table
from jaxhiv.models.epp import AgeStructured, ArtScenarios
from jaxhiv.models.epp.curves import CURVES
from jaxhiv.options.epp import EppOptions
from jaxhiv.programs import jit
from jaxhiv.result import Result

_MOST_SCENARIOS = 8
# The years over which a scenario's coverage is reached, by default.
_SCENARIO_SPAN = 5


@command(EppOptions)
def epp(args: EppOptions) -> Result:
    method = args.uncertainty or ("importance" if args.fit else "none")
    options = read_options(args, method)
    file = read_spectrum(args.data)
    scenarios = functools.partial(_scenarios, file, args.art_coverage, args.scenario_years)
    settings = {"fit": args.fit, "as_eppasm": args.as_eppasm, "spectrum_version": file.version}
    if not args.fit:
        _refuse_without_fit(args, method)
        country = file.country(as_eppasm=args.as_eppasm)
        model = AgeStructured.from_incidence(country, scenarios(file.years[-1] - _SCENARIO_SPAN))
        return _projected(model, file, options, settings)

    curve = one_of("--curve", args.curve or "r-hybrid", CURVES, "curve")
    sources = args.surveillance if isinstance(args.surveillance, list) else [args.surveillance]
    tables = [read_table(source) for source in sources if source is not None]
    sizes = None if args.populations is None else read_table(args.populations)
    regions = regions_to_fit(file, tables, sizes, args.region, args.epidemic_start, args.as_eppasm)
    if args.joint:
        _check_joint(regions, curve, options)
    last_year = max(int(region.rows["year"].max()) for region in regions.by_name.values())
    fits, notes = _fit_regions(regions, curve, scenarios(last_year), args.as_eppasm, options)
    first_fit = next(iter(fits.values()))
    return build_result(
        fits if regions.divided else first_fit,
        options,
        functools.partial(presentation.of_fit, file, regions),
        model="epp",
        title=f"The HIV epidemic among adults, fitted to surveillance: {file.title}",
        inputs=[file, *tables, *([] if sizes is None else [sizes])],
        settings=settings | {"curve": curve, "region": args.region, "joint": args.joint},
        always=Presentation(warnings=regions.warnings + notes),
        steps=RegionSteps(first_fit.model, joint=args.joint),
    )


def _projected(
    model: AgeStructured, file: SpectrumFile, options: Uncertainty, settings: dict[str, Any]
) -> Result:
    with progress.task("Projecting"):
        projection = presentation.of_projection(
            file, model.scenarios, Estimation.unfitted(_derived(model), options)
        )
    surveillance = as_table(file.xml)
    result = build_result(
        None,
        options,
        model="epp",
        title=f"The HIV epidemic among adults, projected from given incidence: {file.title}",
        inputs=[file],
        settings=settings,
        always=projection
        + Presentation(tables={} if surveillance.empty else {"file_surveillance": surveillance}),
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
                prefix = f"{name}: " if regions.divided else ""
                notes.append(
                    f"{prefix}The best fit lies at a corner of the "
                    "posterior, so log_posterior may be a little below its maximum."
                )
            fits[name] = fitted
            advance(1)
    return fits, notes


def _scenarios(
    file: SpectrumFile, coverage: Any, years: Sequence[int] | None, usual_start: int
) -> ArtScenarios | None:
    if coverage is None or not np.size(coverage):
        if years is not None:
            raise InputError("--scenario-years needs a scenario. Add --art-coverage, such as 0.9.")
        return None
    shares = np.unique(np.asarray(coverage, float))
    first, last = file.years[0], file.years[-1]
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


def _refuse_without_fit(args: EppOptions, method: str) -> None:
    options_of_a_fit = {
        "curve": args.curve,
        "surveillance": args.surveillance,
        "populations": args.populations,
        "region": args.region,
        "joint": args.joint or None,
        "epidemic-start": args.epidemic_start,
        "uncertainty": None if method == "none" else method,
    }
    for name, value in options_of_a_fit.items():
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
