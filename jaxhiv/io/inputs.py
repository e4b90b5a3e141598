"""The record, in every result, of which columns were read as what and which were left."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

if TYPE_CHECKING:
    from jaxhiv.io.tables import Table

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


@dataclasses.dataclass(eq=False)
class Usage:
    """What one analysis did with a table: the names it asked for, and each column's uses."""

    asked: set[str] = dataclasses.field(default_factory=set)
    read: dict[int, list[str]] = dataclasses.field(default_factory=dict)
    has_counts: bool = False
    is_checked: bool = False


# The tables of each analysis that is under way, the outermost first.
_OPEN: ContextVar[tuple[dict[Usage, "Table"], ...]] = ContextVar("open", default=())


def current_usage(table: "Table", usage: Usage) -> Usage:
    """Enter the table in the open records. A table that served an earlier analysis starts anew."""
    records = _OPEN.get()
    if records and usage not in records[0]:
        usage = Usage()
    for tables in records:
        # Of a table and its complete rows, which share a usage, the rows are what is fitted.
        if usage not in tables or len(table) < len(tables[usage]):
            tables[usage] = table
    return usage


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
        tables: dict[Usage, Table] = {}
        token = _OPEN.set((*_OPEN.get(), tables))
        try:
            result: Any = analysis(*args, **kwargs)
            read = {table: usage for usage, table in tables.items() if usage.read}
            if not read or not hasattr(result, "inputs"):
                return result
            late = [
                warning
                for table, usage in read.items()
                if not usage.is_checked
                for warning in table.refuse_unused()
            ]
            records = [table.record() for table in read]
            inputs = [each for n, each in enumerate(records) if each not in records[:n]]
            return dataclasses.replace(result, inputs=inputs, warnings=[*result.warnings, *late])
        finally:
            _OPEN.reset(token)

    return run
