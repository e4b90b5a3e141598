"""Replacing some files of a folder as one step, whatever stops the writer.

The new files are written to `.jaxhiv-swap/new` and the old ones kept in `.jaxhiv-swap/old`. For a
moment each name in the folder is a link through `.jaxhiv-swap/current`, so that one rename changes
them all. `settle` then turns the links back into files, and does the same after a kill.

Where links cannot be made, as on Windows, the old files all move out before a new one moves in. A
kill then leaves a part of one run, never a mixture, until `settle` completes it.
"""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

_SWAP = ".jaxhiv-swap"


@contextlib.contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """Wait for other writers, and settle what a killed one left. A kill frees the lock."""
    with contextlib.ExitStack() as stack:
        if not _lock_directory(folder, stack):
            import filelock

            stack.enter_context(filelock.FileLock(folder / ".jaxhiv-lock"))
        settle(folder)
        yield


def recover(folder: Path) -> None:
    """Before reading a folder, settle an interrupted swap if there is one and we may."""
    with contextlib.suppress(OSError):
        if (folder / _SWAP).is_dir():
            with exclusively(folder):
                pass


def swap(folder: Path, files: Mapping[str, bytes], old_names: Iterable[str]) -> None:
    """Put `files` in the place of `old_names`. An `OSError` means that the old ones remain."""
    work = folder / _SWAP
    try:
        work.mkdir()
        can_link = _prepare(work)
        for name, content in files.items():
            write_durably(work / "new" / name, content)
        # In reverse, so that the file which arrives last is the first to go.
        for name in reversed(dict.fromkeys([*files, *old_names])):
            if (folder / name).exists():
                (os.link if can_link else os.replace)(folder / name, work / "old" / name)
            if can_link:
                (work / "link").symlink_to(Path(_SWAP, "current", name))
                (work / "link").replace(folder / name)
        (work / "pending").replace(work / "current")
    finally:
        # What cannot be settled now stays readable, and the next visitor settles it.
        with contextlib.suppress(OSError):
            settle(folder)


def settle(folder: Path) -> None:
    """Finish a swap that reached its last rename, and undo any other."""
    work = folder / _SWAP
    if not work.is_dir():
        return
    kept = work / ("old" if os.path.lexists(work / "pending") else "new")
    for source in sorted(kept.glob("*"), key=lambda path: path.name == "result.json"):
        target = folder / source.name
        if _is_swap_link(target) or not os.path.lexists(target):
            source.replace(target)
    for link in filter(_is_swap_link, list(folder.iterdir())):
        link.unlink()
    # While any of the new files are here, `pending` must be too.
    for part in (work / "new", work):
        if part.exists():
            shutil.rmtree(part)


def write_durably(path: Path, content: bytes) -> None:
    """Write a file that survives a power cut."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _prepare(work: Path) -> bool:
    """Lay out the working folder, and say whether this file system has both kinds of link."""
    try:
        (work / "probe").touch()
        os.link(work / "probe", work / "linked-probe")
        (work / "current").symlink_to("old")
        (work / "pending").symlink_to("new")
        can_link = sys.platform != "win32"
    except (OSError, NotImplementedError):
        can_link = False
    if not can_link:
        for name in ("current", "pending"):
            (work / name).unlink(missing_ok=True)
        (work / "pending").touch()
    (work / "old").mkdir()
    (work / "new").mkdir()
    return can_link


def _is_swap_link(path: Path) -> bool:
    return path.is_symlink() and path.readlink().parts[:1] == (_SWAP,)


def _lock_directory(folder: Path, stack: contextlib.ExitStack) -> bool:
    """A lock on the folder itself leaves no file behind, but Windows and NFS have none."""
    try:
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except (ImportError, OSError):
        return False
    return True
