"""From a user's seed to the keys of independent random streams, and other hashes."""

import hashlib
import json
import secrets

import numpy as np

from .errors import whole_number


def resolve_seed(seed: int | None) -> int:
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, 0)


def stream_key(*labels: int | str) -> int:
    """A 64-bit Philox key for a seed and a use, such as the number of a pass."""
    text = "/".join(map(str, labels))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def host_generator(*labels: int | str) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=stream_key(*labels)))


def digest(*parts: object) -> str:
    summary = hashlib.sha256()
    for p in parts:
        summary.update(
            p.tobytes() if isinstance(p, np.ndarray) else json.dumps(p, sort_keys=True).encode()
        )
    return summary.hexdigest()
