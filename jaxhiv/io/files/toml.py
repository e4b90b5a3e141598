"""TOML files checked against a pydantic schema, with errors that name the key and the remedy."""

import os
import re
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
from jaxhiv.io.files.reading import decode, read_bytes
from jaxhiv.io.inputs import warn_of_input
from jaxhiv.limits import MAX_KEY_PARTS, MAX_TOML_MB, MAX_TOML_VALUES, MEGABYTE, check_limit

Schema = TypeVar("Schema", bound=BaseModel)
Keys = tuple[str | int, ...]

# tomllib needs memory in the square of the number of parts of a dotted key.
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_OVERLONG_KEY = re.compile(rf"(?:{_KEY_PART}){{{MAX_KEY_PARTS}}}")
# A string, in the repr of a document, that has a letter beyond ASCII.
_NON_ASCII_TEXT = re.compile(r"""(?<![^'"])[^'"]*[^\0-\x7f][^'"]*""")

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
    resolved = folder / path.expanduser()
    written_on_windows = folder / str(path).replace("\\", "/")
    return written_on_windows if "\\" in str(path) and not resolved.exists() else resolved


RelativePath = Annotated[Path, AfterValidator(_from_file)]
"""A field for a path. A relative one is taken from the folder of the TOML file."""


def read_toml(path: str | os.PathLike[str], schema: type[Schema]) -> Schema:
    """Read a TOML file as an instance of `schema`."""
    return validate(load_toml(path), schema, str(path), folder=Path(path).parent)


def load_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The unchecked content of a TOML file, in any encoding and with any line ending."""
    data = read_bytes(path)
    if len(data) > MAX_TOML_MB * MEGABYTE:
        raise InputError(
            f"{path} is larger than the limit of {MAX_TOML_MB} MB for a TOML file. Put long series "
            "in tables of their own."
        )
    text, encoding, is_guess = decode(data, str(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    _check_structure(text, str(path))
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. {_syntax_hint(text, error)}"
        ) from None
    # In comments a wrong guess does no harm.
    if is_guess and (guessed := _NON_ASCII_TEXT.search(repr(content))):
        warn_of_input(
            f"{path} is not in UTF-8, and its encoding was guessed to be {encoding}. If "
            f"'{guessed[0][:60]}' is not what it says, save the file as UTF-8."
        )
    return content


def validate(
    mapping: Mapping[str, Any], schema: type[Schema], name: str, *, folder: Path | None = None
) -> Schema:
    """Check a mapping against `schema`. `name` is what messages call it."""
    try:
        return schema.model_validate(mapping, context={"folder": folder or Path()})
    except ValidationError as error:
        raise InputError(f"{name}: {_describe(error.errors(), mapping, schema)}") from None


def _check_structure(text: str, name: str) -> None:
    """Refuse, before it is parsed, a document that would fill the memory."""
    values = sum(map(text.count, ",=["))
    remedy = "Put long series in tables of their own."
    check_limit(name, values, "keys and values", MAX_TOML_VALUES, remedy)
    if key := _OVERLONG_KEY.search(text):
        line = text.count("\n", 0, key.start()) + 1
        raise InputError(
            f"{name}, line {line}: a dotted key has more parts than the limit of {MAX_KEY_PARTS}. "
            "Correct it."
        )


def _syntax_hint(text: str, error: Exception) -> str:
    number = str(error).partition("(at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1].strip() if number.isdecimal() else ""
    if set(line) & set("\u201c\u201d\u2018\u2019"):
        remedy = "Use straight quotes."
    elif "\\" in line:
        remedy = "Write paths with / or in 'single quotes'."
    else:
        remedy = "Give each key once, put text in quotes and write numbers as 0.5."
    return f"The line is: {line[:100]!r}. {remedy}" if line else remedy


def _describe(errors: list[ErrorDetails], mapping: Mapping[str, Any], schema: type) -> str:
    keys, errors = _locate(errors, mapping)
    first = errors[0]
    dotted = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)[1:]
    if first["type"] == "extra_forbidden":
        return f"unknown key '{dotted}'. {suggestion(str(keys[-1]), _known(schema, keys[:-1]))}"
    if first["type"] == "missing":
        return f"the key '{dotted}' is missing. Add it."
    problem = _problem(errors)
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
    if error["type"] == "too_long":
        return f"this is above the limit. Give at most {error['ctx']['max_length']} items."
    message = error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if error["type"] == "literal_error":
        message = " or ".join([message, *dict.fromkeys(filter(None, kinds))])
    return message if message.endswith((".", "?")) else message + "."


def _locate(
    errors: list[ErrorDetails], node: Any, depth: int = 0
) -> tuple[Keys, list[ErrorDetails]]:
    """One place in the user's file, and its errors.

    Pydantic reports on every alternative of a union, under names that are not the user's keys.
    """
    branches: dict[str | int, list[ErrorDetails]] = {}
    for error in errors:
        if len(error["loc"]) > depth:
            branches.setdefault(error["loc"][depth], []).append(error)
    if not branches:
        return (), errors

    def count(key: str | int, length: int, *kinds: str) -> int:
        """The errors of these kinds under `key` whose location has this length."""
        return sum(
            len(error["loc"]) == length and error["type"] in kinds for error in branches[key]
        )

    # A misspelt key is also a missing one, and the misspelling is the better thing to report.
    key = max(branches, key=lambda key: count(key, depth + 1, "extra_forbidden"))
    if count(key, depth + 1, "missing"):
        return (key,), branches[key]
    is_item = isinstance(node, list | tuple) and isinstance(key, int)
    if is_item or (isinstance(node, Mapping) and key in node):
        keys, errors = _locate(branches[key], node[key], depth + 1)
        return (key, *keys), errors
    # Of the alternatives that have the right shape, the one whose keys fit best is meant.
    entered = [key for key in branches if len(branches[key][0]["loc"]) > depth + 1]
    if not entered:
        return (), errors
    key = min(
        entered,
        key=lambda key: (
            count(key, depth + 2, "literal_error"),
            count(key, depth + 2, "extra_forbidden", "missing"),
        ),
    )
    return _locate(branches[key], node, depth + 1)


def _known(schema: type, keys: Keys) -> list[str]:
    """The keys that the schema allows in the table at `keys`."""
    models = [schema]
    for key in keys:
        inner = [field.annotation for name, field in _fields(models) if name == key]
        # A list's index or a user's own name leads to the same models.
        leaves = (leaf for annotation in inner for leaf in _leaves(annotation))
        models = list(filter(_is_model, leaves)) or models
    return list(dict.fromkeys(name for name, _ in _fields(models)))


def _fields(models: list[Any]) -> list[tuple[str, Any]]:
    pairs = (pair for model in models for pair in model.model_fields.items())
    return [(field.alias or name, field) for name, field in pairs]


def _leaves(annotation: Any) -> Iterator[Any]:
    """The plain types inside an annotation: `list[int] | None` gives int and NoneType."""
    arguments = get_args(annotation)
    if not arguments:
        yield annotation
    if get_origin(annotation) is Annotated:
        arguments = arguments[:1]
    for argument in arguments:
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
