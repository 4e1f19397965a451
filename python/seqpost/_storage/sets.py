"""Keeps a set of fits in a folder: a file for each fit, and an index that says which belong to it.

A save writes its files in a hidden folder, replaces the index, and only then moves them into place.
The index names that hidden folder, and a reader looks there first. So wherever a save stops, the
folder holds either the whole old set or the whole new one.
"""

import collections
import contextlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

from seqpost._ground.errors import InputError
from seqpost._ground.files import checked_path, locked, replacing
from seqpost._ground.seeds import digest
from seqpost._ground.types import PathLike

from .netcdf import parsing

Name = str | int
# By name, each fit's file, or the reason why there is no fit.
Index = dict[Name, Path | str]

INDEX = "index.json"
_FORMAT_VERSION = 1
_STAGING = re.compile(r"\.saving-[0-9a-f]{16}")
_FILE_NAME = re.compile(r"\w[\w.~-]*\.nc", re.ASCII)
_LONGEST_STEM = 40
# A name of this form can be a file's name as it is, unless Windows keeps it for a device.
_PLAIN_NAME = re.compile(rf"\w[\w.-]{{0,{_LONGEST_STEM - 1}}}", re.ASCII)
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def is_folder(path: PathLike) -> bool:
    """Returns whether the path is a folder, and so can only be a set and not one fit."""
    return checked_path(path).is_dir()


def require_place_for_set(path: PathLike) -> Path:
    """Returns the absolute path, if a set can be saved there. Call it before any long work."""
    folder = checked_path(path).resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"cannot save a set to {path}: it is a file, and a set is a folder")
    if not folder.parent.is_dir():
        raise InputError(f"cannot save a set to {path}: the folder {folder.parent} does not exist")
    if not os.access(folder if folder.exists() else folder.parent, os.W_OK):
        raise InputError(f"cannot save a set to {path}: the folder is read-only")
    if (folder / INDEX).exists():
        read_index(path)
    elif any(folder.glob("*.[nN][cC]")):
        raise InputError(
            f"cannot save a set to {path}: it holds .nc files that belong to no set, and might be "
            "overwritten; choose another folder"
        )
    return folder


@contextlib.contextmanager
def holding(source: PathLike | None = None, target: PathLike | None = None) -> Iterator[None]:
    """Keeps other processes from the set that is read and the one that is written, until the end."""
    folders = set()
    if source is not None:
        read_index(source)  # A folder that holds no set must not be given a lock file.
        folders.add(checked_path(source).resolve())
    if target is not None:
        folder = require_place_for_set(target)
        folder.mkdir(exist_ok=True)
        folders.add(folder)
    with contextlib.ExitStack() as locks:
        # Every process takes the locks in the same order, so that no two wait for each other.
        for folder in sorted(folders):
            if os.access(folder, os.W_OK):
                locks.enter_context(locked(folder / INDEX))
        yield


def read_index(path: PathLike) -> Index:
    """Returns what a set holds, in its order. A file that the index does not list is no part of it."""
    folder = checked_path(path)
    if not (folder / INDEX).is_file():
        raise InputError(f"{path} is a folder, but holds no saved set of fits: it has no {INDEX}")
    with parsing(folder / INDEX):
        tree = json.loads((folder / INDEX).read_bytes())
        if "seqpost_set" not in tree:
            raise InputError(f"{folder / INDEX} is not the index of a set of fits")
        if tree["seqpost_set"] > _FORMAT_VERSION:
            raise InputError(f"{path} is in a newer format; upgrade seqpost to open it")
        staging = folder / _matching(_STAGING, tree["staging"])
        index: Index = {}
        for entry in tree["entries"]:
            if "file" in entry:
                file = _matching(_FILE_NAME, entry["file"])
                index[entry["name"]] = (staging if (staging / file).exists() else folder) / file
            else:
                index[entry["name"]] = str(entry["failure"])
        return index


def names_in(path: PathLike) -> list[Name]:
    """Returns the names in the set that is saved here, or none if there is none."""
    return list(read_index(path)) if (checked_path(path) / INDEX).is_file() else []


def _matching(pattern: re.Pattern[str], name: str) -> str:
    """Returns a name from an index, which must not lead out of the set's folder."""
    if not pattern.fullmatch(name):
        raise ValueError(f"it lists {name!r}, which is not a name that a set uses")
    return name


def file_names(names: Collection[Name]) -> dict[Name, str]:
    """Returns a file's name for each, which any file system allows and tells from the others."""
    spellings = collections.Counter(str(name).casefold() for name in names)
    files = {}
    for name in names:
        stem = str(name)
        is_plain = _PLAIN_NAME.fullmatch(stem) and not _DEVICE_NAME.fullmatch(stem)
        if not is_plain or spellings[stem.casefold()] > 1:
            # No plain name has a tilde, so these cannot meet one.
            readable = re.sub(r"\W+", "_", stem, flags=re.ASCII)[:_LONGEST_STEM] or "_"
            stem = f"{readable}~{digest(name)[:16]}"
        files[name] = f"{stem}.nc"
    return files


class NewSet:
    """A set that is being saved. Each of its names is given a new file, an old one or a failure."""

    def __init__(self, folder: Path, names: Collection[Name]) -> None:
        self._folder = folder
        self._files = file_names(names)
        self._failures: dict[Name, str] = {}
        self.staging = folder / f".saving-{secrets.token_hex(8)}"

    def path_for(self, name: Name) -> Path:
        """Returns where this name's fit is to be written."""
        return self.staging / self._files[name]

    def keep(self, name: Name, old: Path | str) -> None:
        """Takes over an entry of an index as it is: a fit's file, or the reason why there is none."""
        if isinstance(old, str):
            self._failures[name] = old
        elif not old.exists():
            self._failures[name] = f"its file {old.name} was missing from the set"
        elif old.parent.resolve() / old.name != self._folder / self._files[name]:
            with replacing(self.path_for(name)) as copy, open(old, "rb") as original:
                shutil.copyfileobj(original, copy)

    def write_index(self) -> None:
        """Makes this the folder's set, in one step."""
        entries = [
            {"name": name, "failure": self._failures[name]}
            if name in self._failures
            else {"name": name, "file": file}
            for name, file in self._files.items()
        ]
        tree = {"seqpost_set": _FORMAT_VERSION, "staging": self.staging.name, "entries": entries}
        with replacing(self._folder / INDEX) as file:
            file.write(json.dumps(tree, indent=1).encode())


@contextlib.contextmanager
def replacing_set(path: PathLike, names: Collection[Name]) -> Iterator[NewSet]:
    """Yields a set to fill, which replaces the folder's once it is whole. Use it within `holding`."""
    folder = checked_path(path).resolve()
    old_files = _listed_files(folder)
    new = NewSet(folder, names)
    try:
        new.staging.mkdir()
        try:
            yield new
        except BaseException:
            shutil.rmtree(new.staging, ignore_errors=True)
            raise
        new.write_index()
        for file in old_files - _listed_files(folder):
            (folder / file).unlink(missing_ok=True)
        for staged in list(new.staging.iterdir()):
            os.replace(staged, folder / staged.name)
    except OSError as error:
        raise InputError(f"cannot save a set to {path}: {error.strerror or error}") from error
    # Besides this save's hidden folder, which is now empty, there may be those of killed saves.
    for leftover in list(folder.iterdir()):
        if _STAGING.fullmatch(leftover.name):
            shutil.rmtree(leftover, ignore_errors=True)


def _listed_files(folder: Path) -> set[str]:
    if not (folder / INDEX).exists():
        return set()
    return {entry.name for entry in read_index(folder).values() if isinstance(entry, Path)}
