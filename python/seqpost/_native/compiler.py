"""Compiles a user's .cu file at first use, and keeps the result."""

import dataclasses
import functools
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from .._ground.errors import DeviceError, InputError
from .._ground.files import checked_path, replacing
from .._ground.seeds import digest
from .._ground.text import decode_text
from .._ground.types import PathLike
from .devices import KERNELS, Device
from .nvcc import find_nvcc

_LOCAL_INCLUDE = re.compile(r'^([ \t]*#[ \t]*include[ \t]*)"([^"\n]+)"', re.MULTILINE)


@dataclasses.dataclass(frozen=True)
class UserSource:
    """The text of a model and of its own headers, so that it can travel to other machines."""

    entry: str
    paths: tuple[str, ...]
    texts: tuple[str, ...]

    @classmethod
    def read(cls, path: PathLike, entry: str) -> "UserSource":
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
        return cls(entry, tuple(map(str, paths)), tuple(texts))

    def builds_for_gpu(self) -> bool:
        return find_nvcc() is not None

    def library(self, device: Device) -> str:
        flags = _flags()["cuda"] if device.is_gpu else _flags()["cpu"] + _flags()[device.level]
        target = device.capability if device.is_gpu else _flags()["gcc"]
        tools = [os.environ.get("CXX", ""), platform.machine(), platform.libc_ver()]
        key = digest(self.entry, self.texts, _headers_digest(), flags, target, tools)
        built = _cache_folder() / f"{self.entry}-{key[:24]}.{device.suffix}"
        if not built.exists():
            import filelock

            with filelock.FileLock(f"{built}.lock"):
                if not built.exists():  # Another process may have built it meanwhile.
                    self._build(_nvcc(device) if device.is_gpu else _cxx(), flags, built)
        return str(built)

    def _build(self, compiler: list[str], flags: list[str], built: Path) -> None:
        with tempfile.TemporaryDirectory(prefix="seqpost") as folder:
            work = Path(folder)
            (work / "include").symlink_to(KERNELS / "include")
            for number, text in enumerate(self.texts):
                (work / f"{number}.cu").write_text(text + "\n", encoding="utf-8")
            command = [*compiler, *flags, f"-DSEQPOST_ONLY={self.entry}", "-Iinclude", "0.cu"]
            done = subprocess.run(
                [*command, "-o", "out"],
                cwd=work,
                env=os.environ | {"TMPDIR": "."},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            )
            if done.returncode:
                raise InputError(f"{self.paths[0]} does not compile:\n{self._errors(done.stdout)}")
            with replacing(built) as file:
                file.write((work / "out").read_bytes())

    def _errors(self, output: str) -> str:
        """The first error with the source line under it, and the user's lines that led there."""
        lines = output.splitlines()
        first = next((i for i, line in enumerate(lines) if re.search(r"\berror\b", line)), 0)
        own = re.compile(r"(?<![\w/.])(\d+)\.cu\b")
        leads = [] if own.match("".join(lines[first : first + 1])) else lines[:first]
        shown = [line for line in leads if own.match(line)][-3:] + lines[first : first + 4]
        return own.sub(lambda match: self.paths[int(match[1])], "\n".join(s[:400] for s in shown))


@functools.cache
def _flags() -> dict[str, list[str]]:
    table = json.loads((Path(__file__).with_name("flags.json")).read_text())
    return {name: text.split() for name, text in table.items()}


@functools.cache
def _headers_digest() -> str:
    headers = sorted(path for path in (KERNELS / "include").rglob("*") if path.is_file())
    return digest([path.read_text(encoding="utf-8") for path in headers])


def _cache_folder() -> Path:
    import platformdirs

    folder = Path(os.environ.get("SEQPOST_CACHE") or platformdirs.user_cache_dir("seqpost"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the cache {folder}: {error.strerror}; set SEQPOST_CACHE"
        ) from None
    return folder.resolve()


def _cxx() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for command in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if found := shutil.which(command[0]):
            command = [os.path.abspath(found), *command[1:]]
            banner = subprocess.run([*command, "--version"], capture_output=True, text=True).stdout
            return [*command, *([] if "clang" in banner else _flags()["gcc"]), "-shared", "-xc++"]
    raise DeviceError(
        f"a .cu model needs a C++20 compiler, and {chosen[0] if chosen else 'none'} "
        f"{'was not' if chosen else 'was'} found. Install g++ (apt install g++, dnf install gcc-c++ "
        "or xcode-select --install) or name one in CXX; sp.PythonModel needs no compiler"
    )


def _nvcc(device: Device) -> list[str]:
    if not (nvcc := find_nvcc()):
        raise DeviceError(
            "a .cu model needs nvcc to run on a GPU. Install the CUDA toolkit, or seqpost with the "
            "extra [cuda], or name nvcc in CUDACXX"
        )
    listed = subprocess.run([nvcc, "--list-gpu-code"], capture_output=True, text=True).stdout
    known = [
        int(code) for code in re.findall(r"sm_(\d+)\b", listed) if int(code) <= device.capability
    ]
    if not known:
        raise DeviceError(f"{nvcc} cannot compile for {device}; install a toolkit that supports it")
    arch = max(known)
    return [os.path.abspath(nvcc), f"-gencode=arch=compute_{arch},code=[sm_{arch},compute_{arch}]"]
