"""Compiled kernels on disk. Whatever happens to these files costs a recompile and nothing else.

A kernel has a file for each kind of arguments and of processor, which is valid or ignored. It holds three SHA-256
digests, and then the code:

    of the kernel's own file and the compiler | of all that is compiled into it | of the code

A kernel holds the code of its helpers and the values of its constants, from any file, and an upgrade by pip leaves the
cache in place. So the second digest follows every name that the kernel uses.
"""

import functools
import hashlib
import importlib.util
import inspect
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite
import numpy as np

from polyads_cli.errors import PolyadsError
from polyads_cli.runtime.files import replacing
from polyads_cli.runtime.machine_code import processor

SUFFIX = ".kernel"
PACKAGE = Path(__file__).parent.parent
_COMPILER_FILES = ("kernels.py", "compiler.py", "entry_point.py", "machine_code.py")
_DIGEST_BYTES = 32


@dataclass(frozen=True)
class Intrinsic:
    """Stands for an extension of numba, whose module is imported only when a kernel that names it is compiled."""

    module: str
    name: str
    constants: tuple[Any, ...] = ()
    """Those that the module takes from other files."""


def note_source(function: Callable[..., Any]) -> None:
    """Read its file as it is imported. After an upgrade in mid-run, the file would no longer be what is compiled."""
    _with_compiler(Path(inspect.getfile(function)))


def name_of(function: Callable[..., Any], variant: str) -> str:
    """A name that changes with all that a kernel's machine code depends on."""
    return f"{_path(function, variant).stem}_{_digest(_stamp(function)).hex()[:16]}"


def load(function: Callable[..., Any], variant: str) -> bytes | None:
    with suppress(OSError):
        content = (_folder() / _path(function, variant)).read_bytes()
        code = content[3 * _DIGEST_BYTES :]
        if content[: 3 * _DIGEST_BYTES] == _stamp(function) + _digest(code):
            return code
    return None


def save(function: Callable[..., Any], variant: str, code: bytes) -> None:
    with suppress(OSError, PolyadsError):
        _remove_stale(_folder())
        with replacing(_folder() / _path(function, variant)) as temporary:
            temporary.write_bytes(_stamp(function) + _digest(code) + code)


def _path(function: Callable[..., Any], variant: str) -> Path:
    described = repr((function.__module__, variant, _platform()))
    return Path(f"{function.__name__}_{_digest(described.encode()).hex()[:16]}{SUFFIX}")


@functools.cache
def _platform() -> str:
    """Numba's release is told by a file of it, since importing it is what the cache is to spare."""
    releases = [_file_digest(path).hex() for path in _file_of_module("numba").parent.glob("_version.py")]
    return repr(
        (releases, llvmlite.__version__, sys.implementation.cache_tag, sys.platform, object.__basicsize__, processor())
    )


@functools.cache
def _stamp(function: Callable[..., Any]) -> bytes:
    """Taken at the first call, when the names that the kernel uses are all defined."""
    ingredients = set(_ingredients(function, set()))
    return _with_compiler(Path(inspect.getfile(function))) + _digest(b"\0".join(sorted(ingredients)))


@functools.cache
def _with_compiler(path: Path) -> bytes:
    files = [path, *(Path(__file__).with_name(name) for name in _COMPILER_FILES)]
    return _digest(b"".join(map(_file_digest, files)))


def _ingredients(function: Any, seen: set[int]) -> Iterator[bytes]:
    """The digests of the package's files, and the constants, that are compiled into a function."""
    yield _file_digest(Path(inspect.getfile(function)))
    names = names_in(function.__code__)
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
        elif isinstance(value, Intrinsic):
            yield repr(value).encode() + _module_digest(value.module)
        elif id(value) not in seen and (path := _file_in_package(value)):
            seen.add(id(value))
            yield _file_digest(path)
            if inspect.isfunction(inner := _unwrapped(value)):
                yield from _ingredients(inner, seen)


def names_in(code: CodeType) -> set[str]:
    nested = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*nested)


def _unwrapped(value: Any) -> Any:
    """The Python function behind a kernel."""
    return value if inspect.ismodule(value) else getattr(value, "__wrapped__", value)


def _file_in_package(value: Any) -> Path | None:
    try:
        path = Path(inspect.getfile(_unwrapped(value)))
    except TypeError:
        return None
    return path if path.is_relative_to(PACKAGE) else None


@functools.cache
def _module_digest(name: str) -> bytes:
    return _file_digest(_file_of_module(name))


def _file_of_module(name: str) -> Path:
    """Without importing it."""
    module = importlib.util.find_spec(name)
    assert module and module.origin
    return Path(module.origin)


@functools.cache
def _file_digest(path: Path) -> bytes:
    """By content, since an install may give every file one fixed date."""
    return _digest(path.read_bytes())


@functools.cache
def _remove_stale(folder: Path) -> None:
    """Clear out the kernels of files that have changed, and those that earlier releases left in numba's format."""
    current = {_with_compiler(path) for path in PACKAGE.rglob("[!.]*.py")}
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


@functools.cache
def _folder() -> Path:
    """The first that can be written."""
    for folder in _possible_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    raise OSError("No folder can hold the kernels.")


def _possible_folders() -> Iterator[Path]:
    of_install = f"polyads_{_digest(os.fsencode(PACKAGE)).hex()[:16]}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, of_install)
    yield PACKAGE / "__pycache__"
    of_user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if of_user.is_absolute():
        yield of_user / "numba" / of_install
    user = os.getuid() if hasattr(os, "getuid") else None
    spare = Path(tempfile.gettempdir()) / f"polyads_kernels_{'' if user is None else user}"
    spare.mkdir(mode=0o700, exist_ok=True)
    status = spare.lstat()
    if user is None or (status.st_uid == user and not status.st_mode & 0o077):  # It holds code, so it must be private.
        yield spare / of_install
