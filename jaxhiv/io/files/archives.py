"""Zip and gzip files, read in memory within a limit on their unpacked size."""

import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from jaxhiv.errors import InputError
from jaxhiv.io.files.reading import read_bytes
from jaxhiv.limits import MAX_FILE_MB, MAX_UNPACKED_MB, MEGABYTE

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)


def read_zip(
    source: str | os.PathLike[str] | bytes,
    *,
    name: str | None = None,
    max_file_mb: float = MAX_FILE_MB,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
) -> dict[str, bytes]:
    """The files of a zip by their paths in it, without folders and macOS's hidden copies."""
    name = name or ("the zip" if isinstance(source, bytes) else str(source))
    data = source if isinstance(source, bytes) else read_bytes(source, max_file_mb)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            stated = sum(member.file_size for member in archive.infolist())
            _check_unpacked(stated, name, max_unpacked_mb)
            return dict(_members(archive, name))
    except InputError:
        raise
    except (*_DAMAGE, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}). Save it again, without a password."
        ) from None


def read_gzip(data: bytes, name: str, max_unpacked_mb: float = MAX_UNPACKED_MB) -> bytes:
    pieces, size = [], 0
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while size <= max_unpacked_mb * MEGABYTE and (piece := stream.read(MEGABYTE)):
                pieces.append(piece)
                size += len(piece)
    except _DAMAGE as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Save it again.") from None
    _check_unpacked(size, name, max_unpacked_mb)
    return b"".join(pieces)


def _members(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[str, bytes]]:
    paths = set()
    for member in archive.infolist():
        path = member.filename.replace("\\", "/")
        # Only deflate is unpacked piecewise, so only then does the stated size bound the memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} uses an unusual compression. Save it as an ordinary zip.")
        if path in paths:
            raise InputError(f"{name} holds '{path}' twice. Make the zip again.")
        paths.add(path)
        base = PurePosixPath(path).name
        is_clutter = path.startswith("__MACOSX/") or base.startswith(("._", ".DS_Store"))
        if not path.endswith("/") and not is_clutter:
            with archive.open(member) as stream:
                yield path, stream.read(member.file_size + 1)


def _check_unpacked(size: int, name: str, max_unpacked_mb: float) -> None:
    if size > max_unpacked_mb * MEGABYTE:
        raise InputError(
            f"{name} unpacks to more than the limit of {max_unpacked_mb:g} MB. "
            "Raise it with --max-unpacked-mb."
        )
