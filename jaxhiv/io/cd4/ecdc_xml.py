"""The ECDC HIV Modelling Tool's XML file, translated into settings."""

import dataclasses
import math
from typing import Any
from xml.etree.ElementTree import Element

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.origins import country_name
from jaxhiv.io.cd4.settings import EARLIEST_YEAR, LATEST_YEAR
from jaxhiv.io.files.xml import parse_xml
from jaxhiv.options.cd4 import MOST_KNOTS

_WINDOWS = {"diagnoses": "Pos", "cd4": "CD4", "aids": "AIDS", "hiv_aids": "HIVAIDS"}
_FLAGS = {"start_at_zero": "StartIncZero", "straight_end": "MaxIncCorr", "full_data": "FullData"}
_INTERVAL_FLAGS = {"jump": "Jump", "change": "ChangingInInterval", "by_stage": "DifferentByCD4"}
_ERRORS = {"poisson": "poisson", "negativebinomial": "two-step"}
_DUTCH_REGISTER_BEGAN = 1996
_FILE_VERSION = "2"
# Notes, paths and bookkeeping, which bear on no estimate.
_HARMLESS = {"name", "author", "description", "inputdatapath", "outputresultspath"}
_HARMLESS |= {"createdbydefault", "startiter"}


@dataclasses.dataclass
class Translation:
    """Settings by key, the element that each came from, and what could not be honoured."""

    values: dict[str, Any] = dataclasses.field(default_factory=dict)
    origins: dict[str, str] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    replicates: int = 0


class _Document:
    """Typed look-ups that remember what they have read, so that the rest can be named."""

    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        self.used: set[Element] = set()
        self.root = parse_xml(content, name)

    def all(self, parent: Element | None, *path: str) -> list[Element]:
        elements = [] if parent is None else [parent]
        for tag in path:
            children = (child for element in elements for child in element)
            elements = [child for child in children if _tag(child) == tag.lower()]
            self.used.update(elements)
        return elements

    def one(self, parent: Element | None, *path: str) -> Element | None:
        elements = self.all(parent, *path)
        if len(elements) > 1:
            raise InputError(f"{self.name}: {path[-1]} is given {len(elements)} times. Keep one.")
        return elements[0] if elements else None

    def text(self, parent: Element | None, *path: str) -> str:
        element = self.one(parent, *path)
        return "" if element is None else (element.text or "").strip()

    def flag(self, parent: Element | None, *path: str) -> bool | None:
        text = self.text(parent, *path)
        if text.lower() not in ("", "true", "false", "1", "0"):
            raise self.refusal(path[-1], text, "true or false")
        return text.lower() in ("true", "1") if text else None

    def number(
        self, parent: Element | None, tag: str, low: int, high: int, integer: bool = True
    ) -> Any:
        if not (text := self.text(parent, tag)):
            return None
        try:
            value = float(text if integer else text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not low <= value <= high or (integer and value % 1):
            kind = "whole number" if integer else "number"
            raise self.refusal(tag, text, f"a {kind} from {low} to {high}")
        return int(value) if integer else value

    def refusal(self, tag: str, text: str, wanted: str) -> InputError:
        return InputError(f"{self.name}: {tag} is '{text[:60]}'. Give {wanted}.")

    def unread(self) -> list[str]:
        children = (child for parent in self.root.iter() if parent in self.used for child in parent)
        tags = (
            child.tag
            for child in children
            if child not in self.used and _tag(child) not in _HARMLESS
        )
        return list(dict.fromkeys(tags))


def translate(content: bytes, name: str) -> Translation:
    """The settings of an XML file. Every element is either honoured or named in a warning."""
    xml, result = _Document(content, name), Translation()
    xml.used.add(xml.root)
    model = xml.root if _tag(xml.root) == "incidencemodel" else xml.one(xml.root, "IncidenceModel")
    if model is None:
        raise InputError(f"{name} has no IncidenceModel element. Give the ECDC tool's model file.")

    if (version := xml.text(xml.root, "FileVersion")) not in ("", _FILE_VERSION):
        raise xml.refusal(
            "FileVersion",
            version,
            f"a file of version {_FILE_VERSION}, the only one that the ECDC tool reads, or remove "
            "the file and use --settings",
        )

    def put(key: str, tag: str, value: Any) -> None:
        if value is not None:
            result.values[key], result.origins[key] = value, f"{name}: {tag}"

    for key, tag in {"first_year": "MinYear", "last_year": "MaxYear"}.items():
        put(key, tag, xml.number(model, tag, EARLIEST_YEAR, LATEST_YEAR))
    for key, tag in _FLAGS.items():
        put(key, tag, xml.flag(model, tag))
    put("knots", "KnotsCount", xml.number(model, "KnotsCount", 0, MOST_KNOTS))
    put("extra_stage_4_rate", "Delta4Fac", xml.number(model, "Delta4Fac", 0, 365, integer=False))
    country = xml.text(model, "Country").upper()
    put("register_began", "Country NL", _DUTCH_REGISTER_BEGAN if country == "NL" else None)
    put("place", "Country", country_name(country) if len(country) == 2 else None)
    errors = xml.text(model, "DistributionFit") or "Poisson"
    if _letters(errors) not in _ERRORS:
        raise xml.refusal("DistributionFit", errors, "Poisson or Negative binomial")
    put("errors", "DistributionFit", _ERRORS[_letters(errors)])
    put("intervals", "DiagnosisRates", _intervals(xml, model) or None)
    put("groups", "RiskGroups", _groups(xml, result) or None)
    _fit_windows(xml, model, result)
    result.replicates = xml.number(xml.one(model, "Bootstrap"), "IterCount", 0, 10**6) or 0
    result.warnings += [f"{name}: {text}" for text in _unsupported(xml, model, result)]
    return result


def _fit_windows(xml: _Document, model: Element, result: Translation) -> None:
    """The first and last year in which each series is fitted."""
    for key, suffix in _WINDOWS.items():
        first_tag, last_tag = f"MinFit{suffix}", f"MaxFit{suffix}"
        first = xml.number(model, first_tag, 0, 9999)
        last = xml.number(model, last_tag, 0, 9999)
        if first is None and last is None:
            continue
        if first is None or last is None or first > last:
            raise InputError(
                f"{xml.name}: {first_tag} is {first} and {last_tag} is {last}. Give both, the "
                "first no later than the last."
            )
        result.values.setdefault("fit", {})[key] = [first, last]
        result.origins[f"fit.{key}"] = f"{xml.name}: {first_tag} to {last_tag}"


def _intervals(xml: _Document, model: Element) -> list[dict[str, Any]]:
    intervals: list[dict[str, Any]] = []
    for element in xml.all(model, "DiagnosisRates", "Interval"):
        earliest = intervals[-1]["start"] + 1 if intervals else EARLIEST_YEAR
        start = xml.number(element, "StartYear", earliest, LATEST_YEAR)
        if start is None:
            raise InputError(f"{xml.name}: Interval {len(intervals) + 1} has no StartYear. Add it.")
        flags = {key: bool(xml.flag(element, tag)) for key, tag in _INTERVAL_FLAGS.items()}
        intervals.append({"start": start, **flags})
    return intervals


def _groups(xml: _Document, result: Translation) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for group in xml.all(xml.root, "Meta", "RiskGroups", "RiskGroup"):
        label = xml.text(group, "Name")
        categories = xml.all(group, "RiskCategories", "RiskCategory")
        chosen = [
            xml.text(category, "Name")
            for category in categories
            if xml.flag(category, "IsSelected")
        ]
        if not label or label in groups:
            raise xml.refusal("the Name of a RiskGroup", label, "each group a name of its own")
        if chosen:
            groups[label] = chosen
        else:
            result.warnings.append(
                f"{xml.name}: the RiskGroup '{label}' is empty and was left out."
            )
        first = xml.number(group, "FitMinYear", 0, 9999)
        if first is not None and first > result.values.get("first_year", first):
            result.warnings.append(
                f"{xml.name}: FitMinYear {first} of '{label}' is not supported; every group is "
                "fitted over the same years."
            )
    return groups


def _unsupported(xml: _Document, model: Element, result: Translation) -> list[str]:
    notes = []
    if xml.flag(model, "Run") is False:
        notes.append("Run is false under IncidenceModel, but that model was fitted all the same.")
    if _letters(spline := xml.text(model, "SplineType")) not in ("", "bspline", "bsplines"):
        notes.append(f"SplineType '{spline}' is not supported; B-splines were used.")
    if xml.text(model, "RDisp") and result.values["errors"] != "poisson":
        notes.append("RDisp is not used; the dispersion is estimated from the data.")
    for parent, tag, what in (
        (model, "LHS", "Latin hypercube sampling"),
        (xml.root, "LondonModel", "the London method"),
    ):
        section = xml.one(parent, tag)
        if xml.flag(section, "Run"):
            notes.append(f"{tag} ({what}) is not supported and was not run.")
        xml.used.update(() if section is None else section.iter())
    if unread := xml.unread():
        notes.append(
            f"these settings are not supported and were not used: {shortlist(unread, 30)}."
        )
    return notes


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2].lower()


def _letters(text: str) -> str:
    return "".join(filter(str.isalpha, text.lower()))
