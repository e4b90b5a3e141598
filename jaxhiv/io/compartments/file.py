"""A compartment model's file, read and checked as far as that needs no JAX."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from jaxhiv.errors import InputError
from jaxhiv.io.compartments.schema import FORMAT, CompartmentSettings, listed
from jaxhiv.io.compartments.sizes import check_sizes
from jaxhiv.io.files.toml import load_toml, validate
from jaxhiv.limits import MAX_GROUPS, MAX_STEPS


@dataclasses.dataclass(frozen=True)
class CompartmentFile:
    """The settings of a model file, the name that messages give it, and its folder."""

    has_compartments: ClassVar[bool] = True

    settings: CompartmentSettings
    name: str
    folder: Path

    @property
    def digest(self) -> str:
        """A hash of the settings, whatever their layout and wherever their folder is."""
        folder_in_json = json.dumps(str(self.folder.resolve()))[1:-1]
        text = json.dumps(self.content()).replace(folder_in_json, "")
        return hashlib.sha256(text.encode()).hexdigest()

    def content(self) -> dict[str, Any]:
        """The keys that were given, in JSON's types and with absolute paths."""
        content = self.settings.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
        return json.loads(json.dumps({"format": 1} | content, default=_as_json))

    @property
    def compartments(self) -> dict[str, list[str]]:
        """The stratifications of each compartment. Those in a plain list have all."""
        compartments = self.settings.compartments
        if isinstance(compartments, list):
            return {name: list(self.settings.strata) for name in compartments}
        return {name: listed(strata) for name, strata in compartments.items()}

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Put the file and the key in front of any input error."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.name}: "):
                raise
            raise InputError(f"{self.name}: {key}: {error}") from None


def is_compartment_model(source: Any) -> bool:
    """Whether a file, mapping or object is a compartment model, and not the transmission model."""
    # A pipe could not be read a second time.
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):  # noqa: PTH113
        source = load_toml(source)
    if isinstance(source, Mapping):
        return bool({"compartments", "flows", "extends"} & set(source))
    return getattr(source, "has_compartments", False)


def read_compartment_file(
    source: CompartmentFile | str | os.PathLike[str] | Mapping[str, Any],
    *,
    max_groups: int = MAX_GROUPS,
    max_steps: int = MAX_STEPS,
) -> CompartmentFile:
    """Read and check a TOML file, or a mapping with the same keys."""
    if isinstance(source, CompartmentFile):
        return source
    if isinstance(source, Mapping):
        content, name, folder = dict(source), "The model", Path()
    else:
        content, name, folder = load_toml(source), str(source), Path(source).parent
    content = _with_base(content, name, folder)
    settings = validate(content, CompartmentSettings, name, folder=folder)
    check_sizes(settings, name, max_groups, max_steps)
    return CompartmentFile(settings, name, folder)


def _with_base(content: dict[str, Any], name: str, folder: Path) -> dict[str, Any]:
    """A file that `extends` another adds entries to its tables and lists, or replaces them."""
    _check_format(content, name)
    if "extends" not in content:
        return content
    if not isinstance(content["extends"], str) or Path(content["extends"]).parent != Path():
        raise InputError(f"{name}: extends: give the name of a model file in the same folder.")
    path = folder / content.pop("extends")
    base = load_toml(path)
    _check_format(base, str(path))
    if "extends" in base:
        raise InputError(f"{name}: extends: {path} extends another file. Name a whole model.")
    validate(base, CompartmentSettings, str(path), folder=folder)
    for key, entry in content.items():
        if isinstance(entry, dict) and isinstance(base.get(key), dict) and key != "sweep":
            base[key] = base[key] | entry
        elif key == "flows" and isinstance(entry, list):
            base[key] = base[key] + entry
        else:
            base[key] = entry
    return base


def _check_format(content: Mapping[str, Any], name: str) -> None:
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise InputError(
            f"{name} has format {content['format']}, and this jaxhiv reads up to {FORMAT}. "
            "Upgrade jaxhiv."
        )


def _as_json(value: Any) -> Any:
    """A path, an array or a duration, in the types of JSON."""
    if isinstance(value, Path):
        return str(value.resolve())
    if hasattr(value, "tolist"):
        return value.tolist()
    from jaxhiv.io.durations import describe_duration

    return describe_duration(value)
