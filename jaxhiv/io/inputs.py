"""The record, in every result, of which columns were read as what and which were left."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

from jaxhiv.errors import InputError

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


@dataclasses.dataclass(eq=False)
class Usage:
    """What one analysis did with a table: the names it asked for, and each column's uses."""

    asked: set[str] = dataclasses.field(default_factory=set)
    read: dict[int, list[str]] = dataclasses.field(default_factory=dict)
    has_counts: bool = False
    is_checked: bool = False


class _Recorded(Protocol):
    """A table, as far as its record goes."""

    def __len__(self) -> int: ...
    def refuse_unused(self) -> list[str]: ...
    def record(self) -> dict[str, Any]: ...


class _Record(NamedTuple):
    tables: dict[Usage, _Recorded]
    warnings: list[str]


# One for each analysis that is under way, the outermost first.
_OPEN: ContextVar[tuple[_Record, ...]] = ContextVar("open", default=())


def current_usage(table: _Recorded, usage: Usage) -> Usage:
    """Enter the table in the open records. A table that served an earlier analysis starts anew."""
    records = _OPEN.get()
    if records and usage not in records[0].tables:
        usage = Usage()
    for tables, _ in records:
        # Of a table and its complete rows, which share a usage, the rows are what is fitted.
        if usage not in tables or len(table) < len(tables[usage]):
            tables[usage] = table
    return usage


def warn_of_input(message: str) -> None:
    """Add a warning about a file to the result under way; if there is none, raise it in Python."""
    if records := _OPEN.get():
        records[0].warnings.append(message)
    else:
        warnings.warn(message, stacklevel=2)


@contextmanager
def unrecorded() -> Iterator[None]:
    """For looking at a table without fitting it."""
    token = _OPEN.set(())
    try:
        yield
    finally:
        _OPEN.reset(token)


def records_inputs(analysis: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Fill the `inputs` of the analysis's Result from the tables that are read while it runs."""

    @functools.wraps(analysis)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        record = _Record({}, [])
        token = _OPEN.set((*_OPEN.get(), record))
        try:
            result = analysis(*args, **kwargs)
            return _with_inputs(result, record) if hasattr(result, "inputs") else result
        except InputError:
            # A file that was misread may be the cause.
            for message in dict.fromkeys(record.warnings):
                warnings.warn(message, stacklevel=2)
            raise
        finally:
            _OPEN.reset(token)

    return run


def _with_inputs(result: Any, record: _Record) -> Any:
    tables = {table: usage for usage, table in record.tables.items() if usage.read}
    new_warnings = list(dict.fromkeys(record.warnings))
    for table, usage in tables.items():
        if not usage.is_checked:
            new_warnings += table.refuse_unused()
    inputs = []
    for table in tables:
        if (entry := table.record()) not in inputs:
            inputs.append(entry)
    return dataclasses.replace(
        result, inputs=inputs or result.inputs, warnings=[*result.warnings, *new_warnings]
    )
