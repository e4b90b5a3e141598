"""Durations as users write them: text, names, mappings and earlier results."""

import dataclasses
import itertools
import json
import numbers
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhiv.durations import (
    FAMILIES,
    Duration,
    Mixture,
    MultiState,
    PiecewiseHazard,
    Shifted,
    Staged,
    Summed,
)
from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.durations.built_in import BUILT_IN
from jaxhiv.io.files.reading import read_bytes, result_file
from jaxhiv.io.times.units import unit_factor, unit_name
from jaxhiv.limits import MAX_DURATION_PARTS, MAX_DURATION_STATES, MAX_DURATION_VALUES, check_limit

Spec = Duration | str | os.PathLike | Mapping[str, Any]

_CLASSES: dict[str, type[Duration]] = {
    **FAMILIES,
    "piecewise": PiecewiseHazard,
    "staged": Staged,
    "multistate": MultiState,
    "shifted": Shifted,
    "mixture": Mixture,
    "summed": Summed,
}
_PARTS = ("base", "first", "second")
_OPTIONAL = ("breaks", "initial")
_EXAMPLE = "weibull:shape=2.5,scale=11"
_DEEPEST = 12
_LARGEST_FILE = 10**9


class _Nesting(NamedTuple):
    """How deep a part lies in a duration, and a counter of the parts, which they all share."""

    depth: int
    parts: Iterator[int]

    def deeper(self) -> "_Nesting":
        return _Nesting(self.depth + 1, self.parts)


def read_duration(
    spec: Spec, *, unit: str = "years", base_dir: str | os.PathLike | None = None
) -> Duration:
    """The duration that `spec` stands for, with its times in `unit`.

    `spec` is text such as "weibull:shape=2.5,scale=11", a built-in name, a mapping as made by
    `describe_duration`, or the path of a result.json or its folder, relative to `base_dir`.
    One that names no unit of its own, as a `Duration` does not, is taken to be in `unit`.
    """
    return _read(spec, unit_name(unit), Path(base_dir or "."), _Nesting(0, itertools.count(1)))


def describe_duration(duration: Duration) -> dict[str, Any]:
    """The mapping, fit for JSON and TOML, from which `read_duration` rebuilds it exactly."""
    names = {kind: name for name, kind in _CLASSES.items()}
    if type(duration) not in names:
        raise InputError(
            f"A {type(duration).__name__} cannot be written down. Use one of: "
            f"{shortlist((kind.__name__ for kind in names), 30)}."
        )
    mapping: dict[str, Any] = {"family": names[type(duration)]}
    for field in dataclasses.fields(duration):
        value = getattr(duration, field.name)
        if field.name in _PARTS:
            mapping[field.name] = describe_duration(value)
        elif field.name == "components":
            mapping[field.name] = [describe_duration(part) for part in value]
        elif value is not None:
            mapping[field.name] = np.asarray(value).tolist()
    return mapping


def _read(spec: Any, unit: str, folder: Path, nesting: _Nesting) -> Duration:
    # Files that name one another can hold a great many parts in little space.
    if next(nesting.parts) > MAX_DURATION_PARTS:
        raise InputError(
            f"the duration has more parts than the limit of {MAX_DURATION_PARTS}. Merge some."
        )
    if nesting.depth > _DEEPEST:
        raise InputError(
            f"durations are nested more than {_DEEPEST} deep. Check that none refers to itself."
        )
    if isinstance(spec, Duration):
        return spec
    if isinstance(spec, Mapping):
        return _from_mapping(spec, unit, folder, nesting)
    if not isinstance(spec, str | os.PathLike) or not str(spec).strip():
        raise InputError(f"{spec!r} is not a duration. Write one such as {_EXAMPLE}.")
    text = str(spec).strip()
    if isinstance(spec, str) and text.lower() in BUILT_IN:
        return _from_mapping(BUILT_IN[text.lower()].spec, unit, folder, nesting)
    path = folder / os.path.expanduser(text)  # noqa: PTH111 (Path's raises on an unknown user)
    family = text.partition(":")[0].strip().lower()
    if isinstance(spec, str) and ":" in text and family in _CLASSES:
        return _from_text(text, unit, folder, nesting)
    if os.path.exists(path):  # noqa: PTH110 (Path's raises on an overlong name)
        return _from_result(path, unit, nesting)
    if isinstance(spec, str) and ("=" in text or family in _CLASSES):
        return _from_text(text, unit, folder, nesting)
    if path.suffix == ".json" or os.sep in text or not isinstance(spec, str):
        raise InputError(f"{path} does not exist. Give the result.json of an earlier fit.")
    raise InputError(
        f"'{text}' is not a built-in duration, a file or a form such as {_EXAMPLE}. "
        f"{suggestion(text, [*BUILT_IN, *FAMILIES])}"
    )


def _from_text(text: str, unit: str, folder: Path, nesting: _Nesting) -> Duration:
    try:
        return _from_mapping(_parse(text), unit, folder, nesting)
    except InputError as error:
        raise InputError(f"Duration '{text}': {error}") from None


def _parse(text: str) -> dict[str, Any]:
    """Read family:key=value,key=value, where a value without a key lengthens the list before it."""
    family, _, rest = text.partition(":")
    if "=" in family:
        raise InputError(f"begin with the family and a colon, as in {_EXAMPLE}.")
    lists: dict[str, list[Any]] = {"family": [family]}
    key = None
    for item in filter(str.strip, rest.split(",")):
        name, equals, word = item.rpartition("=")
        if equals:
            key = name.strip().lower()
            if key in lists:
                raise InputError(f"'{key}' is given twice. Keep one.")
        if key is None:
            raise InputError(f"'{word}' has no name. Name each value, as in {_EXAMPLE}.")
        try:
            value: float | str = float(word.strip("[] "))
        except ValueError:
            value = word.strip()
        lists.setdefault(key, []).append(value)
    return {key: values[0] if len(values) == 1 else values for key, values in lists.items()}


def _from_mapping(spec: Mapping, unit: str, folder: Path, nesting: _Nesting) -> Duration:
    entries = dict(spec)
    if "family" not in entries:
        raise InputError(f"the duration has no 'family'. Add one of: {shortlist(_CLASSES, 30)}.")
    family = str(entries.pop("family")).strip().lower()
    if family not in _CLASSES:
        raise InputError(f"there is no family '{family}'. {suggestion(family, _CLASSES)}")
    stated_unit = unit_name(entries.pop("unit", unit))
    fields = {field.name: field for field in dataclasses.fields(_CLASSES[family])}
    _check_keys(family, entries, list(fields))

    def part(key: str, value: Any) -> Duration:
        try:
            return _read(value, stated_unit, folder, nesting.deeper())
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    values: dict[str, Any] = {}
    for key, value in entries.items():
        if key in _PARTS:
            values[key] = part(key, value)
        elif key == "components":
            if not isinstance(value, list | tuple):
                raise InputError(f"'components' must be a list of durations, not {value!r}.")
            values[key] = [part(f"{key}.{index}", item) for index, item in enumerate(value)]
        elif value is not None or key not in _OPTIONAL:
            axes = fields[key].metadata.get("axes", ("break",)) if key in fields else ()
            values[key] = _numbers(key, value, len(axes))
            _check_length(family, key, values[key])
    shift = None if family == "shifted" else values.pop("shift", None)
    duration = _CLASSES[family](**values)
    duration = duration if shift is None else Shifted(duration, shift)
    return duration if stated_unit == unit else duration.rescaled(unit_factor(stated_unit, unit))


def _check_keys(family: str, stated: Mapping[str, Any], fields: list[str]) -> None:
    for key in stated:
        if key not in fields and key != "shift":
            advice = suggestion(str(key), dict.fromkeys([*fields, "shift", "unit"]))
            raise InputError(f"{family} has no '{key}'. {advice}")
    required = [name for name in fields if name not in _OPTIONAL]
    for name in required:
        if name not in stated:
            raise InputError(f"'{name}' is missing. Give {' and '.join(required)} for {family}.")


def _check_length(family: str, key: str, values: np.ndarray) -> None:
    # A chain of states is held as a square matrix.
    limit = MAX_DURATION_STATES if family in ("staged", "multistate") else MAX_DURATION_VALUES
    check_limit(f"'{key}'", max(values.shape, default=1), "entries", limit, "Give fewer.")


def _numbers(key: str, value: Any, dimensions: int) -> np.ndarray:
    items = np.array(value, dtype=object, ndmin=min(dimensions, 1))
    numeric = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in items.ravel())
    if not numeric or items.ndim != dimensions:
        wanted = ("one number", "a list of numbers", "rows of numbers, of equal length")[dimensions]
        raise InputError(f"'{key}' must be {wanted}, not {value!r}. Write numbers as in 2.5.")
    return items.astype(float)


def _from_result(path: Path, unit: str, nesting: _Nesting) -> Duration:
    path = result_file(path)
    remedy = "Give the result.json that a fit wrote with --out."
    if not path.is_file() or path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is missing, or is not a file of at most 1 GB. {remedy}")
    content = read_bytes(path)
    try:
        result = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as JSON ({error}). {remedy}") from None
    if not isinstance(result, dict) or "format" not in result:
        raise InputError(f"{path} is not a jaxhiv result: it has no 'format'. {remedy}")
    if result["format"] != 1:
        raise InputError(
            f"{path} has format {result['format']!r}, not 1. Upgrade jaxhiv to read it."
        )
    if result.get("converged") is not True:
        raise InputError(
            f"{path} is from a fit that did not converge, so its duration cannot be trusted. "
            "Mend that fit, or write the duration out."
        )
    if not result.get("duration"):
        raise InputError(
            f"{path} holds no 'duration'. Give the result of a fit that estimates one, such as "
            "incubation with a parametric family."
        )
    if not result.get("unit"):
        raise InputError(f"{path} does not say its 'unit' of time. Run that fit again.")
    try:
        stated_unit = unit_name(result["unit"])
        duration = _read(result["duration"], stated_unit, path.parent, nesting.deeper())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return duration if stated_unit == unit else duration.rescaled(unit_factor(stated_unit, unit))
