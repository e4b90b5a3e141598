"""The ECDC HIV Modelling Tool's input: a CSV file for each series, and one XML file."""

import codecs
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.ecdc_xml import Translation, translate
from jaxhiv.io.cd4.settings import EARLIEST_YEAR, LATEST_YEAR, Settings
from jaxhiv.io.cd4.surveillance import (
    ECDC_NAMES,
    DiagnosisCounts,
    Read,
    YearlySeries,
    needed_series,
)
from jaxhiv.io.files.reading import read_bytes
from jaxhiv.io.files.toml import validate
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.body import NoRows

_SERIES_OF_FILE = {f"{name.lower()}.csv": series for series, name in ECDC_NAMES.items()}


def holds_series(paths: Iterable[str]) -> bool:
    """Whether any of these is one of the tool's CSV files."""
    return any(PurePosixPath(path).name.lower() in _SERIES_OF_FILE for path in paths)


def folder_members(folder: Path, max_file_mb: float) -> dict[str, bytes]:
    """The tool's files in a folder or, if it has none, in the folders directly inside it."""
    try:
        paths = sorted(folder.iterdir())
        if not holds_series(path.name for path in paths):
            paths = sorted(folder.glob("*/*"))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check the path.") from None
    return {
        path.relative_to(folder).as_posix(): read_bytes(path, max_file_mb)
        for path in paths
        if not path.name.startswith(".")
        and (holds_series([path.name]) or path.suffix.lower() == ".xml")
    }


def read_ecdc(
    members: Mapping[str, bytes], name: str, read: Read, *, partial: bool = False
) -> DiagnosisCounts:
    """Read the files of a folder or zip, by their paths in it. If `partial`, any series do."""
    paths, xml = _locate(members, name, partial)
    if partial:
        translated = Translation()
    elif xml is None:
        translated = Translation(warnings=[f"{name} has no XML file of the ECDC tool's settings."])
    else:
        translated = translate(members[xml], f"{name}/{xml}")
    tables = {}
    for key, path in paths.items():
        try:
            if not members[path].removeprefix(codecs.BOM_UTF8).strip():
                raise NoRows(f"{name}/{path} is empty. Add a row for each year.")
            tables[key] = read(members[path], name=f"{name}/{path}")
        except NoRows:
            if key not in ("deaths", "aids") or len(paths) == 1:
                raise
            translated.warnings.append(f"{name}/{path} has no counts, and was not used.")
    rows = {key: _years(table) for key, table in tables.items()}
    every_year = np.concatenate(list(rows.values()))
    years = np.arange(every_year.min(), every_year.max() + 1)
    first = next(iter(tables))
    populations = tuple(_populations(tables[first]))
    series = {}
    for key, table in tables.items():
        counts = np.zeros((len(years), len(populations)))
        counts[rows[key] - years[0]] = _counts(table, populations, paths[first])
        series[key] = YearlySeries(table.name, counts, np.isin(years, rows[key]))
    digests = "".join(key + table.digest for key, table in tables.items())
    return DiagnosisCounts(
        name,
        years,
        populations,
        series,
        hashlib.sha256(digests.encode() + members.get(xml or "", b"")).hexdigest(),
        translated.warnings + [warning for table in tables.values() for warning in table.warnings],
        validate(translated.values, Settings, f"{name}/{xml}"),
        translated.origins,
        translated.replicates,
    )


def _locate(
    members: Mapping[str, bytes], name: str, partial: bool
) -> tuple[dict[str, str], str | None]:
    """The path of each series' file, and of the XML file."""
    paths: dict[str, str] = {}
    for key, file in ECDC_NAMES.items():
        same = [
            path for path in members if PurePosixPath(path.lower()).name == f"{file.lower()}.csv"
        ]
        if len(same) > 1:
            raise InputError(
                f"{name} holds several data sets: {shortlist(same)}. Give one of them."
            )
        if same:
            paths[key] = same[0]
    needed = needed_series(paths, partial=partial and bool(paths))
    if missing := [f"{ECDC_NAMES[key]}.csv" for key in needed if key not in paths]:
        raise InputError(
            f"{name} has no {shortlist(missing)}. Add what is missing: a column of years, then a "
            "column of counts for each population."
        )
    xml = [path for path in members if path.lower().endswith(".xml")]
    if len(xml) > 1:
        raise InputError(f"{name} holds {len(xml)} XML files: {shortlist(xml)}. Keep one.")
    return paths, xml[0] if xml else None


def _counts(table: Table, populations: tuple[str, ...], first_file: str) -> np.ndarray:
    """A column of counts for each of the populations that the first file has."""
    places = _populations(table)
    # With one population there is nothing to confuse, whatever its header.
    if len(places) == len(populations) == 1:
        places = {populations[0]: places.popitem()[1]}
    if set(places) != set(populations):
        raise InputError(
            f"{table.name} has the populations {shortlist(places)}, but {first_file} "
            f"has {shortlist(populations)}. Give every file the same columns."
        )
    return np.column_stack([table.counts(places[name], missing="allow") for name in populations])


def _years(table: Table) -> np.ndarray:
    start, end = table.periods(0)
    is_year = (
        (start % 1 == 0) & (end - start == 1) & (start >= EARLIEST_YEAR) & (end <= LATEST_YEAR)
    )
    table.reject(~is_year, 0, "this is not a calendar year", "Put years in the first column.")
    repeated = np.ones(len(start), bool)
    repeated[np.unique(start, return_index=True)[1]] = False
    table.reject(repeated, 0, "this year is given twice", "Keep one row, or add them up.")
    return start.astype(int)


def _populations(table: Table) -> dict[str, int]:
    places = {header: place for place, header in enumerate(table.headers) if place}
    if not places or len(places) < len(table.headers) - 1:
        raise InputError(
            f"{table.name} has the headers {shortlist(table.headers)}. After the years, give a "
            "column of counts for each population, each under a header of its own."
        )
    return places
