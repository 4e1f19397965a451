"""Trees of arrays and JSON values in netCDF-4 files. docs/files.md describes the format."""

import hashlib
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.files import checked_path, replacing
from seqpost._ground.types import PathLike, Tree
from seqpost._version import __version__

from .damage import require_readable, seal

FORMAT_VERSION = 4
_ARRAY = "$array"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _flatten(tree: Tree) -> tuple[bytes, dict[str, np.ndarray]]:
    """The tree as JSON, with each array replaced by the name of a variable."""
    arrays: dict[str, np.ndarray] = {}

    def visit(node: Any, path: str) -> Any:
        if isinstance(node, dict):
            return {key: visit(value, f"{path}.{key}") for key, value in node.items()}
        if not isinstance(node, np.ndarray):
            return node
        arrays[path[1:]] = np.asarray(node, "<f8" if node.dtype.kind == "f" else "<i8", order="C")
        return {_ARRAY: path[1:]}

    return json.dumps(visit(tree, "")).encode(), arrays


def _digest(manifest: bytes, arrays: dict[str, np.ndarray]) -> str:
    summary = hashlib.sha256(manifest)
    for name in sorted(arrays):
        summary.update(f"{name}{arrays[name].shape}{arrays[name].dtype.str}".encode())
        summary.update(arrays[name].ravel().data)
    return summary.hexdigest()


def checksum(tree: Tree) -> str:
    return _digest(*_flatten(tree))


def write(path: PathLike, kind: str, tree: Tree) -> None:
    import h5netcdf

    manifest, arrays = _flatten(tree)
    # Built in memory: HDF5 does not recover from a failed write, and may crash the process.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs["seqpost_kind"] = kind
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["seqpost_version"] = __version__
        file.attrs["sha256"] = _digest(manifest, arrays)
        variables = arrays | {"manifest": np.frombuffer(manifest, np.uint8)}
        sizes = {size for values in variables.values() for size in values.shape}
        file.dimensions = {f"n{size}": size for size in sorted(sizes)}
        for name, values in variables.items():
            variable = file.create_variable(
                name, [f"n{size}" for size in values.shape], values.dtype
            )
            if values.size:
                variable[...] = values
    with replacing(path) as target:
        target.write(image.getbuffer())
        target.write(seal(image.getbuffer()))


def read(path: PathLike, kinds: tuple[str, ...]) -> tuple[str, int, Tree]:
    """The file's kind, format version and contents. Nothing in it is ever run."""
    import h5py

    try:
        raw = open(checked_path(path), "rb", buffering=0)  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    # Given a path, HDF5 would refuse a file that xarray or h5py has open with other options.
    with raw, parsing(path), _opened(h5py, raw, path) as file:
        kind, version = _check_header(path, file.attrs, kinds)
        arrays: dict[str, np.ndarray] = {}

        def variable(name: str) -> np.ndarray:
            # HDF5 can point into other files, which a seqpost file never does.
            linked = "/" in name or not isinstance(file.get(name, getlink=True), h5py.HardLink)
            if linked or file[name].external or file[name].is_virtual:
                raise ValueError(f"{name} is missing")
            if file[name].nbytes > file.id.get_filesize():
                raise ValueError(f"{name} is larger than the file")
            return np.asarray(file[name][...])

        def expand(node: Tree) -> Any:
            if node.keys() != {_ARRAY}:
                return node
            return arrays.setdefault(node[_ARRAY], variable(node[_ARRAY]))

        manifest = variable("manifest").tobytes()
        tree = json.loads(manifest, object_hook=expand)
        if _digest(manifest, arrays) != _text(file.attrs["sha256"]):
            raise ValueError("its checksum does not match")
    return kind, version, tree


def _opened(h5py: Any, raw: io.FileIO, path: PathLike) -> Any:
    if raw.read(len(_SIGNATURE)) != _SIGNATURE:
        raise InputError(f"{path} is not a seqpost file, or is damaged at its start")
    require_readable(raw)
    return h5py.File(raw, "r")


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _check_header(path: PathLike, attributes: Any, kinds: tuple[str, ...]) -> tuple[str, int]:
    if "seqpost_kind" not in attributes:
        raise InputError(f"{path} is not a seqpost file")
    version = int(np.ravel(attributes["format_version"])[0])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in a newer format (version {version}, from seqpost "
            f"{_text(attributes.get('seqpost_version'))}); upgrade seqpost to open it"
        )
    kind = _text(attributes["seqpost_kind"])
    if kind not in kinds:
        raise InputError(f"{path} holds a {kind}, not a {' or '.join(kinds)}")
    return kind, version


@contextmanager
def parsing(path: PathLike) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file, the cause is the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged: {error}") from error
