"""A Spectrum file (.PJNZ): a zip of tables that hold a projection's inputs and results."""

import dataclasses
import hashlib
import os
import re
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.epp import demography, hiv_inputs, stored
from jaxhiv.io.epp.blocks import REMEDY, Blocks
from jaxhiv.io.files.archives import read_zip
from jaxhiv.io.files.reading import read_bytes
from jaxhiv.limits import MAX_FILE_MB, MAX_UNPACKED_MB

if TYPE_CHECKING:
    from jaxhiv.models.epp import Country

_YEARS = range(1900, 2201)
_VERSION = re.compile(r"(\d+[.,]\d+)(?:\s*beta\s*(\d+))?", re.IGNORECASE)
# The versions of Spectrum that changed the model.
_SCALED_MORTALITY = 5.73
_RECOVERY = 6.13
_RECOVERY_IN_EPPASM = 6.14
_CALENDAR = 6.2
_FIRST_BETA_IN_EPPASM = 15


@dataclasses.dataclass(frozen=True, repr=False)
class SpectrumFile:
    """A Spectrum file as `read_spectrum` returns it.

    `stored` holds Spectrum's own yearly totals for adults. `xml` is EPP's part, if there is one.
    """

    name: str
    title: str
    version: float
    beta: int | None
    inputs: dict[str, Any]
    stored: dict[str, np.ndarray]
    xml: tuple[str, bytes] | None
    digest: str
    warnings: tuple[str, ...] = ()

    @property
    def years(self) -> np.ndarray:
        return self.inputs["first_year"] + np.arange(len(self.inputs["survival"]))

    def __repr__(self) -> str:
        return (
            f"<SpectrumFile {self.name}: {self.years[0]}-{self.years[-1]}, version {self.version}>"
        )

    def switches(self, as_eppasm: bool) -> dict[str, bool]:
        """The parts of the model that depend on the version of Spectrum."""
        early_beta = as_eppasm and self.beta is not None and self.beta < _FIRST_BETA_IN_EPPASM
        return {
            "scale_mortality": self.version >= _SCALED_MORTALITY and not early_beta,
            "dropout_recovers": self.version >= (_RECOVERY_IN_EPPASM if as_eppasm else _RECOVERY),
        }

    def country(self, *, as_eppasm: bool = False) -> "Country":
        """The model's inputs. `as_eppasm` follows that package where it departs from Spectrum."""
        from jaxhiv.models.epp import Country

        inputs: dict[str, Any] = self.inputs | self.switches(as_eppasm)
        return Country(**inputs, match_population=False)


def read_spectrum(
    source: str | os.PathLike[str] | SpectrumFile,
    *,
    max_file_mb: float = MAX_FILE_MB,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
) -> SpectrumFile:
    """Read a .PJNZ file, or refuse it with the block that is missing, damaged or unknown."""
    if isinstance(source, SpectrumFile):
        return source
    name = os.fspath(source)
    content = read_bytes(source, max_file_mb)
    members = read_zip(content, name=name, max_unpacked_mb=max_unpacked_mb)
    member = _member(members, ".DP", name)
    if member is None:
        raise InputError(
            f"{name} holds no .DP table, so it is not a whole Spectrum file. Give the .PJNZ file "
            "that Spectrum saved."
        )
    table = Blocks(members[member], f"{name} ({member})")
    version, beta = _version(table)
    inputs, results = _read_inputs(table, calendar=version >= _CALENDAR)
    totals = {
        key: by_age[:, demography.ADULT :].sum(axis=(1, 2)) for key, by_age in results.items()
    }
    xml = _member(members, ".xml", name)
    return SpectrumFile(
        name=name,
        title=PurePath(name).stem,
        version=version,
        beta=beta,
        inputs=inputs,
        stored=totals,
        xml=None if xml is None else (f"{name} ({xml})", members[xml]),
        digest=hashlib.sha256(content).hexdigest(),
    )


def _member(members: dict[str, bytes], suffix: str, name: str) -> str | None:
    matches = [path for path in members if path.lower().endswith(suffix.lower())]
    if len(matches) > 1:
        raise InputError(f"{name} holds several {suffix} files: {shortlist(matches)}. Keep one.")
    return matches[0] if matches else None


def _version(table: Blocks) -> tuple[float, int | None]:
    block = table.required("ValidVers", "MV")
    match = _VERSION.fullmatch(block.text(2))
    if not match:
        raise InputError(f"{block.where} holds '{block.text(2)[:40]}', not a version. {REMEDY}")
    return float(match[1].replace(",", ".")), int(match[2]) if match[2] else None


def _read_inputs(table: Blocks, calendar: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    first = table.required("FirstYear", "MV2").choice(_YEARS)
    last = table.required("FinalYear", "MV2").choice(range(first + 1, _YEARS.stop))
    years = last - first + 1
    population = demography.read_population(table, years)
    results = stored.read_stored(table, years)
    inputs: dict[str, Any] = (
        {"first_year": first, "calendar": calendar}
        | demography.read_demography(table, population, calendar)
        | hiv_inputs.read_incidence(table, years)
        | hiv_inputs.read_natural_history(table, years)
        | hiv_inputs.read_treatment(table, first, years)
        | hiv_inputs.read_fertility_ratios(table, years)
    )
    entrants = stored.read_entrants(table, population, results, inputs["eligible_stage"])
    return inputs | entrants, results
