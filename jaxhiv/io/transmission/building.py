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
    given = file.settings
    parts: dict[str, Any] = {"contact_rates": np.ones((1, len(given.groups)))} | file.arrays()
    for key in _DURATIONS:
        if getattr(given, key) is not None:
            with file.blaming(key):
                parts[key] = _durations(file, getattr(given, key))
    if given.diagnoses:
        parts["aids_survival"] = _survival_by_diagnosis(file, given.diagnoses)
    with file.blaming("relative_infectivity"):
        parts |= _relative_infectivity(file, parts["incubation"])
    with file.blaming():
        return Transmission(
            groups=tuple(given.groups),
            first_year=given.first_year,
            last_year=given.last_year,
            steps_per_year=given.steps_per_year,
            interventions={
                name: Intervention(**vars(change)) for name, change in given.interventions.items()
            },
            **parts,
        )


def file_of(model: Transmission) -> ModelFile:
    """The file that describes a model which was built in Python. Its durations are only named."""
    own = {name: np.asarray(value).tolist() for name, value in model.parameters().items()}
    keys = ("at_risk", "initial_infected", "mortality", "recruitment", "aids_share", "infectivity")
    content = {key: own[key] for key in (*keys, "mixing") if key in own}
    content |= {key: getattr(model, key) for key in ("first_year", "last_year", "steps_per_year")}
    content["groups"] = list(model.groups)
    content["contact_rates"] = _rates_by_group(model)
    for key in _DURATIONS:
        if getattr(model, key) is not None:
            content[key] = _described(getattr(model, key), or_named=True)
    content["relative_infectivity"] = {"aids": own["aids_infectivity"]}
    if isinstance(profile := model.infectivity_profile, InfectivityByTime):
        by_time = {"by_time": own["infectivity_profile.relative"], "breaks": list(profile.breaks)}
        content["relative_infectivity"] |= by_time
    elif isinstance(profile, InfectivityByStage):
        content["relative_infectivity"]["by_stage"] = own["infectivity_profile.relative"]
    content["interventions"] = {
        name: {key: float(value) for key, value in change.parameters().items()}
        | ({"groups": list(change.groups)} if change.groups else {})
        for name, change in model.interventions.items()
    }
    return ModelFile(validate(content, TransmissionSettings, "The model"), "The model", Path())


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
    content = {"format": FORMAT} | content | ({"cases": cases} if cases else {})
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
    return "# Calibrated by jaxhiv. Contact rates are per year, from first_year on.\n" + (
        tomli_w.dumps(content)
    )


def _durations(file: ModelFile, spec: Any) -> Durations:
    by_name = isinstance(spec, Mapping) and "family" not in spec
    if not (isinstance(spec, list) or (by_name and set(spec) & {*file.settings.groups, "default"})):
        return read_duration(spec, base_dir=file.folder)
    return tuple(read_duration(one, base_dir=file.folder) for one in file.by_group(spec))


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
    given = file.settings.relative_infectivity
    parts: dict[str, Any] = {}
    if sum(form is not None for form in (given.by_stage, given.by_time, given.partner_study)) > 1:
        raise InputError("give only one of by_stage, by_time and partner_study.")
    if given.breaks is not None and given.by_time is None:
        raise InputError("breaks go with by_time. Add it, or remove them.")
    if given.by_time is not None:
        parts["infectivity_profile"] = InfectivityByTime(
            as_floats(given.by_time), tuple(given.breaks or ())
        )
    if given.by_stage is not None:
        parts["infectivity_profile"] = InfectivityByStage(as_floats(given.by_stage))
        parts["infectivity_profile"].stages_of(each(incubation)[0])
    if given.partner_study is not None:
        *before_aids, with_aids = _stage_rates(given.partner_study)
        mean = float(InfectivityByStage(as_floats(before_aids)).mean(each(incubation)[0]))
        if not mean > 0:
            raise InputError(
                f"{given.partner_study} has no transmission before AIDS. Use by_stage."
            )
        parts["infectivity_profile"] = InfectivityByStage(as_floats(np.divide(before_aids, mean)))
        parts["aids_infectivity"] = with_aids / mean
    if given.aids is not None:
        parts["aids_infectivity"] = np.array(file.by_group(given.aids))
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
