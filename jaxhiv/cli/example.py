"""`jaxhiv example`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxhiv import datasets
from jaxhiv.cli.frame import refusal
from jaxhiv.errors import InputError


def example(
    name: Annotated[str | None, typer.Argument(help="The example; none lists them.")] = None,
    folder: Annotated[
        Path | None, typer.Argument(metavar="DIR", help="Where to write it; by default NAME.")
    ] = None,
) -> None:
    """Write a ready example's files, or list the examples."""
    if name is None:
        described = datasets.descriptions()
        for known, description in described.items():
            print(f"{known:<{max(map(len, described))}}  {description}")
        return
    try:
        written = datasets.example(name, folder or name)
    except InputError as error:
        raise refusal(error) from None
    print(f"Wrote the example to {written}. Its README.md says how to run it.")
