"""Brings a file in an earlier format up to the present one, as it is read.

Each `version_` module takes a tree from that version to the next, in place. A step may express an
old meaning as ordinary data of the present format, but it may not import a family of models. The
longer steps, for the sampler or for one family, have a module of their own.

To change the format, raise `netcdf.FORMAT_VERSION`, add a module for the version that was left
behind, and keep some files of that version in tests/promises.
"""

from seqpost._ground.types import PathLike, Tree

from .. import netcdf
from . import version_1, version_2, version_3

_UPGRADES = {1: version_1.upgrade, 2: version_2.upgrade, 3: version_3.upgrade}


def read(path: PathLike, kinds: tuple[str, ...]) -> tuple[str, Tree]:
    """Returns the file's kind, which must be one of `kinds`, and its tree in the present format."""
    kind, file_version, tree = netcdf.read(path, kinds)
    with netcdf.parsing(path):
        for version in range(file_version, netcdf.FORMAT_VERSION):
            _UPGRADES[version](tree)
    return kind, tree
