"""Writes a file aside and renames it, so that a crash or a full disk leaves the old one whole."""

from __future__ import annotations

import fcntl
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from .errors import InputError

if TYPE_CHECKING:  # That module imports NumPy, for which --help should not wait.
    from .types import PathLike


def checked_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path must be a string or a Path, not {type(path).__name__}")
    return Path(path).expanduser()


def require_writable(path: PathLike) -> Path:
    """Fails before the work, and not after it."""
    target = checked_path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {target.parent} is read-only")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    target = require_writable(path)
    stem = f".{target.name[:100]}."
    partial = target.with_name(f"{stem}{os.getpid()}-{secrets.token_hex(4)}.partial")
    try:
        _remove_orphans(target.parent, stem)
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot write {path}: {reason}. Any older file is unchanged") from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """One process at a time reads and rewrites `path`; the others wait. It leaves no file behind."""
    target = require_writable(path)
    lock = target.with_name(f".{target.name[:100]}.lock")
    while True:
        with open(lock, "ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                is_current = os.path.samestat(os.fstat(file.fileno()), lock.stat())
            except FileNotFoundError:  # The last holder removed it while this one waited.
                is_current = False
            if is_current:
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return


def _remove_orphans(folder: Path, stem: str) -> None:
    """Clears what a killed process left half written."""
    import psutil

    for name in os.listdir(folder):
        match = re.fullmatch(re.escape(stem) + r"(\d+)-[0-9a-f]{8}\.partial", name)
        if match and not psutil.pid_exists(int(match[1])):
            with suppress(OSError):
                (folder / name).unlink()
