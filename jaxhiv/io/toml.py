"""TOML files checked against a pydantic schema, with errors that name the key and the remedy."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_core import ErrorDetails

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.files import decode, read_bytes
from jaxhiv.io.limits import MAX_FILE_MB

Schema = TypeVar("Schema", bound=BaseModel)
Keys = tuple[str | int, ...]

_EXPECTED = {
    "float": "a number",
    "int": "a whole number",
    "string": "text in quotes",
    "path": "a path in quotes",
    "bool": "true or false",
    "list": "a list",
    "tuple": "a list",
    "dict": "a table",
    "model": "a table",
    "model_attributes": "a table",
}


class Section(BaseModel):
    """A table of a TOML file: no unknown keys, no inf or nan, no true or false for a number."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_stray_booleans(cls, value: Any, info: ValidationInfo) -> Any:
        # Pydantic's strict mode would do this, but would also refuse a list for a tuple.
        types = set(_leaves(cls.model_fields[str(info.field_name)].annotation))
        if types & {int, float} and not types & {bool, Any} and _holds_boolean(value, types):
            raise ValueError("true and false are not numbers. Give a number")
        return value


def _from_file(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    found = folder / path.expanduser()
    written_on_windows = folder / str(path).replace("\\", "/")
    return written_on_windows if "\\" in str(path) and not found.exists() else found


RelativePath = Annotated[Path, AfterValidator(_from_file)]
"""A field for a path. A relative one is taken from the folder of the TOML file."""


def read_toml(path: str | os.PathLike[str], schema: type[Schema]) -> Schema:
    """Read a TOML file as an instance of `schema`."""
    return validate(load_toml(path), schema, str(path), folder=Path(path).parent)


def load_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The unchecked content of a TOML file, in any encoding and with any line ending."""
    text, _, _ = decode(read_bytes(path, MAX_FILE_MB), str(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. {_syntax_hint(text, error)}"
        ) from None


def validate(
    mapping: Mapping[str, Any], schema: type[Schema], name: str, *, folder: Path | None = None
) -> Schema:
    """Check a mapping against `schema`. `name` is what messages call it."""
    try:
        return schema.model_validate(mapping, context={"folder": folder or Path()})
    except ValidationError as error:
        raise InputError(f"{name}: {_describe(error.errors(), mapping, schema)}") from None


def _syntax_hint(text: str, error: Exception) -> str:
    words = str(error).partition("(at line ")[2].partition(",")[0]
    line = text.split("\n")[int(words) - 1].strip() if words.isdecimal() else ""
    if set(line) & set("\u201c\u201d\u2018\u2019"):
        remedy = "Use straight quotes."
    elif "\\" in line:
        remedy = "Write paths with / or in 'single quotes'."
    else:
        remedy = "Give each key once, put text in quotes and write numbers as 0.5."
    return f"The line is: {line[:100]!r}. {remedy}" if line else remedy


def _describe(errors: list[ErrorDetails], mapping: Mapping[str, Any], schema: type) -> str:
    """One message. A union reports on each alternative; the one that got furthest is meant."""
    located = [(_keys(error, mapping), error) for error in errors]
    located = [
        (keys, error)
        for keys, error in located
        if not any(
            len(other) > len(keys) and other[: len(keys)] == keys for other, _ in located[:200]
        )
    ]
    # Of several tables that a union allows, the one with the fewest complaints is meant.
    branches = [error["loc"][:-1] for _, error in located]
    rivals = [keys[:-1] for keys, _ in located]
    fewest = min(
        (branch for branch, rival in zip(branches, rivals, strict=True) if rival == rivals[0]),
        key=branches.count,
    )
    # A misspelt key is also a missing one, and the misspelling is the better thing to report.
    keys, first = min(
        (pair for pair in located if pair[1]["loc"][:-1] == fewest),
        key=lambda pair: pair[1]["type"] != "extra_forbidden",
    )
    dotted = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)[1:]
    if first["type"] == "extra_forbidden":
        return f"unknown key '{dotted}'. {suggestion(str(keys[-1]), _known(schema, keys[:-1]))}"
    if first["type"] == "missing":
        return f"the key '{dotted}' is missing. Add it."
    problem = _problem([error for other, error in located if other == keys])
    if not dotted:
        return problem
    shown = "" if isinstance(first["input"], Mapping) else f" = {_shown(first['input'])}"
    return f"{dotted}{shown}: {problem}"


def _problem(errors: list[ErrorDetails]) -> str:
    kinds = [
        _EXPECTED.get(error["type"].removesuffix("_type").removesuffix("_parsing"))
        for error in errors
    ]
    specific = [error for error, kind in zip(errors, kinds, strict=True) if kind is None]
    if not specific:
        return f"give {' or '.join(dict.fromkeys(filter(None, kinds)))}."
    error = next((error for error in specific if error["type"] != "literal_error"), specific[0])
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if error["type"] == "literal_error":
        message = " or ".join([message, *dict.fromkeys(filter(None, kinds))])
    return message if message.endswith((".", "?")) else message + "."


def _keys(error: ErrorDetails, node: Any) -> Keys:
    """The error's place in the user's file, without the names that pydantic gives to unions."""
    keys: list[str | int] = []
    for depth, key in enumerate(error["loc"], 1):
        is_item = isinstance(node, list | tuple) and isinstance(key, int) and key < len(node)
        if is_item or (isinstance(node, Mapping) and key in node):
            node = node[key]
            keys.append(key)
        elif error["type"] == "missing" and depth == len(error["loc"]):
            keys.append(key)
    return tuple(keys)


def _known(schema: type, keys: Keys) -> list[str]:
    """The keys that the schema allows in the table at `keys`."""
    models = [schema]
    for key in keys:
        inner = [field.annotation for name, field in _fields(models) if name == key]
        # A list's index or a user's own name leads to the same models.
        models = [leaf for each in inner for leaf in _leaves(each) if _is_model(leaf)] or models
    return list(dict.fromkeys(name for name, _ in _fields(models)))


def _fields(models: list[Any]) -> list[tuple[str, Any]]:
    pairs = (pair for model in models for pair in model.model_fields.items())
    return [(field.alias or name, field) for name, field in pairs]


def _leaves(annotation: Any) -> Iterator[Any]:
    arguments = get_args(annotation)
    if not arguments:
        yield annotation
    for argument in arguments[:1] if get_origin(annotation) is Annotated else arguments:
        yield from _leaves(argument)


def _is_model(leaf: Any) -> bool:
    return isinstance(leaf, type) and issubclass(leaf, BaseModel)


def _holds_boolean(value: Any, types: set[Any]) -> bool:
    if isinstance(value, Mapping):
        # A nested section judges its own values.
        return not any(map(_is_model, types)) and _holds_boolean(list(value.values()), types)
    if isinstance(value, list | tuple):
        return any(_holds_boolean(item, types) for item in value)
    return isinstance(value, bool)


def _shown(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
