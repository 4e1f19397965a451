"""Writes and reads trees of arrays and JSON values as netCDF-4 files.

The tree is kept as JSON, in a variable called the manifest. Each array is a variable of its own,
which the manifest names. docs/files.md describes the format.
"""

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
# In the manifest, {"$array": name} stands for the variable of that name.
_ARRAY_KEY = "$array"
# Every HDF5 file starts with these bytes.
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(path: PathLike, kind: str, tree: Tree) -> None:
    """Writes the tree as a file of this kind: "fit", "design" or "checkpoint"."""
    import h5netcdf

    manifest, arrays = _flatten(tree)
    variables = arrays | {"manifest": np.frombuffer(manifest, np.uint8)}
    sizes = {size for values in variables.values() for size in values.shape}
    # Build the file in memory: HDF5 does not recover from a failed write, and may crash the process.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs["seqpost_kind"] = kind
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["seqpost_version"] = __version__
        file.attrs["sha256"] = _digest(manifest, arrays)
        file.dimensions = {f"n{size}": size for size in sorted(sizes)}
        for name, values in variables.items():
            dimensions = [f"n{size}" for size in values.shape]
            variable = file.create_variable(name, dimensions, values.dtype)
            if values.size:
                variable[...] = values
    with replacing(path) as target:
        target.write(image.getbuffer())
        target.write(seal(image.getbuffer()))


def read(path: PathLike, kinds: tuple[str, ...]) -> tuple[str, int, Tree]:
    """Returns the file's kind, its format version and its tree. Nothing in the file is ever run."""
    # Given a path, HDF5 would refuse a file that xarray or h5py has open with other options.
    try:
        stream = open(checked_path(path), "rb", buffering=0)  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with stream, parsing(path), _open_hdf5(stream, path) as file:
        kind, version = _read_header(path, file.attrs, kinds)
        return kind, version, _read_tree(file)


def checksum(tree: Tree) -> str:
    """Returns the SHA-256 that a file of this tree would hold."""
    return _digest(*_flatten(tree))


@contextmanager
def parsing(path: PathLike) -> Iterator[None]:
    """Reports whatever goes wrong in making sense of a file as damage to that file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged: {error}") from error


def _flatten(tree: Tree) -> tuple[bytes, dict[str, np.ndarray]]:
    """Returns the manifest, and the arrays by their paths in the tree, such as "results.cloud"."""
    arrays: dict[str, np.ndarray] = {}

    def without_arrays(node: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(node, dict):
            return {key: without_arrays(value, (*keys, str(key))) for key, value in node.items()}
        if not isinstance(node, np.ndarray):
            return node
        name = ".".join(keys)
        dtype = "<f8" if node.dtype.kind == "f" else "<i8"
        arrays[name] = np.asarray(node, dtype, order="C")
        return {_ARRAY_KEY: name}

    return json.dumps(without_arrays(tree, ())).encode(), arrays


def _digest(manifest: bytes, arrays: dict[str, np.ndarray]) -> str:
    """Returns the SHA-256 of the manifest, and then of each array in order of name."""
    sha256 = hashlib.sha256(manifest)
    for name in sorted(arrays):
        sha256.update(f"{name}{arrays[name].shape}{arrays[name].dtype.str}".encode())
        sha256.update(arrays[name].ravel().data)
    return sha256.hexdigest()


def _open_hdf5(stream: io.FileIO, path: PathLike) -> Any:
    """Returns the stream as an `h5py.File`, once it is known that HDF5 can safely read it."""
    import h5py

    if stream.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
        raise InputError(f"{path} is not a seqpost file, or is damaged at its start")
    require_readable(stream)
    return h5py.File(stream, "r")


def _read_header(path: PathLike, attributes: Any, kinds: tuple[str, ...]) -> tuple[str, int]:
    """Returns the file's kind and format version, and refuses a file that cannot be used."""
    if "seqpost_kind" not in attributes:
        raise InputError(f"{path} is not a seqpost file")
    version = int(np.ravel(attributes["format_version"])[0])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in a newer format (version {version}, from seqpost "
            f"{_as_text(attributes.get('seqpost_version'))}); upgrade seqpost to open it"
        )
    kind = _as_text(attributes["seqpost_kind"])
    if kind not in kinds:
        raise InputError(f"{path} holds a {kind}, not a {' or '.join(kinds)}")
    return kind, version


def _read_tree(file: Any) -> Tree:
    """Returns the manifest's tree with its arrays put back, and verifies the checksum."""
    arrays: dict[str, np.ndarray] = {}

    def with_array(node: Tree) -> Any:
        if node.keys() != {_ARRAY_KEY}:
            return node
        name = node[_ARRAY_KEY]
        return arrays.setdefault(name, _read_variable(file, name))

    manifest = _read_variable(file, "manifest").tobytes()
    tree: Tree = json.loads(manifest, object_hook=with_array)
    if _digest(manifest, arrays) != _as_text(file.attrs["sha256"]):
        raise ValueError("its checksum does not match")
    return tree


def _read_variable(file: Any, name: str) -> np.ndarray:
    """Returns one variable, which must lie wholly within the file."""
    import h5py

    # HDF5 can point into other files, which a seqpost file never does.
    is_link = "/" in name or not isinstance(file.get(name, getlink=True), h5py.HardLink)
    if is_link or file[name].external or file[name].is_virtual:
        raise ValueError(f"{name} is missing")
    if file[name].nbytes > file.id.get_filesize():
        raise ValueError(f"{name} is larger than the file")
    return np.asarray(file[name][...])


def _as_text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)
