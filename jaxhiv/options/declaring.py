"""Declaring an option, and deriving a Python function and TOML keys from the declarations."""

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import MISSING
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeVar

from jaxhiv.options.forms import Form, Usage

Keywords = ParamSpec("Keywords")
Declared = TypeVar("Declared", bound="Options")
Returned = TypeVar("Returned")


class Setting(NamedTuple):
    """An option's key in a settings file: its checked type, and its value if nobody gives one."""

    type: Any
    default: Any = None


class Option(NamedTuple):
    """What is declared of one option. Without a `form` it exists only in Python.

    `in_python` adds to the help what only a caller in Python needs to know.
    """

    name: str
    default: Any
    form: Form | None
    help: str
    in_python: str = ""
    metavar: str | None = None
    flag: str | None = None
    panel: str | None = None
    setting: Setting | None = None
    is_argument: bool = False

    @property
    def is_required(self) -> bool:
        return self.default is MISSING

    @property
    def usage(self) -> Usage:
        assert self.form is not None
        flag = self.flag or f"--{self.name.replace('_', '-')}"
        return Usage(flag, self.metavar or self.form.metavar)


def option(default: Any, form: Form | None, help: str, **more: Any) -> Any:
    """A field of an `Options` class. `more` are further fields of `Option`."""
    declared = Option("", default, form, help, **more)
    return dataclasses.field(default=default, metadata={"option": declared})


def required(form: Form | None, help: str, **more: Any) -> Any:
    """An option that has no default."""
    return option(MISSING, form, help, **more)


def argument(form: Form | None, help: str, **more: Any) -> Any:
    """The input, which is given by position."""
    return required(form, help, is_argument=True, **more)


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """A dataclass of declared options. Its docstring describes the command."""

    # In a group that commands share: what the reference says in place of each option's help.
    summary: ClassVar[str] = ""

    @classmethod
    def declared(cls) -> list[Option]:
        """The input, the class's own options, and then those of the groups that it shares."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        names = [name for kind in cls.__mro__ for name in _own_fields(kind)]
        options = [fields[n].metadata["option"]._replace(name=n) for n in dict.fromkeys(names)]
        return sorted(options, key=lambda each: not each.is_argument)

    def given(self, group: type["Options"]) -> dict[str, Any]:
        """The values of this group's options, where they are not the defaults."""
        defaults = {field.name: field.default for field in dataclasses.fields(group)}
        values = {name: getattr(self, name) for name in defaults}
        return {n: value for n, value in values.items() if not _is_default(value, defaults[n])}


def _own_fields(kind: type) -> list[str]:
    """The fields that the class declares itself, and does not merely inherit."""
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else ()
    return [name for name in inspect.get_annotations(kind) if name in fields]


def _is_default(value: Any, default: Any) -> bool:
    # Arrays and tables cannot be compared by ==.
    return value is default or (isinstance(value, int | float | str | tuple) and value == default)


def takes(
    options: Callable[Keywords, Declared],
) -> Callable[[Callable[[Declared], Returned]], Callable[Keywords, Returned]]:
    """Turn a function of an `Options` object into one that has those options as its keywords."""
    kind: Any = options

    def decorate(function: Callable[[Declared], Returned]) -> Callable[Keywords, Returned]:
        parameters = inspect.signature(kind).parameters
        signature = inspect.Signature(
            [parameters[each.name] for each in kind.declared()],
            return_annotation=inspect.signature(function).return_annotation,
        )

        @functools.wraps(function, assigned=("__module__", "__name__", "__qualname__"))
        def call(*args: Keywords.args, **kwargs: Keywords.kwargs) -> Returned:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(options(*args, **kwargs))

        call.__signature__, call.__doc__ = signature, _docstring(kind)  # type: ignore[attr-defined]
        return call

    return decorate


def _docstring(kind: type[Options]) -> str:
    """The class's docstring, a line for each of its options, and one for each shared group."""
    lines, summarised, is_command = [], set[str](), hasattr(kind, "heading")
    for group in kind.__mro__[1:]:
        if is_command and (summary := vars(group).get("summary")):
            names = [name for name in _own_fields(group) if name not in _own_fields(kind)]
            lines.append(f"{', '.join(names)}: {summary}")
            summarised.update(names)
    described = [each for each in kind.declared() if each.name not in summarised]
    lines[:0] = (f"{each.name}: {each.help} {each.in_python}".strip() for each in described)
    wrapped = (
        textwrap.fill(line, 200, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for line in lines
    )
    return "\n".join([f"{inspect.getdoc(kind)}\n\nArgs:", *wrapped])


def toml_fields(kind: type[Options], names: Iterable[str]) -> dict[str, Any]:
    """These options as pydantic's `create_model` takes them: a type and a default for each."""
    by_name = {each.name: each for each in kind.declared()}
    return {
        name: (each.form.toml, ... if each.is_required else each.default)
        for name in names
        if (each := by_name[name]).form is not None
    }
