"""Ready examples. Each folder is one; the first line of its README.md says what it is."""

from pathlib import Path

from jaxhiv.errors import InputError, shortlist, suggestion

_ROOT = Path(__file__).parent


def descriptions() -> dict[str, str]:
    """A line about each example, by name."""
    return {
        readme.parent.name: readme.read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
        for readme in sorted(_ROOT.glob("*/README.md"))
    }


def example(name: str, folder: str | Path | None = None) -> Path:
    """The folder of a ready example: the installed one to read, or a copy made in `folder`.

    A file that is already in `folder` with other contents is never replaced.
    """
    if name not in descriptions():
        raise InputError(f"There is no example '{name}'. {suggestion(name, descriptions())}")
    if folder is None:
        return _ROOT / name
    folder = Path(folder)
    files = {folder / path.name: path.read_bytes() for path in sorted((_ROOT / name).iterdir())}
    try:
        changed = [
            path.name for path in files if path.exists() and path.read_bytes() != files[path]
        ]
        if changed:
            raise InputError(
                f"{folder} already holds another {shortlist(changed)}. Move that away, or choose "
                "another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"Could not write to {folder}: {error.strerror}. Choose another folder."
        ) from error
    return folder
