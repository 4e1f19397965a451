"""Where a compiled model's kernels come from, and what its source says of itself."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple, Protocol

from seqpost import _core
from seqpost._ground.errors import InputError
from seqpost._native.compiler import UserSource, built_in_source, shipped_kernels, variant_kernels
from seqpost._native.hardware import Device


class Source(Hashable, Protocol):
    """The code of a likelihood. It may export several models, each of which is an entry."""

    def library(self, device: Device, entry: str) -> str:
        """Returns the path of the entry's kernels for this device, and compiles them if need be."""

    def gradient_library(self, device: Device, entry: str) -> str:
        """Returns the path of the kernel of the entry's gradient, and compiles it if need be."""


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """The file models/<stem>.cu, which was compiled when the package was built."""

    stem: str

    def source_text(self, entry: str) -> UserSource:
        """Returns the text that compiles to this entry, with the line that exports it."""
        return built_in_source(self.stem, entry)

    def library(self, device: Device, entry: str) -> str:
        return shipped_kernels(self.stem, device, entry)

    def gradient_library(self, device: Device, entry: str) -> str:
        return self.source_text(entry).gradient_library(device, entry)


class Variants(BuiltIn):
    """A built-in template with too many instances to ship, so that most are compiled at first use."""

    def library(self, device: Device, entry: str) -> str:
        return variant_kernels(self.stem, device, entry)

    def entry(self, *arguments: int) -> str:
        """Returns the name of the instance with these template arguments, such as switching_2_0."""
        return "_".join([self.stem, *(str(int(argument)) for argument in arguments)])


class KernelShape(NamedTuple):
    """What the engine must know to lay out a model's kernels. csrc/include's ModelInfo explains it."""

    has_closed_form: bool
    converts_state: bool
    usual_room: int
    most_room: int
    has_team_gradient: bool


@dataclasses.dataclass(frozen=True)
class Description:
    """What a model's struct declares."""

    # How many numbers each particle carries from one observation to the next.
    states: int
    # How many functions of interest it computes.
    functions: int
    has_cdf: bool
    has_simulate: bool
    # How many values it draws for each row that it simulates.
    outcomes: int
    kernel_shape: KernelShape


@functools.cache
def describe(library: str, entry: str) -> Description:
    """Reads an entry's description from its compiled library."""
    try:
        declared = _core.describe_model(library, entry)
        return Description(*declared[:5], KernelShape(*declared[5]))
    except ValueError as error:
        raise InputError(f"the source of {entry} cannot be used: {error}") from None
