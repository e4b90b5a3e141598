"""Waiting times for back-calculation: in years, with their uncertainty, by calendar time."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError
from jaxhiv.io.durations import read_duration
from jaxhiv.io.durations.built_in import BUILT_IN
from jaxhiv.io.files.reading import read_bytes, result_file
from jaxhiv.io.tables import read_time
from jaxhiv.io.times.units import unit_factor
from jaxhiv.models.backcalc import ByCalendarTime
from jaxhiv.programs import jit

Draws = dict[str, np.ndarray]

# Medians in years. No untreated incubation of AIDS lies outside the first two.
_SHORT, _LONG, _ABSURD = 1.0, 25.0, 40.0


class GivenDuration(NamedTuple):
    """A waiting time in years, and any draws of its parameters from the fit that estimated it."""

    duration: Duration | ByCalendarTime
    draws: Draws
    warnings: list[str]


def read_waiting(
    name: str, spec: Any, later: Mapping[Any, Any] | None, unit: str, years_per_unit: float
) -> GivenDuration:
    """The duration `spec`, replaced by those in `later` for starts from their calendar times on."""
    changes = {read_time(time) * years_per_unit: other for time, other in (later or {}).items()}
    times = tuple(sorted(changes))
    parts = [_read(name, spec, unit)] + [_read(name, changes[time], unit) for time in times]
    if not changes:
        return parts[0]
    return GivenDuration(
        ByCalendarTime(tuple(part.duration for part in parts), times),  # type: ignore[misc]
        {
            f"durations.{index}.{key}": values
            for index, part in enumerate(parts)
            for key, values in part.draws.items()
        },
        [warning for part in parts for warning in part.warnings],
    )


def _read(name: str, spec: Any, unit: str) -> GivenDuration:
    try:
        document = _document(spec, unit)
        stated_unit = document["unit"] if document else unit
        as_stated = read_duration(document["duration"] if document else spec, unit=stated_unit)
    except InputError as error:
        raise InputError(f"--{name}: {error}") from None
    factor = unit_factor(stated_unit, "years")
    duration = as_stated if factor == 1 else as_stated.rescaled(factor)
    warnings = []
    draws = {}
    if document and factor != 1:
        warnings.append(
            f"The fit given as --{name} is in {stated_unit}, and was converted to years."
        )
    if name == "incubation":
        written = spec if isinstance(spec, Mapping) else str(spec).lower()
        warnings += _check_scale(duration, unit, stated=bool(document) or "unit" in written)
    if document and document.get("duration_draws"):
        draws = _draws(name, as_stated, document["duration_draws"], factor)
    elif document:
        warnings.append(
            f"The fit given as --{name} holds no draws, so the intervals take that time as known."
        )
    return GivenDuration(duration, draws, warnings)


def _document(spec: Any, unit: str) -> dict[str, Any] | None:
    """The result document that `spec` is or names, if any."""
    if hasattr(spec, "document"):
        document = spec.document()
        if not (document["converged"] and document.get("duration") and document.get("unit")):
            raise InputError("the result holds no duration. Give a converged fit of one.")
        return document
    if not isinstance(spec, str | os.PathLike) or str(spec).strip().lower() in BUILT_IN:
        return None
    path = Path(os.path.expanduser(str(spec).strip()))  # noqa: PTH111 (Path's may raise)
    if not os.path.exists(path):  # noqa: PTH110 (Path's raises on an overlong name)
        return None
    read_duration(spec, unit=unit)  # refuses whatever is not a converged result with a duration
    return json.loads(read_bytes(result_file(path)))


def _draws(name: str, duration: Duration, stored: Any, factor: float) -> Draws:
    try:
        values = {key: np.asarray(column, float) for key, column in stored.items()}
        return jax.device_get(_rescaled(duration, values, factor))
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"--{name}: its 'duration_draws' do not fit its duration. Run that fit again."
        ) from None


@jit
def _rescaled(duration: Duration, values: Draws, factor: float) -> dict[str, jax.Array]:
    return jax.vmap(lambda draw: duration.replace(draw).rescaled(factor).parameters())(values)


def _check_scale(duration: Duration, unit: str, *, stated: bool) -> list[str]:
    # The median lies below each of these times if the share with an onset by then exceeds a half.
    by_short, by_long, by_absurd = np.asarray(duration.cdf(np.array([_SHORT, _LONG, _ABSURD])))
    remedy = (
        f"It was read in {unit}. If it is in another unit, name that, as in "
        "weibull:shape=2.5,scale=132,unit=months."
    )
    if by_absurd < 0.5 and not stated:
        raise InputError(
            f"--incubation has a median of more than {_ABSURD:g} years, which suggests a wrong "
            f"unit. {remedy} If it really is so long, add unit=years."
        )
    if by_short <= 0.5 <= by_long:
        return []
    median = f"under {_SHORT:g} year" if by_short > 0.5 else f"over {_LONG:g} years"
    advice = "Check its unit." if stated else remedy
    return [f"The incubation has a median of {median}, unlike that of AIDS. {advice}"]
