"""Compiled code on disk, in a folder that only this user can write to.

An entry is written aside and renamed into place, and begins with a checksum. One that fails it is made again.
"""

import hashlib
import os
import platform
import tempfile
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import platformdirs

_MOST_BYTES = 2**30
_SUM_BYTES = 32


class Memo(dict[Any, Any]):
    """In memory. Threads that want the same missing entry wait for the first of them to make it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def fetch(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self:
            with self._lock:
                if key not in self:
                    self[key] = make()
        return self[key]


class Cache:
    def __init__(self, folder: Path | None = None) -> None:
        """Without a folder it keeps nothing."""
        self._folder, self.is_on = folder, folder is not None

    @classmethod
    def of_user(cls) -> "Cache":
        name = os.environ.get("JAXEPI_CACHE_DIR", platformdirs.user_cache_dir("jaxepi", appauthor=False))
        if not name:
            return cls()
        folder = Path(name).expanduser().absolute()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            # A cache entry is machine code: whoever can write one can run it as this user.
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                warnings.warn(
                    f"{folder} is not used as a cache, because others can write to it", stacklevel=1
                )
                return cls()
        except OSError:
            return cls()  # a read-only home only costs the time to compile
        with suppress(OSError):  # another run may be pruning too
            _prune(folder)
        return cls(folder)

    def fetch(self, key: str, make: Callable[[], bytes]) -> bytes:
        """The entry for `key`, which names the program and what it is compiled for."""
        if self._folder is None:
            return make()
        name = hashlib.sha256((_compilers() + key).encode()).hexdigest()
        path = self._folder / f"kernel-{name}"
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:_SUM_BYTES] == _checksum(name, stored[_SUM_BYTES:]):
                return stored[_SUM_BYTES:]
        content = make()
        with suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=self._folder, prefix="kernel-", delete=False) as file:
                file.write(_checksum(name, content) + content)
            os.replace(file.name, path)
        return content


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@cache
def _compilers() -> str:
    """All that could make other code of the same program: the system, the libraries, and the engine itself."""
    own = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))
    versions = [version(library) for library in ("jax", "jaxlib", "llvmlite")]
    return f"{platform.system()} {platform.machine()} {versions} {own.hexdigest()}"


def _prune(folder: Path) -> None:
    """Drop the oldest entries past the size limit, those that earlier releases wrote included."""
    entries = [
        (path.stat(), path) for pattern in ("kernel-*", "jit_*-cache") for path in folder.glob(pattern)
    ]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
