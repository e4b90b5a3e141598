"""From a checked model file to the model, and from a calibrated model back to a file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxhiv.durations import Duration, Exponential, Mixture
from jaxhiv.errors import InputError
from jaxhiv.io.durations import describe_duration, read_duration
from jaxhiv.io.files.reading import read_bytes
from jaxhiv.io.files.toml import validate
from jaxhiv.io.transmission.file import ModelFile, ModelSource, read_model_file
from jaxhiv.io.transmission.schema import FORMAT, Diagnosis, TransmissionSettings
from jaxhiv.models.transmission import (
    InfectivityByStage,
    InfectivityByTime,
    Intervention,
    Transmission,
)
from jaxhiv.models.transmission.exits import Durations, each
from jaxhiv.parameters import as_floats

_DURATIONS = ("incubation", "non_aids_death", "aids_survival")


def load_model(source: ModelSource) -> Transmission:
    """The transmission model of a TOML file, ready to simulate, differentiate or sweep."""
    file = read_model_file(source)
    if file.settings.contact_rates is None:
        raise InputError(
            f"{file.name}: the key 'contact_rates' is missing. Add it, or run calibrate with --out "
            "and use the model file that it writes."
        )
    return build_model(file)


def build_model(file: ModelFile) -> Transmission:
    """The model, with contact rates of 1 if the file has none."""
    settings = file.settings
    parts: dict[str, Any] = {"contact_rates": np.ones((1, len(settings.groups)))} | file.arrays()
    for key in _DURATIONS:
        if getattr(settings, key) is not None:
            with file.blaming(key):
                parts[key] = _durations(file, getattr(settings, key))
    if settings.diagnoses:
        parts["aids_survival"] = _survival_by_diagnosis(file, settings.diagnoses)
    with file.blaming("relative_infectivity"):
        parts |= _relative_infectivity(file, parts["incubation"])
    with file.blaming():
        return Transmission(
            groups=tuple(settings.groups),
            first_year=settings.first_year,
            last_year=settings.last_year,
            steps_per_year=settings.steps_per_year,
            interventions={
                name: Intervention(**vars(change))
                for name, change in settings.interventions.items()
            },
            **parts,
        )


def file_of(model: Transmission) -> ModelFile:
    """The file that describes a model which was built in Python. Its durations are only named."""
    parameters = {name: np.asarray(value).tolist() for name, value in model.parameters().items()}
    keys = ("at_risk", "initial_infected", "mortality", "recruitment", "aids_share", "infectivity")
    content = {key: parameters[key] for key in (*keys, "mixing") if key in parameters}
    content |= {key: getattr(model, key) for key in ("first_year", "last_year", "steps_per_year")}
    content["groups"] = list(model.groups)
    content["contact_rates"] = _rates_by_group(model)
    for key in _DURATIONS:
        if getattr(model, key) is not None:
            content[key] = _described(getattr(model, key), or_named=True)
    relative = {"aids": parameters["aids_infectivity"]}
    profile = model.infectivity_profile
    if isinstance(profile, InfectivityByTime):
        relative["by_time"] = parameters["infectivity_profile.relative"]
        relative["breaks"] = list(profile.breaks)
    elif isinstance(profile, InfectivityByStage):
        relative["by_stage"] = parameters["infectivity_profile.relative"]
    content["relative_infectivity"] = relative
    content["interventions"] = {
        name: _intervention_keys(change) for name, change in model.interventions.items()
    }
    return ModelFile(validate(content, TransmissionSettings, "The model"), "The model", Path())


def _intervention_keys(change: Intervention) -> dict[str, Any]:
    keys: dict[str, Any] = {key: float(value) for key, value in change.parameters().items()}
    if change.groups:
        keys["groups"] = list(change.groups)
    return keys


def _rates_by_group(model: Transmission) -> dict[str, list[float]]:
    return dict(zip(model.groups, np.asarray(model.contact_rates).T.tolist(), strict=True))


def _described(durations: Durations, *, or_named: bool = False) -> Any:
    try:
        described = [describe_duration(part) for part in each(durations)]
    except InputError:
        if not or_named:
            raise
        described = [{"family": type(part).__name__} for part in each(durations)]
    return described if len(described) > 1 else described[0]


def model_file_text(file: ModelFile, model: Transmission, cases: str | None) -> str | None:
    """The file with the model's rates and durations in it, and `cases` as its case file.

    None if the model has a duration of the user's own class.
    """
    content = file.settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    content = {"format": FORMAT} | content
    if cases:
        content["cases"] = cases
    content["contact_rates"] = _rates_by_group(model)
    for name, section in file.settings.observations.items():
        if section.file:
            content["observations"][name]["file"] = str(section.file.resolve())
    try:
        content |= {key: _described(getattr(model, key)) for key in _DURATIONS if key in content}
    except InputError:
        return None
    for diagnosis in content.get("diagnoses", ()):
        if "survival" in diagnosis:
            survival = read_duration(diagnosis["survival"], base_dir=file.folder)
            diagnosis["survival"] = describe_duration(survival)
    if file.settings.relative_infectivity.partner_study:
        content["relative_infectivity"] = {
            "by_stage": model.parameters()["infectivity_profile.relative"].tolist(),
            "aids": model.aids_infectivity.tolist(),
        }
    heading = "# Calibrated by jaxhiv. Contact rates are per year, from first_year on.\n"
    return heading + tomli_w.dumps(content)


def _durations(file: ModelFile, spec: Any) -> Durations:
    """One duration for everyone, or one for each group from a list or a table by name."""
    is_by_name = (
        isinstance(spec, Mapping)
        and "family" not in spec
        and any(key in spec for key in (*file.settings.groups, "default"))
    )
    if is_by_name or isinstance(spec, list):
        return tuple(read_duration(part, base_dir=file.folder) for part in file.by_group(spec))
    return read_duration(spec, base_dir=file.folder)


def _survival_by_diagnosis(file: ModelFile, diagnoses: list[Diagnosis]) -> Durations:
    survivals: list[Duration] = []
    shares = []
    for number, diagnosis in enumerate(diagnoses, 1):
        with file.blaming(f"diagnoses[{number}]"):
            if diagnosis.mean_survival is not None and diagnosis.survival is None:
                survivals.append(Exponential(np.reciprocal(diagnosis.mean_survival)))
            elif diagnosis.survival is not None and diagnosis.mean_survival is None:
                survivals.append(read_duration(diagnosis.survival, base_dir=file.folder))
            else:
                raise InputError("give either mean_survival, in years, or survival, a duration.")
            shares.append(file.by_group(diagnosis.share))
    by_group = np.transpose(shares)
    for group, total in zip(file.settings.groups, by_group.sum(axis=1), strict=True):
        if abs(total - 1) > 1e-6:
            raise InputError(
                f"{file.name}: diagnoses: the shares sum to {total:.7g} for {group}. Make them "
                "sum to 1."
            )
    mixtures = tuple(Mixture(tuple(survivals), weights) for weights in by_group)
    return mixtures[0] if (by_group == by_group[0]).all() else mixtures


def _relative_infectivity(file: ModelFile, incubation: Durations) -> dict[str, Any]:
    section = file.settings.relative_infectivity
    parts: dict[str, Any] = {}
    if (
        sum(form is not None for form in (section.by_stage, section.by_time, section.partner_study))
        > 1
    ):
        raise InputError("give only one of by_stage, by_time and partner_study.")
    if section.breaks is not None and section.by_time is None:
        raise InputError("breaks go with by_time. Add it, or remove them.")
    if section.by_time is not None:
        parts["infectivity_profile"] = InfectivityByTime(
            as_floats(section.by_time), tuple(section.breaks or ())
        )
    if section.by_stage is not None:
        parts["infectivity_profile"] = InfectivityByStage(as_floats(section.by_stage))
        parts["infectivity_profile"].stages_of(each(incubation)[0])
    if section.partner_study is not None:
        *before_aids, with_aids = _stage_rates(section.partner_study)
        mean = float(InfectivityByStage(as_floats(before_aids)).mean(each(incubation)[0]))
        if not mean > 0:
            raise InputError(
                f"{section.partner_study} has no transmission before AIDS. Use by_stage."
            )
        parts["infectivity_profile"] = InfectivityByStage(as_floats(np.divide(before_aids, mean)))
        parts["aids_infectivity"] = with_aids / mean
    if section.aids is not None:
        parts["aids_infectivity"] = np.array(file.by_group(section.aids))
    return parts


def _stage_rates(path: Path) -> list[float]:
    content = read_bytes(path / "result.json" if path.is_dir() else path)
    try:
        document = json.loads(content)
        rates = [float(rate) for rate in document["stage_rates"]]
        if document["converged"] is True and len(rates) > 1:
            return rates
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{path} holds no stage rates. Give the result of a converged partners fit.")
