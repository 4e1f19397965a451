"""Turns a user's seed into the keys of independent random streams, and hashes other values."""

import hashlib
import json
import secrets

import numpy as np

from .errors import whole_number


def resolve_seed(seed: int | None) -> int:
    """Returns the user's seed, or a random one if there is none."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, 0)


def stream_key(*labels: int | str) -> int:
    """Returns a 64-bit Philox key for a seed and the labels of its use, such as the number of a pass."""
    text = "/".join(map(str, labels))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def host_generator(*labels: int | str) -> np.random.Generator:
    """Returns a NumPy generator on the stream that these labels name."""
    return np.random.Generator(np.random.Philox(key=stream_key(*labels)))


def digest(*parts: object) -> str:
    """Returns the SHA-256 of these arrays and JSON values, in hexadecimal."""
    sha256 = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            sha256.update(part.tobytes())
        else:
            sha256.update(json.dumps(part, sort_keys=True).encode())
    return sha256.hexdigest()
