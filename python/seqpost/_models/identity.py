"""How a design, a checkpoint or a fit recognises the model that it was made for."""

import hashlib
from typing import Any

import numpy as np

from .. import _core
from .._ground.seeds import digest
from .._ground.types import Floats, Tree
from .._native.hardware import cpu
from .compiled import Compiled
from .definition import Definition

# A log return's last bits differ between NumPy's releases, by an ulp of the log price. Values that
# differ by less than this share of their column's size are the same data.
_ROUNDING = 1e-10
_PROJECTIONS = 8


def identity(model: Definition) -> Tree:
    probe = None
    if not model.is_storable():  # Code cannot be compared, so it is known by a few of its values.
        theta = model.prior.draw(16, np.random.default_rng(0))
        probe = {"theta": theta, "values": _probe_values(model, theta, model.size)}
    known = {"name": model.name, "size": model.size, "prior": model.prior.to_tree()}
    known |= {"tuning": tuning} if (tuning := model.tuning()) else {}
    return known | {"data": _exact(model, model.size), "probe": probe} | sketch(model, model.size)


def sketch(model: Definition, size: int) -> Tree:
    """A few signed sums of each column: rounding barely moves them, and any other change does."""
    if not isinstance(model, Compiled):
        return {}
    rows, stream = model.rows[:size], hashlib.shake_128(b"seqpost").digest(size * _PROJECTIONS)
    weights = np.frombuffer(stream, np.int8).reshape(size, -1) / 128 + 1 / 256
    found = {"sums": weights.T @ rows, "norms": np.linalg.norm(rows, axis=0)}
    dates = digest(None if model.dates is None else model.dates.asi8[:size])
    return {"sketch": found | {"dates": dates, "constants": np.array(model.constants, float)}}


def difference(model: Definition, known: Tree, as_start: bool = False) -> str:
    """How a model differs from a remembered one, or from its start; "" if it does not."""
    size, probe = known["size"], known["probe"]
    if known["name"] != model.name:
        return f"another model ({known['name']}, not {model.name})"
    if size > model.size or (size < model.size and not as_start):
        return f"other data ({size:,} observations, not {model.size:,})"
    if known["data"] != _exact(model, size) and not _close(known, sketch(model, size)):
        exactly = "" if "sketch" in known else ", if only in the last bit: this file knows no more"
        return f"other data (the values, dates or constants differ{exactly})"
    if not _alike(known["prior"], model.prior.to_tree()):
        return "another model (the prior differs)"
    if probe is not None:
        # A chaotic draw may amplify the last bits, which differ between machines.
        close = np.isclose(_probe_values(model, probe["theta"], size), probe["values"], 1e-9, 0)
        if not close[:, np.argsort(-probe["values"][0])[:8]].all():
            return "another model or other data (the densities differ)"
    return ""


def _exact(model: Definition, size: int) -> str:
    if not isinstance(model, Compiled):
        return ""
    dates = None if model.dates is None else model.dates.asi8[:size]
    return digest(model.rows[:size], dates, np.array(model.constants, np.float32))


def _close(known: Tree, found: Tree) -> bool:
    a, b = known.get("sketch"), found.get("sketch")
    if not a or not b or any(np.shape(a[name]) != np.shape(b[name]) for name in a):
        return False
    same_rows = (np.abs(a["sums"] - b["sums"]) <= _ROUNDING * a["norms"]).all()
    same_constants = np.allclose(a["constants"], b["constants"], rtol=1e-7, atol=0)
    return bool(same_rows and same_constants and a["dates"] == b["dates"])


def _probe_values(model: Definition, theta: Floats, size: int) -> Floats:
    engine, _ = model.at(theta, cpu(1), "double")
    natural = engine.read(_core.Array.natural, 0, len(model.prior.names))[:, 0]
    likelihood = model.for_probing().log_likelihood(theta, size, cpu(1), "double")
    return np.array([likelihood, model.prior.host_log_density(natural)])


def _alike(a: Any, b: Any) -> bool:
    """Equality of JSON values, but for rounding: some priors come from a matrix factorisation."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        if a and all(isinstance(x, float) for x in a + b):
            return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max()))
        return all(map(_alike, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-12, atol=0))
    return bool(a == b)
