"""From any of the input forms, and any further settings, to one `DiagnosisCounts`."""

import dataclasses
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxhiv.errors import InputError
from jaxhiv.io.cd4.case_columns import holds_cases
from jaxhiv.io.cd4.case_file import read_case_file
from jaxhiv.io.cd4.counting import as_reported
from jaxhiv.io.cd4.ecdc import folder_members, holds_series, read_ecdc
from jaxhiv.io.cd4.settings import Settings
from jaxhiv.io.cd4.surveillance import ECDC_NAMES, DiagnosisCounts, Read
from jaxhiv.io.cd4.yearly import read_yearly
from jaxhiv.io.files.archives import read_zip
from jaxhiv.io.files.reading import read_bytes
from jaxhiv.io.files.toml import read_toml, validate
from jaxhiv.io.tables import Table, TableSource, read_table
from jaxhiv.limits import MAX_FILE_MB, MAX_GROUPS, MAX_STEPS, MAX_UNPACKED_MB, check_size
from jaxhiv.options.cd4 import SETTINGS, CD4Options

SettingsSource = str | os.PathLike[str] | Mapping[str, Any]


def read_cd4(args: CD4Options, read: Read = read_table) -> DiagnosisCounts:
    """The data that the options name, under the settings that they give."""
    if args.no_delays and not isinstance(args.delays, bool):
        raise InputError("--delays and --no-delays contradict each other. Give one of them.")
    data = read_surveillance(
        args.data,
        args.settings,
        counts=args.counts,
        read=read,
        max_file_mb=args.max_file_mb,
        max_unpacked_mb=args.max_unpacked_mb,
        max_groups=args.max_groups,
        max_steps=args.max_steps,
    )
    return with_options(data, **{name: getattr(args, name) for name in SETTINGS})


def read_surveillance(
    source: TableSource | DiagnosisCounts,
    settings: SettingsSource | None = None,
    *,
    counts: TableSource | list[TableSource] | None = None,
    read: Read = read_table,
    max_file_mb: float = MAX_FILE_MB,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
    max_groups: int = MAX_GROUPS,
    max_steps: int = MAX_STEPS,
) -> DiagnosisCounts:
    """Read an ECDC folder or zip, a table of either kind, or a TOML file that names one of these.

    `settings`, a TOML file or a mapping, override those that come with the data. `counts` are
    further series by year, in any of the forms but that of cases.
    """
    layers = [] if settings is None else [_settings(settings)]
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        file_settings, file_name = _settings(source)
        layers.insert(0, (file_settings, file_name))
        if file_settings.data is None:
            raise InputError(f'{source} names no data. Add a line such as data = "diagnoses.csv".')
        source = file_settings.data
    is_new = not isinstance(source, DiagnosisCounts)
    if not isinstance(source, DiagnosisCounts):
        source = _read_data(source, read, max_file_mb, max_unpacked_mb, max_groups)
    for layer, name in layers:
        source = _overridden(source, layer, name)
    if not isinstance(counts, list):
        counts = [] if counts is None else [counts]
    for addition in counts:
        added = _read_data(
            addition, read_table, max_file_mb, max_unpacked_mb, max_groups, partial=True
        )
        check_size(added.name, groups=len(added.populations), max_groups=max_groups)
        source = dataclasses.replace(
            source,
            additions=(*source.additions, added),
            warnings=source.warnings + added.warnings,
            digest=hashlib.sha256((source.digest + added.digest).encode()).hexdigest(),
        )
    # Data that were read before have passed under the limits that were given then.
    if is_new:
        groups = max(len(source.populations), len(source.settings.groups or ()))
        steps = len(source.years)
        check_size(
            source.name, groups=groups, steps=steps, max_groups=max_groups, max_steps=max_steps
        )
    return source


def with_options(data: DiagnosisCounts, **options: Any) -> DiagnosisCounts:
    """The data with the settings that were given as options. Lists may be text, as "4,5,6"."""
    changes = {key: value for key, value in options.items() if value is not None}
    if isinstance(knots := changes.get("knots"), str):
        changes["knots"] = knots.split(",") if "," in knots else knots.lower()
    for key in ("by", "delay_by", "missing_odds"):
        if isinstance(text := changes.get(key), str):
            changes[key] = [
                word.strip() for word in text.split(",") if word.strip() not in ("", "none")
            ]
    return _overridden(data, validate(changes, Settings, "options"), "options") if changes else data


def _overridden(data: DiagnosisCounts, settings: Settings, name: str) -> DiagnosisCounts:
    """The data with those settings changed that were given in `settings`."""
    changes = settings.model_dump(exclude_unset=True, exclude={"data"})
    merged = data.settings.model_dump(exclude_unset=True)
    origins = dict(data.origins)
    for key, value in changes.items():
        if key in ("fit", "progression"):
            merged[key] = merged.get(key, {}) | value
            origins |= {f"{key}.{inner}": f"{name}: {key}.{inner}" for inner in value}
        else:
            merged[key] = value
            origins[key] = f"{name}: {key}"
    return dataclasses.replace(
        data,
        settings=validate(merged, Settings, name),
        origins=origins,
        digest=hashlib.sha256(f"{data.digest}{changes}".encode()).hexdigest(),
    )


def _names_series(table: Table) -> bool:
    """Whether a file with one of the ECDC tool's names is a tidy table all the same."""
    return any(map(table.has, (*ECDC_NAMES, "group")))


def _settings(source: SettingsSource) -> tuple[Settings, str]:
    if isinstance(source, Mapping):
        return validate(source, Settings, "settings"), "settings"
    return read_toml(source, Settings), str(source)


def _read_data(
    source: TableSource,
    read: Read,
    max_file_mb: float,
    max_unpacked_mb: float,
    max_groups: int,
    *,
    partial: bool = False,
) -> DiagnosisCounts:
    """`partial` data only add to others, so they may hold any of the series."""
    name = None
    if isinstance(source, str | os.PathLike):
        name = "standard input" if str(source) == "-" else str(source)
        path = Path(source).expanduser()
        if os.path.isdir(path):  # noqa: PTH112 (it never raises)
            return read_ecdc(folder_members(path, max_file_mb), name, read, partial=partial)
        if path.suffix.lower() == ".xml":
            raise InputError(f"{name} holds settings only. Give the folder or zip that it is in.")
        source = read_bytes(source, max_file_mb)
        if partial and holds_series([path.name]) and not _names_series(read(source, name=name)):
            return read_ecdc({path.name: source}, str(path.parent), read, partial=True)
    if isinstance(source, bytes) and source.startswith(b"PK\x03\x04"):
        members = read_zip(source, name=name, max_unpacked_mb=max_unpacked_mb)
        if len(members) > 1 and holds_series(members):
            return read_ecdc(members, name or "the zip", read, partial=partial)
    table = source if isinstance(source, Table) else read(source, name=name)
    if not partial and holds_cases(table):
        return as_reported(read_case_file(table, max_groups))
    return read_yearly(table, partial=partial)
