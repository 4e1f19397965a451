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
_NUMBERED_FILE = re.compile(r"(?<![\w/.])(\d+)\.cu\b")
# The complaints of each compile that has failed in this process, so that it is not tried again.
_complaints: dict[Path, str] = {}
# A compile that takes longer than this many seconds is announced.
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
def _announce_if_slow(name: str) -> Iterator[None]:
    """Says what is being compiled if that takes a while, since a long silence looks like a hang."""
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
    def read(cls, path: PathLike, encoding: str | None = None) -> "UserSource":
        """Reads a file and the local headers that it includes, directly or not.

        They are renamed 0.cu, 1.cu and so on, since nvcc cannot take a quote or a comma in a path.
        """
        paths, texts = [checked_path(path).resolve()], list[str]()

        def renumber_include(match: re.Match[str]) -> str:
            header = (paths[len(texts)].parent / match[2]).resolve()
            if not header.is_file():
                return match[0]
            if header not in paths:
                paths.append(header)
            return f'{match[1]}"{paths.index(header)}.cu"'

        while len(texts) < len(paths):
            try:
                text = decode_text(paths[len(texts)].read_bytes(), encoding)
            except OSError as error:
                raise InputError(f"cannot read {paths[len(texts)]}: {error.strerror}") from None
            texts.append(_LOCAL_INCLUDE.sub(renumber_include, text.replace("\r\n", "\n")))
        return cls(tuple(map(str, paths)), tuple(texts))

    def library(self, device: Device, entry: str) -> str:
        """Returns the path of the model `entry`'s kernels, from the first compiler that takes them."""
        failures = []
        for toolchain in toolchains.toolchains_for(device):
            path = self._cached_path(toolchain, device, entry)
            complaint = _complaints.get(path) or self._build(toolchain, entry, path)
            if complaint is None:
                return str(path)
            _complaints[path] = complaint
            failures.append((toolchain, complaint))
        for toolchain, complaint in failures:
            path = _HEADERS._cached_path(toolchain, device, "headers")
            compiler_works = _HEADERS._build(toolchain, "headers", path) is None
            if compiler_works:
                raise InputError(f"{self.paths[0]} does not compile:\n{self._excerpt(complaint)}")
        _, first_complaint = failures[0]
        advice = toolchains.installation_advice(device)
        raise DeviceError(f"{advice}\n{self._excerpt(first_complaint)}")

    def gradient_library(self, device: Device, entry: str) -> str:
        """Returns the path of the kernel of its gradient, which is built apart from the others."""
        main_text = f"#define SEQPOST_GRADIENT\n#line 1\n{self.texts[0]}"
        return UserSource(self.paths, (main_text, *self.texts[1:])).library(device, entry)

    def _cached_path(self, toolchain: toolchains.Toolchain, device: Device, entry: str) -> Path:
        key = digest(entry, self.texts, _headers_digest(), toolchain.identity)
        return cache.cache_folder() / f"{entry}-{key[:24]}.{device.suffix}"

    def _build(self, toolchain: toolchains.Toolchain, entry: str, path: Path) -> str | None:
        """Returns the compiler's complaints, or None once the library is in the cache."""
        if cache.is_whole(path):
            return None
        try:
            with locked(path), tempfile.TemporaryDirectory(prefix="seqpost") as folder:
                if cache.is_whole(path):  # Another process built it meanwhile.
                    return None
                work = Path(folder)
                for number, text in enumerate(self.texts):
                    (work / f"{number}.cu").write_text(text + "\n", encoding="utf-8")
                with _announce_if_slow(Path(self.paths[0]).name):
                    complaint = toolchain.compile(work, f"-DSEQPOST_ONLY={entry}")
                if complaint is None:
                    self._store(path, (work / "out").read_bytes())
                elif no_room := _NO_ROOM.search(complaint):
                    raise self._no_room_error(no_room[0], path)
        except OSError as error:
            raise self._no_room_error(error.strerror, path) from None
        return complaint

    def _store(self, path: Path, content: bytes) -> None:
        try:
            cache.store(path, content)
        except InputError as error:
            raise self._no_room_error(str(error), path) from None

    def _no_room_error(self, reason: str | None, path: Path) -> NoRoomToCompile:
        return NoRoomToCompile(
            f"cannot write the files that compiling {self.paths[0]} needs: {reason}. Make room in "
            f"the temporary folder and in {path.parent}, or name others in TMPDIR and SEQPOST_CACHE"
        )

    def _excerpt(self, output: str) -> str:
        """Picks the first error from a compiler's output, with the user's lines that led to it."""
        lines = output.splitlines()
        first = next((i for i, line in enumerate(lines) if re.search(r"\berror\b", line)), 0)
        error = lines[first] if lines else ""
        # An error inside one of our templates says little without the user's line that used it.
        leads = []
        if not _NUMBERED_FILE.match(error):
            leads = [line for line in lines[:first] if _NUMBERED_FILE.match(line)][-3:]
        shown = leads + lines[first : first + 4]
        # lanes.h words its own advice for the commonest mistake, which needs only a place.
        if advice := re.search("a comparison that differs between particles.*", error):
            place = re.search(r"\d+\.cu[:(]\d+", output)
            shown = [f"{place[0] if place else '0.cu'}: {advice[0]}"]
        text = "\n".join(line[:400] for line in shown)
        return _NUMBERED_FILE.sub(lambda match: self.paths[int(match[1])], text)


# A compiler that fails on this alone is at fault, and not the model.
_HEADERS = UserSource(("the headers",), ("#include <seqpost/model.h>",))


def shipped_kernels(stem: str, device: Device, entry: str = "") -> str:
    """Returns the package's own file of kernels or, if none suits the device, compiles one."""
    shipped = KERNELS / f"{stem}.{device.suffix}"
    if shipped.exists() and _can_run_shipped_kernels(device):
        return str(shipped)
    engine = "cuda/engine_kernels.cu" if device.is_cuda else "cpu/engine_kernels.cpp"
    path = {"engine": engine, "probe": "core/probe.cu"}.get(stem, f"models/{stem}.cu")
    try:
        return _own_source(path).library(device, entry or stem)
    except (InputError, DeviceError) as error:
        # The user wrote none of this source, so the fault cannot be in their input.
        if device.is_cuda:
            raise DeviceError(str(error)) from None
        raise DeviceError(
            f"This seqpost was built for another CPU; build it with SEQPOST_SIMD_LEVELS=all, or: {error}"
        ) from None


def _can_run_shipped_kernels(device: Device) -> bool:
    """A CPU's file is named for its vector level, but one file serves all the cards of a build."""
    if not device.is_cuda:
        return True
    architectures = [int(number) for number in _core.CUDA_ARCHS.split()]
    return bool(toolchains.best_architecture(device, _core.cuda_toolkit_version(), architectures))


def variant_kernels(stem: str, device: Device, entry: str) -> str:
    """Returns the kernels of one variant of a built-in model, whether shipped or compiled now."""
    source = built_in_source(stem, entry)
    is_shipped = source is _own_source(f"models/{stem}.cu")
    return shipped_kernels(stem, device, entry) if is_shipped else source.library(device, entry)


def built_in_source(stem: str, entry: str) -> UserSource:
    """Returns the source of a file in models/, with a line added if it does not export `entry`.

    The entry's name says what to export. switching_2_0 is that file's Switching<T, 2, 0>, and
    probit_as_Sampled_2 wraps its probit in sp::Sampled. The name may come from a saved file, so it
    must match one of those patterns, which leave no room for other code.
    """
    source = _own_source(f"models/{stem}.cu")
    main_text, *headers = source.texts
    if re.search(rf"\({re.escape(entry.removesuffix('_mean'))},", main_text):
        return source
    if wrapped := re.fullmatch(r"([a-z_]+)_as_(Sampled|Integrated)_([0-9]{1,3})", entry):
        law, wrapper, effects = wrapped.groups()
        main_text += "#include <seqpost/multilevel.h>\n"
        model_type = f"sp::{wrapper}<T, seqpost_{law}<T>, {effects}>"
    elif re.fullmatch(rf"{stem}(_[0-9]{{1,3}})+", entry):
        arguments = ["T", *entry.split("_")[1:]]
        model_type = f"{stem.title()}<{', '.join(arguments)}>"
    else:
        raise InputError(f"there is no model {entry!r}")
    export = f"SEQPOST_MODEL({entry}, {model_type})\n"
    return UserSource(source.paths, (main_text + export, *headers))


@functools.cache
def _own_source(path: str) -> UserSource:
    return UserSource.read(KERNELS / path, "utf-8")


@functools.cache
def _headers_digest() -> str:
    """Hashes seqpost's headers, so that an upgrade does not reuse kernels built from older ones."""
    headers = sorted(path for path in (KERNELS / "include").rglob("*") if path.is_file())
    return digest([path.read_text(encoding="utf-8") for path in headers])
