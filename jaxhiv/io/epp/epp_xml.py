"""The surveillance data in EPP's part of a Spectrum file, which Java's XMLEncoder wrote."""

import contextlib
import dataclasses
import math
from collections import Counter
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.epp.observations import check_rows, frame_of
from jaxhiv.io.files.xml import parse_xml
from jaxhiv.limits import MAX_GROUPS, MAX_SITE_VALUES, MAX_YEARS

_REGION = "epp2011.core.sets.ProjectionSet"
_FIRST_YEAR = 1985
_MOST_SITES = 5000
# For each type of site, the properties with its prevalences in percent and its numbers tested.
_SITE_PROPERTIES = {
    "ancss": ("survData", "survSampleSizes"),
    "ancrt": ("PMTCTData", "PMTCTSiteSampleSizes"),
}
_REMEDY = "Save it again in EPP, or give the data as a table with --surveillance."
_HOW_TO_ADD = (
    "Run without --fit and with --out, which writes the other data to file_surveillance.csv. Add "
    "{} to a copy of it, and give that with --surveillance."
)


@dataclasses.dataclass(frozen=True)
class RegionProperties:
    """The properties of one region. Entries that the encoder left out are 0 or false."""

    where: str
    properties: dict[str, Element]
    by_id: dict[str, Element]

    def element(self, name: str) -> Element | None:
        return self._resolved(self.properties.get(name), name)

    def text(self, name: str) -> str:
        """A string, a number, or the name of a constant."""
        element = self.element(name)
        if element is None:
            return ""
        return (element.findtext("string") or element.text or "").strip()

    def number(self, name: str, text: str) -> float:
        try:
            value = float({"true": "1", "false": "0", "": "0"}.get(text, text))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.refusal(name, f"holds '{text[:40]}', which is not a number")
        return value

    def entries(self, name: str, array: Element | None, most: int) -> list[Element | None]:
        if array is None or array.tag == "null":
            return []
        entries: list[Element | None] = [None] * self._length(name, array, most)
        for entry in array:
            index = entry.get("index", "")
            if not _is_below(index, len(entries)) or not len(entry):
                raise self.refusal(name, f"has an entry '{index[:9]}' that does not fit its length")
            entries[int(index)] = self._resolved(entry[0], name)
        return entries

    def vector(
        self, name: str, array: Element | None = None, most: int = _MOST_SITES
    ) -> np.ndarray:
        entries = self.entries(name, self.element(name) if array is None else array, most)
        texts = ("" if entry is None else (entry.text or "").strip() for entry in entries)
        return np.array([self.number(name, text) for text in texts])

    def matrix(self, name: str) -> list[np.ndarray]:
        rows = self.entries(name, self.element(name), _MOST_SITES)
        return [np.zeros(0) if row is None else self.vector(name, row, MAX_YEARS) for row in rows]

    def matrix_size(self, name: str) -> int:
        """The number of values that `matrix` would give, without reading them."""
        rows = self.entries(name, self.element(name), _MOST_SITES)
        arrays = (row for row in rows if row is not None and row.tag != "null")
        return sum(self._length(name, array, MAX_YEARS) for array in arrays)

    def refusal(self, name: str, problem: str) -> InputError:
        return InputError(f"{self.where}: the property {name} {problem}. {_REMEDY}")

    def _length(self, name: str, array: Element, most: int) -> int:
        length = array.get("length", "")
        if array.tag != "array" or not _is_below(length, most + 1) or len(array) > most:
            raise self.refusal(name, f"is not an array of at most {most:,} entries")
        return int(length)

    def _resolved(self, element: Element | None, name: str) -> Element | None:
        if element is None or (reference := element.get("idref")) is None:
            return element
        if reference not in self.by_id:
            raise self.refusal(name, f"refers to '{reference[:40]}', which is not in the file")
        return self.by_id[reference]


@dataclasses.dataclass(frozen=True)
class Workset:
    """EPP's regions by name, and the kind of epidemic that they were set up for."""

    name: str
    regions: dict[str, RegionProperties]
    epidemic_type: str

    def epidemic_starts(self) -> dict[str, float]:
        return {
            name: region.number("priorT0vr", text)
            for name, region in self.regions.items()
            if (text := region.text("priorT0vr"))
        }

    def observations(self, *, as_eppasm: bool = False) -> tuple[pd.DataFrame, list[str]]:
        """A row for each observation, and warnings about those that are left out."""
        warnings = []
        for name, region in self.regions.items():
            if "surveyData" in region.properties:
                raise InputError(
                    f"{region.where} holds its surveys under surveyData, a newer layout that "
                    f"cannot be read. {_HOW_TO_ADD.format('the surveys')}"
                )
            has_incidence = (region.vector("inputInc") > 0).any()
            if has_incidence or region.vector("useIncidAssayInSurvey").any():
                warnings.append(
                    f"The surveys' estimates of incidence for {name} in {self.name} cannot be "
                    "read, and are not fitted. "
                    f"{_HOW_TO_ADD.format('rows of type survey_incidence')}"
                )
            surveys = _survey_rows(region, as_eppasm=True)
            used = _survey_rows(region, as_eppasm)
            if unused := [f"{row['year']:g}" for row in surveys if row not in used]:
                warnings.append(
                    f"{region.where}: the surveys of {shortlist(unused)} are switched off in EPP, "
                    "and are not fitted. eppasm would fit them, as --as-eppasm does."
                )
        return self.readable_rows(as_eppasm), warnings

    def readable_rows(self, as_eppasm: bool = False) -> pd.DataFrame:
        site_types = self._site_types()
        self._check_size(site_types)
        rows = []
        for name, region in self.regions.items():
            region_rows = []
            for kind in site_types[name]:
                region_rows += _site_rows(region, kind, *_SITE_PROPERTIES[kind])
            if "ancrt" in site_types[name]:
                percent = region.vector("censusPMTCTSurvData", most=MAX_YEARS)
                tested = region.vector("censusPMTCTSampleSizes", most=MAX_YEARS)
                region_rows += _tested(
                    region, "censusPMTCTSampleSizes", percent, tested, type="census"
                )
            if "surveyData" not in region.properties:
                region_rows += _survey_rows(region, as_eppasm)
            rows += [{"region": name} | row for row in region_rows]
        frame = frame_of(rows)
        check_rows(frame, self.name, _REMEDY)
        return frame

    def _site_types(self) -> dict[str, list[str]]:
        """Each region's types of site. Routine testing counts only in EPP's mode "ANC"."""
        site_types, mode = {}, "HSS"
        for name, region in self.regions.items():
            # A region that states no mode has that of the one before.
            mode = region.text("dataInputMode") or mode
            site_types[name] = ["ancss", "ancrt"] if mode == "ANC" else ["ancss"]
        return site_types

    def _check_size(self, site_types: dict[str, list[str]]) -> None:
        """Arrays may leave out zeros or refer to one another, so a small file can hold many."""
        size = 0
        for name, region in self.regions.items():
            for kind in site_types[name]:
                size += sum(map(region.matrix_size, _SITE_PROPERTIES[kind]))
            if size > MAX_SITE_VALUES:
                raise InputError(
                    f"{self.name} has more values for its sites than the limit of "
                    f"{MAX_SITE_VALUES:,}. {_REMEDY}"
                )


def as_table(xml: tuple[str, bytes] | None) -> pd.DataFrame:
    """What can be read of a generalised epidemic's data, as `--surveillance` takes it.

    It serves a projection, which needs none of them, so a fault gives no rows and no error.
    """
    with contextlib.suppress(InputError):
        if xml and (workset := read_workset(*xml)).epidemic_type != "CONCENTRATED":
            rows = workset.readable_rows().astype({"year": int})
            return rows.loc[:, :"se"].rename(columns={"value": "prevalence"})
    return pd.DataFrame()


def read_workset(name: str, content: bytes) -> Workset:
    root = parse_xml(content, name)
    by_id = {key: element for element in root.iter() if (key := element.get("id"))}
    regions: dict[str, RegionProperties] = {}
    for element in root.iter("object"):
        if element.get("class") == _REGION:
            region = RegionProperties(name, _properties(element), by_id)
            label = region.text("name") or f"Region {len(regions) + 1}"
            if label in regions:
                raise InputError(f"{name} has two regions named '{label}'. Rename one in EPP.")
            regions[label] = dataclasses.replace(region, where=f"{name}, region {label}")
    if not 0 < len(regions) <= MAX_GROUPS:
        raise InputError(
            f"{name} has {len(regions)} objects of class {_REGION}, where there must be from 1 to "
            f"{MAX_GROUPS}. {_REMEDY}"
        )
    top_level = RegionProperties(name, _properties(root[0]), by_id)
    return Workset(name, regions, top_level.text("epidemicType"))


def _is_below(digits: str, bound: int) -> bool:
    return digits.isdecimal() and len(digits) < 10 and int(digits) < bound


def _properties(element: Element) -> dict[str, Element]:
    return {key: child[0] for child in element if (key := child.get("property")) and len(child)}


def _site_rows(
    region: RegionProperties, kind: str, percent: str, tested: str
) -> list[dict[str, Any]]:
    names = region.entries("siteNames", region.element("siteNames"), _MOST_SITES)
    selected, percents = region.vector("siteSelected"), region.matrix(percent)
    if not percents:
        return []
    sizes = region.matrix(tested)
    for name, values in (("siteSelected", selected), (percent, percents), (tested, sizes)):
        if len(values) != len(names):
            raise region.refusal(name, f"has {len(values)} sites, and siteNames {len(names)}")
    labels = ["" if name is None else (name.text or "").strip() for name in names]
    occurrences = Counter(labels)
    rows = []
    for place in np.flatnonzero(selected):
        site = labels[place]
        # Two sites of one name are still two sites.
        if not site or occurrences[site] > 1:
            site = f"{site} ({place + 1})".strip()
        rows += _tested(region, tested, percents[place], sizes[place], type=kind, site=site)
    return rows


def _tested(
    region: RegionProperties, name: str, percent: np.ndarray, size: np.ndarray, **labels: str
) -> list[dict[str, Any]]:
    """The years with both a prevalence and a sample size. -1 marks a missing value."""
    if len(percent) != len(size):
        raise region.refusal(name, f"has {len(size)} years, and its prevalences {len(percent)}")
    return [
        labels | {"year": _FIRST_YEAR + place, "value": percent[place] / 100, "n": size[place]}
        for place in np.flatnonzero((percent != -1) & (size > 0))
    ]


def _survey_rows(region: RegionProperties, as_eppasm: bool) -> list[dict[str, Any]]:
    names = ("surveyYears", "surveyHIV", "surveyStandardError", "surveyIsUsed")
    columns = [region.vector(name, most=MAX_YEARS) for name in names]
    years, percent, errors, used = columns
    for name, column in zip(names, columns, strict=True):
        if len(column) not in (0, len(percent)) or (used.any() and not len(column)):
            raise region.refusal(name, f"has {len(column)} entries, and surveyHIV {len(percent)}")
    if not (len(years) and len(errors)):
        return []
    wanted = percent > 0 if as_eppasm else used > 0
    return [
        {"type": "survey", "year": years[i], "value": percent[i] / 100, "se": errors[i] / 100}
        for i in np.flatnonzero(wanted)
        if percent[i] != -1
    ]
