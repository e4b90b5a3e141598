"""A private folder of compiled code, in which a damaged entry counts as a missing one."""

import contextlib
import hashlib
import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

CACHE_BYTES = 512 * 2**20
_CHECKSUM_BYTES = 32
# JAX's keys and those of `programs` are a name and a SHA-256 hash.
_KEY = re.compile(r".+-[0-9a-f]{64}")
_UNFINISHED = ".jaxhiv-unfinished-"


class Cache:
    """Bytes by key, within a total size. Any number of processes may use it, without locks."""

    def __init__(self, folder: Path, most_bytes: int = CACHE_BYTES) -> None:
        self._path, self._most_bytes = folder, most_bytes  # JAX reads `_path`
        self._thread = threading.local()
        self._has_warned = False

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
        """Add or replace an entry. If that fails, as on a full disk, warn once and go on."""
        if getattr(self._thread, "is_bypassed", False):
            return
        try:
            self._write(key, _checksum(key, content) + content)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"Could not keep compiled code in {self._path} ({error.strerror or error}), so "
                    "the next run will compile again. Make room there, or set JAXHIV_CACHE_DIR.",
                    stacklevel=2,
                )
        # Another process may be evicting the same entries.
        with contextlib.suppress(OSError):
            self._evict_least_recent()

    def _write(self, key: str, content: bytes) -> None:
        descriptor, name = tempfile.mkstemp(prefix=_UNFINISHED, dir=self._path)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
            Path(name).replace(self._path / key)
        finally:
            Path(name).unlink(missing_ok=True)

    def _evict_least_recent(self) -> None:
        """Any other files in the folder are the user's, and neither count nor go."""
        with os.scandir(self._path) as files:
            entries = [(file.stat(), file.path) for file in files if _is_entry(file)]
        total_bytes = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            total_bytes += status.st_size
            if total_bytes > self._most_bytes:
                Path(path).unlink(missing_ok=True)


def _is_entry(file: os.DirEntry[str]) -> bool:
    is_ours = file.name.startswith(_UNFINISHED) or _KEY.fullmatch(file.name) is not None
    return is_ours and file.is_file(follow_symlinks=False)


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
