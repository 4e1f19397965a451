"""The folder where compiled kernels are kept.

Loading a damaged library kills the process, so each one is stored with a checksum.
"""

import functools
import hashlib
import os
from pathlib import Path

from seqpost._ground.errors import InputError
from seqpost._ground.files import replacing


def cache_folder() -> Path:
    """Returns the folder that SEQPOST_CACHE names, or else the user's own, and creates it."""
    import platformdirs

    folder = Path(os.environ.get("SEQPOST_CACHE") or platformdirs.user_cache_dir("seqpost"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the cache {folder}: {error.strerror}; set SEQPOST_CACHE"
        ) from None
    return folder.resolve()


def store(library: Path, content: bytes) -> None:
    """Writes a library, and its checksum beside it."""
    with replacing(library) as file:
        file.write(content)
    with replacing(f"{library}.sha256") as file:
        file.write(hashlib.sha256(content).digest())


def is_whole(library: Path) -> bool:
    """Returns whether the library is there, and matches its checksum."""
    try:
        status = library.stat()
        checksum = _checksum(library, status.st_ino, status.st_size, status.st_ctime_ns)
        return checksum == Path(f"{library}.sha256").read_bytes()
    except OSError:
        return False


@functools.lru_cache(256)
def _checksum(library: Path, *version: int) -> bytes:
    """Hashes the file. `version` is only a key of the cache, so a changed file is hashed again."""
    return hashlib.sha256(library.read_bytes()).digest()
