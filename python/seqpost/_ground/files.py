"""Checks paths, and writes files so that no crash, full disk or rival process can spoil one."""

from __future__ import annotations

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

# A hidden file takes this much of its target's name, so that its own stays within the system's limit.
_NAME_CHARACTERS = 100


def checked_path(path: PathLike) -> Path:
    """Returns a user's path as a Path, with ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path must be a string or a Path, not {type(path).__name__}")
    return Path(path).expanduser()


def require_writable(path: PathLike) -> Path:
    """Returns the absolute path, if a file can be written there. Call it before any long work."""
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
    """Yields a hidden file to write, which takes the place of `path` only once it is whole."""
    target = require_writable(path)
    unique = f"{os.getpid()}-{secrets.token_hex(4)}"
    partial = target.with_name(f"{_hidden_prefix(target)}{unique}.partial")
    try:
        _remove_orphans(target)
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
    """Lets one process at a time read and rewrite `path`, while any others wait.

    The lock is an empty hidden file beside it, which stays there.
    """
    import filelock

    target = require_writable(path)
    # Whoever may write in the folder must be able to take the lock, whichever user made it.
    with filelock.FileLock(target.with_name(f"{_hidden_prefix(target)}lock"), mode=0o666):
        yield


def _hidden_prefix(target: Path) -> str:
    """Returns how the names of the hidden files beside this one begin."""
    return f".{target.name[:_NAME_CHARACTERS]}."


def _remove_orphans(target: Path) -> None:
    """Removes the partial copies of this file that killed processes have left behind."""
    import psutil

    pattern = re.escape(_hidden_prefix(target)) + r"(?P<pid>\d+)-[0-9a-f]{8}\.partial"
    for name in os.listdir(target.parent):
        match = re.fullmatch(pattern, name)
        if match and not psutil.pid_exists(int(match["pid"])):
            with suppress(OSError):
                target.with_name(name).unlink()
