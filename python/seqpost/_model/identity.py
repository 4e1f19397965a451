"""How a design, a checkpoint or a fit recognises the model that it was made for."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from seqpost import _core
from seqpost._ground.seeds import digest
from seqpost._ground.types import Floats, Tree
from seqpost._native.hardware import cpu

from .abilities import FilterTuning, Noisy, repeatable
from .compiled import Compiled, is_storable
from .hindsight import HasHindsight
from .inner import InnerModel

# A log return's last bits differ between NumPy's releases, by an ulp of the log price. Values that
# differ by less than this share of their column's size are the same data.
_ROUNDING = 1e-10
_PROJECTIONS = 8


class Probe(NamedTuple):
    """Code cannot be compared, so it is known by its log likelihood and prior at a few points."""

    theta: Floats
    values: Floats


class Sketch(NamedTuple):
    """A few signed sums of each column: rounding barely moves them, and any other change does."""

    sums: Floats
    norms: Floats
    dates: str
    constants: Floats


class Identity(NamedTuple):
    """`prior` is in its stored form, and `data` is a hash."""

    name: str
    size: int
    prior: Tree
    tuning: FilterTuning | None
    data: str
    probe: Probe | None
    sketch: Sketch | None


def identity(model: InnerModel) -> Identity:
    probe, size = None, model.size
    if not is_storable(model):
        theta = model.prior.draw(16, np.random.default_rng(0))
        probe = Probe(theta, _probe_values(model, theta, size))
    prior, tuning = model.prior.to_tree(), model.tuning() if isinstance(model, Noisy) else None
    return Identity(
        model.name, size, prior, tuning, _exact(model, size), probe, sketch(model, size)
    )


def sketch(model: InnerModel, size: int) -> Sketch | None:
    if not isinstance(model, Compiled):
        return None
    rows, stream = model.rows[:size], hashlib.shake_128(b"seqpost").digest(size * _PROJECTIONS)
    weights = np.frombuffer(stream, np.int8).reshape(size, -1) / 128 + 1 / 256
    dates = digest(None if model.dates is None else model.dates.asi8[:size])
    constants = np.array(model.constants, float)
    return Sketch(weights.T @ rows, np.linalg.norm(rows, axis=0), dates, constants)


def difference(model: InnerModel, known: Identity, as_start: bool = False) -> str:
    """How a model differs from a remembered one, or from its start; "" if it does not."""
    size, probe = known.size, known.probe
    if known.name != model.name:
        return f"another model ({known.name}, not {model.name})"
    if size > model.size or (size < model.size and not as_start):
        return f"other data ({size:,} observations, not {model.size:,})"
    if size < model.size and isinstance(model, HasHindsight):
        model = model.through(size)
    if known.data != _exact(model, size) and not _close(known.sketch, sketch(model, size)):
        exactly = "" if known.sketch else ", if only in the last bit: this file knows no more"
        return f"other data (the values, dates or constants differ{exactly})"
    if not _alike(known.prior, model.prior.to_tree()):
        return "another model (the prior differs)"
    if probe is not None:
        # A chaotic draw may amplify the last bits, which differ between machines.
        close = np.isclose(_probe_values(model, probe.theta, size), probe.values, 1e-9, 0)
        if not close[:, np.argsort(-probe.values[0])[:8]].all():
            return "another model or other data (the densities differ)"
    return ""


def _exact(model: InnerModel, size: int) -> str:
    if not isinstance(model, Compiled):
        return ""
    dates = None if model.dates is None else model.dates.asi8[:size]
    return digest(model.rows[:size], dates, np.array(model.constants, np.float32))


def _close(a: Sketch | None, b: Sketch | None) -> bool:
    if not a or not b or a.sums.shape != b.sums.shape or a.constants.shape != b.constants.shape:
        return False
    same_rows = (np.abs(a.sums - b.sums) <= _ROUNDING * a.norms).all()
    same_constants = np.allclose(a.constants, b.constants, rtol=1e-7, atol=0)
    return bool(same_rows and same_constants and a.dates == b.dates)


def _probe_values(model: InnerModel, theta: Floats, size: int) -> Floats:
    engine, _ = model.at(theta, cpu(1), "double")
    natural = engine.read(_core.Array.natural, 0, len(model.prior.names))[:, 0]
    likelihood = repeatable(model).log_likelihood(theta, size, cpu(1), "double")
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
