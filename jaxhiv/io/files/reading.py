"""The bytes of a user's file, within the limit on its size, and their text."""

import codecs
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.files.folder_swap import recover
from jaxhiv.limits import MAX_FILE_MB, MEGABYTE

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"]
_CODE_PAGES += ["cp866", "koi8_r", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_WESTERN = set("àáâãäåæçèéêëíîïñóôõöøùúûüßœÀÁÂÄÅÆÇÈÉÍÎÑÓÖØÚÜ\u2019\u2013\u2014\xa0")
# From the surrogates that stand for bytes which are not UTF-8, to those bytes' letters in cp1252.
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}

# Not a context variable, since a command may read on any thread.
_input_checks: list[Callable[[Path], None]] = []


@contextmanager
def checking_inputs(check: Callable[[Path], None]) -> Iterator[None]:
    """Pass `check` each file that is about to be read. Every reader goes through `read_bytes`."""
    _input_checks.append(check)
    try:
        yield
    finally:
        _input_checks.remove(check)


def result_file(path: str | os.PathLike[str]) -> Path:
    """The result.json of an output folder, or else `path` itself."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    recover(file.parent)
    return file


def read_bytes(path: str | os.PathLike[str], max_file_mb: float = MAX_FILE_MB) -> bytes:
    """The content of a file, or of standard input for "-"."""
    if str(path) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Give the path of a file.")
        return read_stream(sys.stdin.buffer, "standard input", max_file_mb)
    file = Path(path)
    try:
        file = file.expanduser()
        check_size(file.stat().st_size, str(path), max_file_mb)
        for check in _input_checks:
            check(file)
        with file.open("rb") as stream:
            return read_stream(stream, str(path), max_file_mb)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. {_nearby(file)}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the path of a file in it.") from None
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{str(path)[:200]} cannot be read: {reason}. Check the path.") from None


def read_stream(stream: BinaryIO, name: str, max_file_mb: float) -> bytes:
    """Read in pieces, since a pipe does not tell its size beforehand."""
    pieces, size = [], 0
    while piece := stream.read(16 * MEGABYTE):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(pieces[-1])
        check_size(size, name, max_file_mb)
    return b"".join(pieces)


def check_size(size: int, name: str, max_file_mb: float) -> None:
    if size > max_file_mb * MEGABYTE:
        raise InputError(
            f"{name} is larger than the limit of {max_file_mb:g} MB. Raise it with --max-file-mb."
        )


def decode(data: bytes, name: str, encoding: str | None = None) -> tuple[str, str, bool]:
    """The text, its encoding, and whether that is a guess among legacy code pages."""
    marked = next(
        (codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None
    )
    known = marked or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff"), known or "utf-8", False
    except LookupError:
        raise InputError(
            f"'{encoding}' is not an encoding. Give --encoding utf-8, cp1252 or the like."
        ) from None
    except ValueError as error:
        if known:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{name}, line {line}: the text is not valid {known}. "
                "Save the file as UTF-8, or give the right --encoding."
            ) from None
    # UTF-8 into which a few letters of a code page were pasted.
    mixed = data.decode(errors="surrogateescape")
    foreign = re.findall(r"[^\0-\x7f]", mixed[: 4 * MEGABYTE])
    is_mostly_utf8 = 2 * sum(ord(letter) in _STRAY for letter in foreign) < len(foreign)
    if is_mostly_utf8 and not re.search("[\udc80-\udcff]{2}", mixed):
        return mixed.translate(_STRAY), "utf-8 mixed with cp1252", True
    guess = _code_page(data)
    return data.decode(guess, errors="replace"), guess, True


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, Latin letters have a zero as every second byte."""
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) <= len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes) -> str:
    # Tables have too few words for statistics to beat the commonest code page, where that fits.
    lines = [line for line in data[: 4 * MEGABYTE].splitlines() if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:500])
    western = sample.decode("cp1252", errors="replace")
    in_words = re.findall(r"(?<=[A-Za-z])[^\0-\x7f]|[^\0-\x7f](?=[A-Za-z])", western)
    if _WESTERN.issuperset(in_words) and not re.search(r"[^\0-\x7f]{3}|\ufffd", western):
        return "cp1252"
    # Whole words of high bytes, capitalised as words are, come from an alphabet that is not Latin.
    words = re.findall(r"[^\0-\x7f]+", sample.decode("cp1251", errors="replace"))
    if not in_words and all(
        re.fullmatch("[\u0410-\u042f]?[\u0430-\u0451]*", word) for word in words
    ):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _nearby(file: Path) -> str:
    try:
        hint = suggestion(file.name, os.listdir(file.parent))  # noqa: PTH208
    except OSError:
        hint = ""
    return hint if hint.startswith("Did") else "Check the path."
