"""Strict JSON, which has no infinity and no NaN, laid out for people to read."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def plain(value: Any) -> Any:
    """Nested containers and arrays as JSON's own types, with None for what is not finite."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    return None if value is pd.NA or value is pd.NaT else str(value)


def infinities(value: Any, path: tuple[str | int, ...] = ()) -> list[list[str | int]]:
    """The path to each infinite number, followed by its sign, since `plain` makes it None."""
    if isinstance(value, float):
        return [[*path, 1 if value > 0 else -1]] if math.isinf(value) else []
    if isinstance(value, Mapping):
        return [at for key, item in value.items() for at in infinities(item, (*path, str(key)))]
    if isinstance(value, list | tuple):
        return [at for place, item in enumerate(value) for at in infinities(item, (*path, place))]
    return infinities(np.asarray(value).tolist(), path) if hasattr(value, "__array__") else []


def restore_infinities(document: Any, paths: list[list[Any]]) -> None:
    """Put back, in place, what `infinities` listed."""
    for *path, last, sign in paths:
        container = document
        for key in path:
            container = container[key]
        container[last] = sign * math.inf


def strict_json(value: Any, indent: str = "") -> str:
    """JSON's own types as text, with a table's row on one line."""
    if not isinstance(value, dict | list):
        return json.dumps(value, allow_nan=False)
    items = value.values() if isinstance(value, dict) else value
    if not any(isinstance(item, dict | list) for item in items):
        return json.dumps(value, allow_nan=False)
    inner = indent + " "
    lines = [strict_json(item, inner) for item in items]
    if isinstance(value, dict):
        lines = [f"{json.dumps(key)}: {line}" for key, line in zip(value, lines, strict=True)]
    first, last = ("{", "}") if isinstance(value, dict) else ("[", "]")
    return f"{first}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{last}"
