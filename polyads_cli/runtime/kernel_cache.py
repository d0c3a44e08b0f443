"""Compiled kernels on disk. Whatever happens to these files costs a recompile and nothing else.

Numba chooses the folder and serialises the code. Its own files have no checksum, and its index can point to the code
of an older source after a failed write. So here each signature has one file, which is valid or ignored:

    SHA-256 of the package's source | SHA-256 of what follows | pickle of numba's key and code

A kernel holds the code of its helpers and the values of its constants, from any file, and an upgrade by pip leaves the
cache in place. That is why any change to the package makes every file stale.
"""

import functools
import hashlib
import inspect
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
PACKAGE = Path(__file__).parent.parent
_DIGEST_BYTES = 32
# Older releases may need their imports to load a kernel, as does any kernel that counts references.
_LOADS_ALONE = numba.version_info.short >= (0, 68) and hasattr(numba.core.cpu.CPUTargetOptions, "_nrt")
_config: Any = numba.config


def enable_cache(dispatcher: Any) -> None:
    """Cache in the first of numba's folders that can be written, else among the temporary files, else nowhere."""
    if not Path(inspect.getfile(dispatcher.py_func)).is_relative_to(PACKAGE):
        return  # No stamp covers its source.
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
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base, _package_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            # Numba first imports everything that it can compile, which a kernel that allocates nothing does not need.
            return (self._load_overload if _LOADS_ALONE else super().load_overload)(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            _remove_stale(Path(self.cache_path))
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


@functools.cache
def _package_digest() -> bytes:
    """By content, since an install may give every file one fixed date."""
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(PACKAGE):
        subfolders[:] = sorted(name for name in subfolders if name != "__pycache__")
        for name in sorted(name for name in names if name.endswith(".py") and not name.startswith(".")):
            with open(os.path.join(folder, name), "rb") as file:
                digest.update(os.fsencode(name) + b"\0" + file.read() + b"\0")
    return digest.digest()


@functools.cache
def _remove_stale(folder: Path) -> None:
    """Clear out the kernels of other sources, and the files in numba's own format that the first release left."""
    for path in (path for place in {folder, *PACKAGE.rglob("__pycache__")} for path in place.glob("*")):
        with suppress(OSError):
            if path.suffix in (".nbi", ".nbc") or (path.suffix == SUFFIX and _stamp_of(path) != _package_digest()):
                path.unlink()


def _stamp_of(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(_DIGEST_BYTES)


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
