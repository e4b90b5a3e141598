"""Just enough of Spectrum's and EPP's formats to write the simulated country."""

import csv
import io
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

_FIRST_DATA_YEAR = 1985


def table(blocks: Mapping[str, tuple[int, Iterable[Any]]]) -> str:
    """A .DP table. Each block is the row of its first values, counted from its tag, and those."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["Tag", "Description", "Notes", "Data"])
    for tag, (first, rows) in blocks.items():
        writer.writerows([[f"<{tag}>"], *[[""]] * (first - 1)])
        for row in rows:
            cells = [v if isinstance(v, str) else f"{v:.5g}" for v in np.atleast_1d(row).tolist()]
            writer.writerow(["", "", "", *cells])
        writer.writerow(["<End>"])
    return text.getvalue()


def workset(rows: pd.DataFrame, epidemic_start: float) -> str:
    """EPP's XML, with a region for each in `rows`, which is laid out as `--surveillance` takes."""
    root = ElementTree.Element("java")
    whole = ElementTree.SubElement(root, "object", {"class": "epp2011.core.sets.Workset"})
    years = range(_FIRST_DATA_YEAR, rows["year"].max() + 1)
    for name, own in rows.assign(percent=100 * rows["prevalence"]).groupby("region", sort=False):
        sites = list(own["site"].dropna().unique())
        surveys = own[own["type"] == "survey"]

        def by_year(kind: str, column: str, site: str = "", own: pd.DataFrame = own) -> list[float]:
            chosen = own[(own["type"] == kind) & (own["site"].fillna("") == site)]
            return chosen.set_index("year")[column].reindex(years).fillna(-1).tolist()

        properties = {
            "name": name,
            "priorT0vr": epidemic_start,
            "dataInputMode": "ANC",
            "siteNames": sites,
            "siteSelected": [True] * len(sites),
            "survData": [by_year("ancss", "percent", site) for site in sites],
            "survSampleSizes": [by_year("ancss", "n", site) for site in sites],
            "PMTCTData": [by_year("ancrt", "percent", site) for site in sites],
            "PMTCTSiteSampleSizes": [by_year("ancrt", "n", site) for site in sites],
            "censusPMTCTSurvData": by_year("census", "percent"),
            "censusPMTCTSampleSizes": by_year("census", "n"),
            "surveyYears": surveys["year"].tolist(),
            "surveyHIV": surveys["percent"].tolist(),
            "surveyStandardError": (100 * surveys["se"]).tolist(),
            "surveyIsUsed": [True] * len(surveys),
        }
        holder = ElementTree.SubElement(whole, "void", method="add")
        kind = {"class": "epp2011.core.sets.ProjectionSet"}
        region = ElementTree.SubElement(holder, "object", kind)
        for key, value in properties.items():
            _encode(ElementTree.SubElement(region, "void", property=key), value)
    return ElementTree.tostring(root, encoding="unicode")


def archive(members: Mapping[str, str]) -> bytes:
    """A zip whose bytes depend on nothing but its members."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as zipped:
        for name, text in members.items():
            zipped.writestr(zipfile.ZipInfo(name), text.encode(), zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _encode(parent: ElementTree.Element, value: Any) -> None:
    if isinstance(value, list):
        array = ElementTree.SubElement(parent, "array", length=str(len(value)))
        for index, entry in enumerate(value):
            _encode(ElementTree.SubElement(array, "void", index=str(index)), entry)
    elif isinstance(value, bool):
        ElementTree.SubElement(parent, "boolean").text = str(value).lower()
    elif isinstance(value, str):
        ElementTree.SubElement(parent, "string").text = value
    else:
        ElementTree.SubElement(parent, "double").text = f"{value:.8g}"
