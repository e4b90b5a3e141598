"""From two age distributions to an incubation time."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.ages import presentation
from jaxhiv.analyses.ages.families import AGE_FAMILIES, best_family
from jaxhiv.analyses.ages.sources import Source, read_source, survival_at
from jaxhiv.analyses.command import command
from jaxhiv.analyses.common import (
    Estimation,
    IntervalSteps,
    Presentation,
    build_result,
    one_of,
    positive,
    read_options,
)
from jaxhiv.durations import FAMILIES, Duration
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.monte_carlo import monte_carlo_intervals
from jaxhiv.io.ages import SampleRows
from jaxhiv.io.durations import describe_duration
from jaxhiv.models.ages import AgeModel
from jaxhiv.options.ages import MEDIAN_DELAY, AgesOptions
from jaxhiv.programs import jit
from jaxhiv.result import Result

# This quantile is about the largest of 200 counts.
_TOP_OF_CD4 = 0.995
# The noise-free sample that stands for a given distribution of the cases' ages.
_EXPECTED_SAMPLE_SIZE = 1e4
_EXPECTED_SAMPLE_BINS = 127

_derived = jit(AgeModel.derived)


@command(AgesOptions)
def ages(args: AgesOptions) -> Result:
    options = read_options(args)
    one_of("--age-family", args.age_family, ("best", *AGE_FAMILIES), "family")
    one_of("--family", args.family or AGE_FAMILIES[0], AGE_FAMILIES, "family")
    delay = positive("--median-delay", [args.median_delay])[0]
    delays = tuple(sorted({delay, *positive("--other-delays", args.other_delays)}))
    times = positive("--progressed-by", args.progressed_by)
    if args.cd4 is None and (args.cd4_max is not None or delay != MEDIAN_DELAY):
        raise InputError("--cd4-max and --median-delay belong to the delay correction. Add --cd4.")

    inputs = {"infected": args.infected, "cases": args.cases}
    if args.cd4 is not None:
        inputs["cd4"] = args.cd4
    sources = {name: read_source(data, name, args.completed_years) for name, data in inputs.items()}
    starts, ranking = _starting_distributions(sources, args.age_family, args.family)
    span = _span(starts["infected"], starts["cases"])
    if max(times, default=0) > span / 2:
        raise InputError(f"--progressed-by is too long. Give times up to {span / 2:g} years.")

    fields: dict[str, Any] = starts | {"span": np.asarray(span), "progressed_by": times}
    always = Presentation(settings=options.settings())
    if args.cd4 is not None:
        always += _delay(sources["cd4"], starts["cd4"], args.cd4_max, delay, delays[-1] / span)
        fields |= {name: always.settings[name] for name in ("cd4_max", "median_delay")}
        fields["other_delays"] = delays
    model, fitted = _fit(fields, sources, args.family)
    if args.family is not None and sources["cases"].sample is None:
        # The fit was to a sample without noise, whose size is arbitrary.
        options = dataclasses.replace(options, method="none")

    always += presentation.samples(model, fitted, sources, ranking, args.family)
    if args.uncertainty != "none":
        always += presentation.known_inputs(sources, options)
    present = functools.partial(presentation.incubation, model, args.family)
    if fitted is None:
        always = present(Estimation.unfitted(_derived(model, None), options)) + always
    settings: dict[str, Any] = {
        name: "fitted" if source.duration is None else describe_duration(source.duration)
        for name, source in sources.items()
    }
    settings |= {
        "age_family": args.age_family,
        "family": args.family,
        "completed_years": args.completed_years,
        "unit": "years",
    }
    return build_result(
        fitted,
        options,
        present,
        model="ages",
        title="Incubation time from ages",
        inputs=[source.table for source in sources.values() if source.table is not None],
        settings=settings,
        always=always,
        steps=_interval_steps(fitted),
    )


def _fit(
    fields: dict[str, Any], sources: dict[str, Source], family: str | None
) -> tuple[AgeModel, Fit[AgeModel] | None]:
    """The samples fitted together. Given distributions alone need no fit, unless with a family."""
    data = {name: source.rows() for name, source in sources.items() if source.sample is not None}
    parts = list(data)
    if family is not None:
        parts = [name for name in data if name != "cases"] + ["crude"]
        if "cases" not in data:
            data["cases"] = _expected_sample(fields["cases"], float(fields["span"])).rows()
        crude = _first_guess(family, fields["infected"], fields["cases"])
        fields = fields | {"cases": None, "crude": crude}
    model = AgeModel(**fields)
    if not parts:
        return model, None
    free = [name for name in model.parameters() if name.split(".")[0] in parts]
    with progress.task("Fitting the samples together"):
        fitted = fit(model, data, free=free)
    return fitted.model, fitted


def _starting_distributions(
    sources: dict[str, Source], age_family: str, family: str | None
) -> tuple[dict[str, Duration], list[dict[str, Any]]]:
    """Each input's distribution, and a row about each family that was tried."""
    starts, ranking = {}, []
    for name, source in sources.items():
        if source.duration is not None:
            starts[name] = source.duration
            continue
        assert source.sample is not None
        # A direct fit needs the cases' own distribution only for its starting values.
        only_a_start = name == "cases" and family is not None
        choice = "gamma" if name == "cd4" or only_a_start else age_family
        starts[name], rows = best_family(
            source.sample, AGE_FAMILIES if choice == "best" else [choice]
        )
        if not only_a_start:
            ranking += [{"sample": name} | row for row in rows]
    return starts, ranking


def _interval_steps(fitted: Fit[AgeModel] | None) -> IntervalSteps:
    """The deconvolution is too curved for the delta method, so "wald" takes normal draws."""
    parameters = () if fitted is None else fitted.space.names
    return IntervalSteps(
        estimators={"wald": monte_carlo_intervals},
        profiled=[*parameters, "mean", "median", "sd"],
        names={name: name.replace(".", "_") for name in parameters},
        blank_unidentified=False,
    )


def _span(*ages: Duration) -> float:
    """A power of two so far into both tails that cutting them off there is below rounding error.

    Half of it, the range of a direct fit, is still beyond any age.
    """
    moments = [(float(age.mean()), float(age.variance()) ** 0.5) for age in ages]
    far = max(max(mean + 24 * sd, 2 * (mean + 8 * sd)) for mean, sd in moments)
    return float(2 ** np.ceil(np.log2(far)))


def _delay(
    source: Source, cd4: Duration, cd4_max: float | None, median: float, delay_in_spans: float
) -> Presentation:
    """The settings of the delay correction, with the count that marks a fresh infection."""
    warnings = []
    if cd4_max is not None:
        highest = positive("--cd4-max", [cd4_max])[0]
    elif source.sample is not None and not source.sample.grouped:
        highest = float(source.sample.upper.max())
    else:
        highest = float(cd4.quantile(_TOP_OF_CD4))
        warnings.append(
            f"The largest CD4 count is not known, so the {_TOP_OF_CD4:.1%} point of the counts, "
            f"{highest:.4g}, marks a fresh infection. Set it with --cd4-max."
        )
    # The delay at a count of 0 must fit on a quarter of the FFT's circle.
    if survival_at(cd4, np.array([highest * (1 - 4 * delay_in_spans)]))[0] >= 0.5:
        raise InputError(
            f"--cd4-max is {highest:g}, against a median count of {float(cd4.quantile(0.5)):.4g}, "
            "which implies delays longer than a life. Raise it, or shorten the median delays."
        )
    return Presentation(settings={"cd4_max": highest, "median_delay": median}, warnings=warnings)


def _first_guess(family: str, infected: Duration, cases: Duration) -> Duration:
    """By moments: age at onset is age at infection plus incubation, so means and variances add.

    Both differences are kept well above 0.
    """
    mean = max(float(cases.mean()) - float(infected.mean()), float(cases.mean()) / 50)
    variance = max(float(cases.variance()) - float(infected.variance()), mean**2 / 9)
    return FAMILIES[family].from_typical(mean, variance**0.5)


def _expected_sample(cases: Duration, span: float) -> Source:
    """A large sample without noise, to which a fit gives the nearest member of its family."""
    # The bins cover a third of the span, and the last is open.
    ends = np.append(np.arange(_EXPECTED_SAMPLE_BINS) * span / 384, np.inf)
    count = np.round(-_EXPECTED_SAMPLE_SIZE * np.diff(survival_at(cases, ends)), 4)
    return Source(None, None, SampleRows(ends[:-1], ends[1:], count, 0.0, np.inf, True))
