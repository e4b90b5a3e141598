"""From two age distributions to an incubation time."""

import dataclasses
import hashlib
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhiv import progress
from jaxhiv.analyses.ages import presenting
from jaxhiv.analyses.ages.families import AGE_FAMILIES, best_family
from jaxhiv.analyses.ages.sources import Given, Source, read_source, survival_at
from jaxhiv.analyses.ages.written import duration_details
from jaxhiv.analyses.posterior import read_options, with_posterior
from jaxhiv.durations import FAMILIES, Duration
from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.fitting import Fit, fit
from jaxhiv.inference.monte_carlo import monte_carlo_intervals
from jaxhiv.inference.options import Interval, Intervals, Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.io.ages import Sample
from jaxhiv.io.durations import describe_duration
from jaxhiv.io.inputs import records_inputs
from jaxhiv.io.priors import PriorSource
from jaxhiv.models.ages import AgeModel
from jaxhiv.result import Result
from jaxhiv.runtime import device_description, require_float64

# About the largest of 200 counts.
_TOP_OF_CD4 = 0.995

_derived = eqx.filter_jit(AgeModel.derived)


@records_inputs
def ages(
    *,
    infected: Given,
    cases: Given,
    cd4: Given | None = None,
    cd4_max: float | None = None,
    median_delay: float = 2.5,
    other_delays: Iterable[float] = (1, 2, 3, 4),
    age_family: str = "best",
    family: str | None = None,
    completed_years: bool = False,
    progressed_by: Iterable[float] = (5, 10),
    uncertainty: str = "wald",
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    priors: PriorSource | None = None,
) -> Result:
    """Estimate the incubation time from ages, in years, at infection and at AIDS.

    Args:
        infected, cases, cd4: Each a duration; or a table of `age` (or `cd4`), or of `lower`,
            `upper` and `count`; or an array. With `cd4`, `infected` holds ages at detection.
        cd4_max: The count that marks a fresh infection. By default the largest one seen.
        median_delay: The years from infection to detection at the median count.
        other_delays: The median delays of the sensitivity analysis.
        age_family: "gamma", "lognormal" or "weibull" for both samples of ages, or the "best".
        family: Fit an incubation of this family by likelihood, in place of deconvolving.
        completed_years: Whether a single age of 31 means 31 up to 32.
        progressed_by: The times at which the share with AIDS is estimated.
        uncertainty, level, draws, seed, priors: How intervals are found. "wald" is Monte Carlo:
            normal draws of the fitted parameters, each of which is deconvolved.
    """
    require_float64()
    options = read_options(uncertainty, level, draws, seed, priors)
    _check_choice("--age-family", age_family, ("best", *AGE_FAMILIES))
    _check_choice("--family", family or AGE_FAMILIES[0], AGE_FAMILIES)
    delay = _positive("--median-delay", [median_delay])[0]
    delays = tuple(sorted({delay, *_positive("--other-delays", other_delays)}))
    times = _positive("--progressed-by", progressed_by)
    if cd4 is None and (cd4_max is not None or delay != 2.5):
        raise InputError("--cd4-max and --median-delay belong to the delay correction. Add --cd4.")
    given = {"infected": infected, "cases": cases} | ({} if cd4 is None else {"cd4": cd4})
    sources = {name: read_source(one, name, completed_years) for name, one in given.items()}
    tables = [source.table for source in sources.values() if source.table is not None]
    digest = hashlib.sha256("".join(table.digest for table in tables).encode()).hexdigest()
    settings: dict[str, Any] = {
        name: "fitted" if source.duration is None else describe_duration(source.duration)
        for name, source in sources.items()
    }
    settings |= {"age_family": age_family, "family": family, "completed_years": completed_years}
    result = Result(
        model="ages",
        title="Incubation time from ages",
        settings=settings | {"unit": "years"} | options.settings(),
        warnings=[text for table in tables for text in table.warnings],
        input_hash=digest if tables else None,
        device=device_description(),
    )

    laws, ranking = _starting_laws(sources, age_family, family)
    span = _span(laws["infected"], laws["cases"])
    if max(times, default=0) > span / 2:
        raise InputError(f"--progressed-by is too long. Give times up to {span / 2:g} years.")
    fields: dict[str, Any] = laws | {"span": np.asarray(span), "progressed_by": times}
    if cd4 is not None:
        highest = _highest_count(sources["cd4"], laws["cd4"], cd4_max, delays[-1] / span, result)
        fields |= {"cd4_max": highest, "median_delay": delay, "other_delays": delays}
        result.settings.update(cd4_max=highest, median_delay=delay)
    data = {name: source.rows() for name, source in sources.items() if source.sample is not None}
    parts = list(data)
    if family is not None:
        fields |= {"cases": None, "crude": _first_guess(family, laws["infected"], laws["cases"])}
        parts = [name for name in data if name != "cases"] + ["crude"]
        if "cases" not in data:
            data["cases"] = _expected_sample(laws["cases"], span).rows()
            options = dataclasses.replace(options, method="none")
    model, fitted = AgeModel(**fields), None
    if parts:
        free = [name for name in model.parameters() if name.partition(".")[0] in parts]
        with progress.task("Fitting the samples together"):
            fitted = fit(model, data, free=free)
        model = fitted.model
    result = dataclasses.replace(result, fit=fitted)
    result = presenting.with_samples(result, model, sources, ranking, options)
    if fitted is not None and (reason := presenting.no_fit(fitted, family)):
        return dataclasses.replace(result, converged=False, reason=reason)
    with progress.task("Deconvolving"):
        found = _intervals(model, fitted, options)
    result = presenting.with_incubation(result, model, found, options)
    if result.converged:
        result.details.update(duration_details(model, fitted, found, options))
    return with_posterior(result, found.posterior)


def _starting_laws(
    sources: dict[str, Source], age_family: str, family: str | None
) -> tuple[dict[str, Duration], list[dict[str, Any]]]:
    """Each input's distribution, and a row about each family that was tried."""
    laws, ranking = {}, []
    for name, source in sources.items():
        if source.duration is not None:
            laws[name] = source.duration
            continue
        assert source.sample is not None
        # A direct fit needs the cases' own distribution only for its starting values.
        only_a_start = name == "cases" and family is not None
        choice = "gamma" if name == "cd4" or only_a_start else age_family
        laws[name], rows = best_family(
            source.sample, AGE_FAMILIES if choice == "best" else [choice]
        )
        ranking += [{"sample": name} | row for row in rows if not only_a_start]
    return laws, ranking


def _intervals(model: AgeModel, fitted: Fit | None, options: Uncertainty) -> Intervals:
    if fitted is None:
        values = jax.device_get(_derived(model, None))
        return Intervals({name: Interval.bare(value) for name, value in values.items()})
    if options.method == "wald":
        return monte_carlo_intervals(fitted, options)
    names = {name: name.replace(".", "_") for name in fitted.space.names}
    return intervals(fitted, options, profiled=[*names, "mean", "median", "sd"], names=names)


def _check_choice(option: str, given: str, choices: tuple[str, ...]) -> None:
    if given not in choices:
        raise InputError(f"{option} has no family '{given}'. {suggestion(given, choices)}")


def _positive(option: str, given: Iterable[float]) -> tuple[float, ...]:
    for value in (values := tuple(dict.fromkeys(map(float, given)))):
        if not 0 < value < np.inf:
            raise InputError(f"{option} is {value:g}. Give a number above 0.")
    return values


def _span(*ages: Duration) -> float:
    """A power of two so far into both tails that cutting them off there is below rounding error.

    Half of it, the range of a direct fit, is still beyond any age.
    """
    moments = [(float(law.mean()), float(law.variance()) ** 0.5) for law in ages]
    far = max(max(mean + 24 * sd, 2 * (mean + 8 * sd)) for mean, sd in moments)
    return float(2 ** np.ceil(np.log2(far)))


def _highest_count(
    source: Source, cd4: Duration, given: float | None, delay_in_spans: float, result: Result
) -> float:
    if given is not None:
        highest = _positive("--cd4-max", [given])[0]
    elif source.sample is not None and not source.sample.grouped:
        highest = float(source.sample.upper.max())
    else:
        highest = float(cd4.quantile(_TOP_OF_CD4))
        result.warnings.append(
            f"The largest CD4 count is not known, so the {_TOP_OF_CD4:.1%} point of the counts, "
            f"{highest:.4g}, marks a fresh infection. Set it with --cd4-max."
        )
    # The delay at a count of 0 must fit on a quarter of the FFT's circle.
    if survival_at(cd4, np.array([highest * (1 - 4 * delay_in_spans)]))[0] >= 0.5:
        raise InputError(
            f"--cd4-max is {highest:g}, against a median count of {float(cd4.quantile(0.5)):.4g}, "
            "which implies delays longer than a life. Raise it, or shorten the median delays."
        )
    return highest


def _first_guess(family: str, infected: Duration, cases: Duration) -> Duration:
    gap = max(float(cases.mean()) - float(infected.mean()), float(cases.mean()) / 50)
    spread = max(float(cases.variance()) - float(infected.variance()), gap**2 / 9) ** 0.5
    return FAMILIES[family].from_typical(gap, spread)


def _expected_sample(cases: Duration, span: float) -> Source:
    """A large sample without noise, to which a fit gives the nearest member of its family."""
    ends = np.append(np.arange(127) * span / 384, np.inf)
    count = np.round(-1e4 * np.diff(survival_at(cases, ends)), 4)
    return Source(None, None, Sample(ends[:-1], ends[1:], count, 0.0, np.inf, True))
