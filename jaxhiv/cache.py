"""A private folder of compiled code, in which a damaged entry counts as a missing one."""

import contextlib
import hashlib
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

CACHE_BYTES = 512 * 2**20
_CHECKSUM_BYTES = 32


class Cache:
    """Bytes by key, within a total size. Any number of processes may use it, without locks."""

    def __init__(self, folder: Path, most_bytes: int = CACHE_BYTES) -> None:
        self._path, self._most_bytes = folder, most_bytes  # JAX reads `_path`
        self._thread = threading.local()

    @contextlib.contextmanager
    def bypassed(self) -> Iterator[None]:
        """On this thread, hold nothing and keep nothing."""
        self._thread.is_bypassed = True
        try:
            yield
        finally:
            self._thread.is_bypassed = False

    def get(self, key: str) -> bytes | None:
        """The entry, if it is there and whole."""
        if getattr(self._thread, "is_bypassed", False):
            return None
        try:
            stored = (self._path / key).read_bytes()
            os.utime(self._path / key)
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return content if checksum == _checksum(key, content) else None

    def put(self, key: str, content: bytes) -> None:
        """Add or replace an entry. A full disk only means that it is compiled again next time."""
        if getattr(self._thread, "is_bypassed", False):
            return
        with contextlib.suppress(OSError):
            descriptor, name = tempfile.mkstemp(dir=self._path)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_checksum(key, content) + content)
                Path(name).replace(self._path / key)
            finally:
                Path(name).unlink(missing_ok=True)
            self._evict_least_recent()

    def _evict_least_recent(self) -> None:
        with os.scandir(self._path) as entries:
            files = [(entry.stat(), entry.path) for entry in entries if entry.is_file()]
        total = 0
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
            total += status.st_size
            if total > self._most_bytes:
                Path(path).unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def private_folder() -> Path | None:
    """The folder of the cache, or None with a warning if it cannot be used safely."""
    from platformdirs import user_cache_path

    folder = Path(os.environ.get("JAXHIV_CACHE_DIR") or user_cache_path("jaxhiv")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        problem = error.strerror or "cannot be created"
    else:
        # The cache holds machine code, so nobody else may be able to write to it.
        shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
        if not shared and os.access(folder, os.W_OK):
            return folder
        problem = "other users can write to it" if shared else "it is not writable"
    warnings.warn(
        f"Not caching compiled code in {folder} ({problem}). Set JAXHIV_CACHE_DIR to a private "
        "folder to make repeated runs start faster.",
        stacklevel=3,
    )
    return None
