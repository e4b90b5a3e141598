"""Declared options as Typer's parameters, and what was typed as keywords."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, get_origin

import typer

from jaxhiv.options.declaring import Option


def typer_parameters(options: Iterable[Option]) -> list[inspect.Parameter]:
    """An option that was not typed arrives as None, so that its declared default applies."""
    return [_parameter(each) for each in options if each.form is not None]


def typed_keywords(options: Iterable[Option], typed: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for the options that were typed. Empty text counts as not typed."""
    return {
        each.name: each.form.parse(value, each.usage)
        for each in options
        if each.form is not None and (value := typed[_name(each)]) not in (None, "", [])
    }


def _name(option: Option) -> str:
    """An argument goes by its metavar, as "file" does for FILE.PJNZ."""
    return option.usage.metavar.partition(".")[0].lower() if option.is_argument else option.name


def _parameter(option: Option) -> inspect.Parameter:
    assert option.form is not None
    flag, metavar = option.usage
    text = _help(option)
    if option.is_argument:
        declaration = typer.Argument(metavar=metavar, help=text)
    else:
        declaration = typer.Option(
            flag,
            metavar=metavar,
            help=text,
            rich_help_panel=option.panel,
        )
    kind = option.form.typed if option.is_required else option.form.typed | None
    return inspect.Parameter(
        _name(option),
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.is_required else None,
        annotation=Annotated[kind, declaration],
    )


def _help(option: Option) -> str:
    assert option.form is not None
    sentences, default = [option.help], option.default
    if get_origin(option.form.typed) is list:
        sentences.append("Repeatable.")
    if not (option.is_required or default in (None, ()) or isinstance(default, bool)):
        values = default if isinstance(default, tuple) else (default,)
        words = (f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        sentences.append(f"Default: {','.join(words)}.")
    return " ".join(sentences)
