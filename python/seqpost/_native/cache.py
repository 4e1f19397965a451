"""Where compiled kernels are kept. Loading a damaged library kills the process, so each is checked."""

import functools
import hashlib
import os
from pathlib import Path

from seqpost._ground.errors import InputError
from seqpost._ground.files import replacing


def folder() -> Path:
    import platformdirs

    found = Path(os.environ.get("SEQPOST_CACHE") or platformdirs.user_cache_dir("seqpost"))
    try:
        found.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the cache {found}: {error.strerror}; set SEQPOST_CACHE"
        ) from None
    return found.resolve()


def keep(library: Path, content: bytes) -> None:
    with replacing(library) as file:
        file.write(content)
    with replacing(f"{library}.sha256") as file:
        file.write(hashlib.sha256(content).digest())


def is_whole(library: Path) -> bool:
    try:
        now = library.stat()
        found = _checksum(library, now.st_ino, now.st_size, now.st_ctime_ns)
        return found == Path(f"{library}.sha256").read_bytes()
    except OSError:
        return False


@functools.lru_cache(256)
def _checksum(library: Path, *version: int) -> bytes:
    return hashlib.sha256(library.read_bytes()).digest()
