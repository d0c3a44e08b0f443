"""Compiled kernels on disk. Whatever happens to these files costs a recompile and nothing else.

Numba chooses the folder and serialises the code. Its own files have no checksum, and its index can point to the code
of an older source after a failed write. So here each signature has one file, which is valid or ignored. It holds three
SHA-256 digests, and then the pickle of numba's key and code:

    of the kernel's own file | of all that is compiled into it | of the pickle

A kernel holds the code of its helpers and the values of its constants, from any file, and an upgrade by pip leaves the
cache in place. So the second digest follows every name that the kernel uses.
"""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize

from polyads_cli.runtime.files import replacing

SUFFIX = ".kernel"
PACKAGE = Path(__file__).parent.parent
_COMPILER_OPTIONS = Path(__file__).with_name("kernels.py")
_DIGEST_BYTES = 32
# Older releases may need their imports to load a kernel, as does any kernel that counts references.
_LOADS_ALONE = numba.version_info.short >= (0, 68) and hasattr(numba.core.cpu.CPUTargetOptions, "_nrt")
_config: Any = numba.config


def enable_cache(dispatcher: Any) -> None:
    """Cache in the first of numba's folders that can be written, else among the temporary files, else nowhere."""
    if not _file_in_package(dispatcher):
        return  # No stamp covers its source.
    if not hasattr(dispatcher, "_cache"):
        raise AttributeError("This numba keeps a dispatcher's cache under another name.")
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
        if not hasattr(self, "_cache_file") or not hasattr(self, "_load_overload"):
            raise AttributeError("This numba keeps a cache's files under another name.")
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base, function)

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

    def __init__(self, folder: Path, name: str, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._name = name
        self._function = function

    @functools.cached_property
    def _stamp(self) -> bytes:
        """Taken at the first call, when the names that the kernel uses are all defined."""
        own_file = _file_digest(Path(inspect.getfile(self._function)))
        ingredients = {_file_digest(_COMPILER_OPTIONS), *_ingredients(self._function, set())}
        return own_file + _digest(b"\0".join(sorted(ingredients)))

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        header = content[: 3 * _DIGEST_BYTES]
        body = content[3 * _DIGEST_BYTES :]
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


def _ingredients(function: Any, seen: set[int]) -> Iterator[bytes]:
    """The digests of the package's files, and the constants, that are compiled into a function."""
    yield _file_digest(Path(inspect.getfile(function)))
    names = _names_in(function.__code__)
    used = [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    used += zip(function.__code__.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()), strict=True)
    used += [("default", value) for value in function.__defaults__ or ()]
    for _, module in list(used):
        if inspect.ismodule(module) and _file_in_package(module):
            used += [(name, vars(module)[name]) for name in names if name in vars(module)]
    for name, value in used:
        if isinstance(value, np.ndarray):
            yield name.encode() + value.tobytes()
        elif isinstance(value, int | float | str | tuple | np.generic | np.dtype):
            yield f"{name}={value!r}".encode()
        elif id(value) not in seen and (path := _file_in_package(value)):
            seen.add(id(value))
            yield _file_digest(path)
            if inspect.isfunction(inner := _unwrapped(value)):
                yield from _ingredients(inner, seen)


def _names_in(code: CodeType) -> set[str]:
    nested = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*nested)


def _unwrapped(value: Any) -> Any:
    """The Python function behind a kernel or an intrinsic."""
    return value if inspect.ismodule(value) else getattr(value, "__wrapped__", value)


def _file_in_package(value: Any) -> Path | None:
    try:
        path = Path(inspect.getfile(_unwrapped(value)))
    except TypeError:
        return None
    return path if path.is_relative_to(PACKAGE) else None


@functools.cache
def _file_digest(path: Path) -> bytes:
    """By content, since an install may give every file one fixed date."""
    return _digest(path.read_bytes())


@functools.cache
def _remove_stale(folder: Path) -> None:
    """Clear out the kernels of files that have changed, and those that the first release left in numba's format."""
    current = {_file_digest(path) for path in PACKAGE.rglob("[!.]*.py")}
    for place in {folder, *PACKAGE.rglob("__pycache__")}:
        for path in place.glob("*"):
            with suppress(OSError):
                if path.suffix in (".nbi", ".nbc") or (path.suffix == SUFFIX and _own_file(path) not in current):
                    path.unlink()


def _own_file(path: Path) -> bytes:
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
