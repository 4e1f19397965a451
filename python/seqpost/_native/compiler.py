"""Compiles a .cu file at first use, and keeps the result."""

import contextlib
import dataclasses
import errno
import functools
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from seqpost import _core
from seqpost._ground.errors import DeviceError, InputError, SeqpostError
from seqpost._ground.files import checked_path, locked
from seqpost._ground.seeds import digest
from seqpost._ground.text import decode_text
from seqpost._ground.types import PathLike

from . import cache, toolchains
from .hardware import KERNELS, Device

_LOCAL_INCLUDE = re.compile(r'^([ \t]*#[ \t]*include[ \t]*)"([^"\n]+)"', re.MULTILINE)
# What each compile that has failed in this process said, so that it is not tried at every call.
_complaints: dict[Path, str] = {}
_PATIENCE = 2.0
# A compiler that cannot write its files says so in the C library's words.
_NO_ROOM = re.compile(
    "|".join(re.escape(os.strerror(code)) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))
    + "|File size limit exceeded"
)


class NoRoomToCompile(SeqpostError):
    """The disk is at fault, so another compiler would not help, and a later try may succeed.

    It is no InputError, which callers would take to mean that the model has no gradient or does not
    suit a GPU, and go on without.
    """


@contextlib.contextmanager
def _announced(name: str) -> Iterator[None]:
    """A long silence looks like a hang."""
    line = f"seqpost: compiling {name}, which is done once and cached"
    timer = threading.Timer(_PATIENCE, print, [line], {"file": sys.stderr, "flush": True})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@dataclasses.dataclass(frozen=True)
class UserSource:
    """The text of a model and of its own headers, so that it can travel to other machines."""

    paths: tuple[str, ...]
    texts: tuple[str, ...]

    @classmethod
    def read(cls, path: PathLike) -> "UserSource":
        """Files are renamed by number, since nvcc cannot take a quote or a comma in a path."""
        paths, texts = [checked_path(path).resolve()], list[str]()

        def renamed(match: re.Match[str]) -> str:
            header = (paths[len(texts)].parent / match[2]).resolve()
            if not header.is_file():
                return match[0]
            if header not in paths:
                paths.append(header)
            return f'{match[1]}"{paths.index(header)}.cu"'

        while len(texts) < len(paths):
            try:
                text = decode_text(paths[len(texts)].read_bytes()) or ""
            except OSError as error:
                raise InputError(f"cannot read {paths[len(texts)]}: {error.strerror}") from None
            texts.append(_LOCAL_INCLUDE.sub(renamed, text.replace("\r\n", "\n")))
        return cls(tuple(map(str, paths)), tuple(texts))

    def library(self, device: Device, entry: str) -> str:
        """From the first compiler that takes it."""
        complaints = []
        for tools in toolchains.for_device(device):
            built = self._place(tools, device, entry)
            if (complaint := _complaints.get(built) or self._build(tools, entry, built)) is None:
                return str(built)
            _complaints[built] = complaint
            complaints.append((tools, complaint))
        for tools, complaint in complaints:
            if _HEADERS._build(tools, "headers", _HEADERS._place(tools, device, "headers")) is None:
                raise InputError(f"{self.paths[0]} does not compile:\n{self._errors(complaint)}")
        raise DeviceError(f"{toolchains.how_to_get_one(device)}\n{self._errors(complaints[0][1])}")

    def gradient_library(self, device: Device, entry: str) -> str:
        first = f"#define SEQPOST_GRADIENT\n#line 1\n{self.texts[0]}"
        return UserSource(self.paths, (first, *self.texts[1:])).library(device, entry)

    def _place(self, tools: toolchains.Toolchain, device: Device, entry: str) -> Path:
        key = digest(entry, self.texts, _headers_digest(), tools.identity)
        return cache.folder() / f"{entry}-{key[:24]}.{device.suffix}"

    def _build(self, tools: toolchains.Toolchain, entry: str, built: Path) -> str | None:
        """The compiler's complaints, or None once the library is in the cache."""
        if cache.is_whole(built):
            return None
        try:
            with locked(built), tempfile.TemporaryDirectory(prefix="seqpost") as folder:
                if cache.is_whole(built):  # Another process built it meanwhile.
                    return None
                work = Path(folder)
                for number, text in enumerate(self.texts):
                    (work / f"{number}.cu").write_text(text + "\n", encoding="utf-8")
                with _announced(Path(self.paths[0]).name):
                    complaint = tools.compile(work, f"-DSEQPOST_ONLY={entry}")
                if complaint is None:
                    self._keep(built, (work / "out").read_bytes())
                elif no_room := _NO_ROOM.search(complaint):
                    raise self._no_room(no_room[0], built)
        except OSError as error:
            raise self._no_room(error.strerror, built) from None
        return complaint

    def _keep(self, built: Path, content: bytes) -> None:
        try:
            cache.keep(built, content)
        except InputError as error:
            raise self._no_room(str(error), built) from None

    def _no_room(self, reason: str | None, built: Path) -> NoRoomToCompile:
        return NoRoomToCompile(
            f"cannot write the files that compiling {self.paths[0]} needs: {reason}. Make room in "
            f"the temporary folder and in {built.parent}, or name others in TMPDIR and SEQPOST_CACHE"
        )

    def _errors(self, output: str) -> str:
        """The first error with the source line under it, and the user's lines that led there."""
        lines = output.splitlines()
        first = next((i for i, line in enumerate(lines) if re.search(r"\berror\b", line)), 0)
        own = re.compile(r"(?<![\w/.])(\d+)\.cu\b")
        leads = [] if own.match("".join(lines[first : first + 1])) else lines[:first]
        shown = [line for line in leads if own.match(line)][-3:] + lines[first : first + 4]
        if advice := re.search(
            "a comparison that differs between particles.*", "".join(lines[first : first + 1])
        ):
            places = [found[0] for line in lines if (found := re.search(r"\d+\.cu[:(]\d+", line))]
            shown = [f"{places[0] if places else '0.cu'}: {advice[0]}"]
        return own.sub(lambda match: self.paths[int(match[1])], "\n".join(s[:400] for s in shown))


# A compiler that fails on this alone is at fault, and not the model.
_HEADERS = UserSource(("the headers",), ("#include <seqpost/model.h>",))


def shipped_kernels(stem: str, device: Device, entry: str = "") -> str:
    """The package's own file of kernels or, where none suits the device, one compiled for it."""
    archs, file = list(map(int, _core.CUDA_ARCHS.split())), KERNELS / f"{stem}.{device.suffix}"
    if file.exists() and (
        not device.is_cuda or toolchains.target_for(device, _core.cuda_toolkit_version(), archs)
    ):
        return str(file)
    engine = "cuda/engine_kernels.cu" if device.is_cuda else "cpu/engine_kernels.cpp"
    path = {"engine": engine, "probe": "core/probe.cu"}.get(stem, f"models/{stem}.cu")
    try:
        return _own_source(path).library(device, entry or stem)
    except (InputError, DeviceError) as error:  # The user wrote none of it.
        if device.is_cuda:
            raise DeviceError(str(error)) from None
        raise DeviceError(
            f"This seqpost was built for another CPU; build it with SEQPOST_SIMD_LEVELS=all, or: {error}"
        ) from None


def variant_kernels(stem: str, device: Device, entry: str) -> str:
    """For an entry such as switching_2_0, which is that file's Switching<T, 2, 0>."""
    if (source := built_in_source(stem, entry)) is _own_source(f"models/{stem}.cu"):
        return shipped_kernels(stem, device, entry)
    return source.library(device, entry)


def built_in_source(stem: str, entry: str) -> UserSource:
    """With this entry exported. One such as probit_as_Sampled_2 wraps the regression probit."""
    source = _own_source(f"models/{stem}.cu")
    if re.search(rf"\({re.escape(entry.removesuffix('_mean'))},", source.texts[0]):
        return source
    if wrapped := re.fullmatch(r"([a-z_]+)_as_(Sampled|Integrated)_([0-9]{1,3})", entry):
        export = (
            f"SEQPOST_MODEL({entry}, sp::{wrapped[2]}<T, seqpost_{wrapped[1]}<T>, {wrapped[3]}>)"
        )
        return UserSource(
            source.paths, (f"{source.texts[0]}#include <seqpost/multilevel.h>\n{export}\n",)
        )
    if not re.fullmatch(rf"{stem}(_[0-9]{{1,3}})+", entry):
        raise InputError(f"there is no model {entry!r}")
    export = f"SEQPOST_MODEL({entry}, {stem.title()}<{', '.join(['T', *entry.split('_')[1:]])}>)"
    return UserSource(source.paths, (f"{source.texts[0]}{export}\n", *source.texts[1:]))


@functools.cache
def _own_source(path: str) -> UserSource:
    return UserSource.read(KERNELS / path)


@functools.cache
def _headers_digest() -> str:
    headers = sorted(path for path in (KERNELS / "include").rglob("*") if path.is_file())
    return digest([path.read_text(encoding="utf-8") for path in headers])
