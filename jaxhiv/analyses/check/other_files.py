"""What a command would read from a file that is no table. Its own reader is run, and may refuse.

Each function imports its own reader, since checking a table should not wait for JAX.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxhiv.errors import shortlist
from jaxhiv.io.file_kinds import FileKind
from jaxhiv.result import Result

_MOST_NAMES = 30


class _Description(NamedTuple):
    """What the file is and which commands take it, then its parts by name."""

    what: str
    parts: dict[str, Any]
    warnings: Sequence[str] = ()


def describe_file(path: Any, kind: FileKind) -> Result:
    """The tables that the file names are listed, with their columns, in the result's `inputs`."""
    what, parts, warnings = _DESCRIBERS[kind](path)
    findings = [
        f"{name.replace('_', ' ').capitalize()}: {_in_words(value)}."
        for name, value in parts.items()
        if value not in (None, [])
    ]
    return Result(
        model="check",
        title=f"How {path} is read",
        findings=[f"It is {what}.", *findings],
        warnings=list(warnings),
        details={"kind": kind} | parts,
    )


def _in_words(value: Any) -> str:
    return shortlist(value, _MOST_NAMES) if isinstance(value, list) else str(value)


def _years(years: Any) -> str:
    return f"{years[0]} to {years[-1]}"


def _compartments(path: Any) -> _Description:
    from jaxhiv.io.compartments.loading import load
    from jaxhiv.io.observations import read_observations

    model, file = load(path)
    given = file.settings
    observations = read_observations(given.observations, file.name)
    if observations.series:
        model = model.observe(observations.series)[0]
    commands = ["simulate"]
    needs = {"calibrate": observations.series, "sweep": given.sweep, "optimise": given.budget}
    commands += [name for name, section in needs.items() if section]
    parts = {
        "file_format": given.format,
        "years": _years(model.years),
        "steps_per_year": given.steps_per_year,
        "strata": [f"{one.name} ({len(one.labels)})" for one in model.structure.strata],
        "compartments": list(file.compartments),
        "flows": len(given.flows),
        "scenarios": list(model.scenarios),
        "observations": list(observations.series),
        "fitted_parameters": list(model.free_parameters()),
    }
    what = f"a compartment model, for {shortlist(commands)}"
    return _Description(what, parts, observations.warnings)


def _transmission(path: Any) -> _Description:
    from jaxhiv.io.observations import read_observations
    from jaxhiv.io.transmission.aids_counts import read_aids_counts
    from jaxhiv.io.transmission.building import load_model
    from jaxhiv.io.transmission.file import read_model_file

    file = read_model_file(path)
    model, given = load_model(file), file.settings
    observations = read_observations(given.observations, file.name)
    warnings = list(observations.warnings)
    if given.cases:
        warnings += read_aids_counts(file).warnings
    commands = ["simulate"]
    needs = {"calibrate": given.cases or observations.series, "sweep": given.sweep}
    commands += [name for name, section in needs.items() if section]
    parts = {
        "years": _years(model.years),
        "steps_per_year": given.steps_per_year,
        "groups": list(given.groups),
        "interventions": list(given.interventions),
        "observations": list(observations.series),
    }
    return _Description(f"a transmission model, for {shortlist(commands)}", parts, warnings)


def _cd4(path: Any) -> _Description:
    from jaxhiv.io.cd4 import read_surveillance

    data = read_surveillance(path)
    settings = data.settings.model_dump(exclude_unset=True, exclude_none=True)
    parts = {
        "years": _years(data.years),
        "populations": list(data.populations),
        "series": list(data.series),
        "settings_given": list(settings),
        "default_intervals": data.default_method,
    }
    return _Description("surveillance with its settings, for cd4", parts, data.warnings)


def _spectrum(path: Any) -> _Description:
    from jaxhiv.io.epp.spectrum import read_spectrum

    file = read_spectrum(path)
    parts = {
        "spectrum_version": file.version,
        "years": _years(file.years),
        "surveillance_data": "none" if file.xml is None else "present",
    }
    return _Description("a Spectrum file, for epp", parts, file.warnings)


def _study(path: Any) -> _Description:
    from jaxhiv.io.joint import read_study

    study = read_study(path)
    parts = {
        "data_sets": [f"{name} ({entry.command})" for name, entry in study.data.items()],
        "shared_parameters": [" = ".join(names) for names in study.share],
        "priors": list(study.priors),
    }
    return _Description("a study, for joint", parts)


def _fit(path: Any) -> _Description:
    from jaxhiv.io.sweep.file import read_sweep_file

    given: Any = read_sweep_file(path).settings
    parts = {
        "analysis": given.fit.analysis,
        "options": list(given.fit.model_extra or ()),
        "varied": list(given.sweep.vary) if given.sweep else [],
    }
    return _Description("an analysis to fit and vary, for sweep and sensitivity", parts)


def _treatment(path: Any) -> _Description:
    from jaxhiv.io.backcalc.treatment_file import load_treatment, read_treatment

    groups = tuple(load_treatment(path)[0].get("groups", ()))
    first = read_treatment(path, groups or ("all",))[0]
    parts = {"stages": len(first.stages.initial), "groups_that_differ": list(groups)}
    return _Description("a treatment file, for backcalc --treatment", parts)


_DESCRIBERS: dict[FileKind, Callable[[Any], _Description]] = {
    "compartments": _compartments,
    "transmission": _transmission,
    "cd4": _cd4,
    "spectrum": _spectrum,
    "study": _study,
    "fit": _fit,
    "treatment": _treatment,
}
