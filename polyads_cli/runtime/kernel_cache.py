"""Compiled kernels on disk. Whatever happens to these files costs a recompile and nothing else.

Numba chooses the folder and serialises the code. Its own files have no checksum, and its index can point to the code
of an older source after a failed write. So here each signature has one file, which is valid or ignored:

    SHA-256 of the source's stamp | SHA-256 of what follows | pickle of numba's key and code
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from polyads_cli.runtime.files import replacing

SUFFIX = ".kernel"
_DIGEST_BYTES = 32
# Older releases may need their imports to load a kernel, as does any kernel that counts references.
_LOADS_ALONE = numba.version_info.short >= (0, 68) and hasattr(numba.core.cpu.CPUTargetOptions, "_nrt")
_config: Any = numba.config


def enable_cache(dispatcher: Any) -> None:
    """Cache in the first of numba's folders that can be written, else among the temporary files, else nowhere."""
    if not _attach(dispatcher) and (folder := _spare_folder()):
        _config.CACHE_DIR = folder
        _attach(dispatcher)


def _attach(dispatcher: Any) -> bool:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except (RuntimeError, OSError, ValueError):
        return False
    return True


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _digest(repr(self._impl.locator.get_source_stamp()).encode())
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            # Numba first imports everything that it can compile, which a kernel that allocates nothing does not need.
            return (self._load_overload if _LOADS_ALONE else super().load_overload)(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Files:
    """The files of one kernel, in place of numba's IndexDataCacheFile."""

    def __init__(self, folder: Path, name: str, stamp: bytes) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        header, body = content[: 2 * _DIGEST_BYTES], content[2 * _DIGEST_BYTES :]
        if header != self._stamp + _digest(body):
            return None
        saved_key, code = pickle.loads(body)
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        body = serialize.dumps((key, code))
        with replacing(self._path(key)) as temporary:
            temporary.write_bytes(self._stamp + _digest(body) + body)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*{SUFFIX}"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        variant = repr((key, numba.__version__, sys.platform, _config.BOUNDSCHECK))
        return self._folder / f"{self._name}.{_digest(variant.encode()).hex()[:16]}{SUFFIX}"


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _spare_folder() -> str | None:
    """A folder among the temporary files, if only this user can write to it: the cache holds code."""
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        folder = Path(tempfile.gettempdir()) / f"polyads_kernels_{'' if user is None else user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return str(folder) if user is None or (status.st_uid == user and not status.st_mode & 0o077) else None
