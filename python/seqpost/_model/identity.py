"""Lets a design, a checkpoint or a fit recognise the model that it was made for."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from seqpost import _core
from seqpost._ground.seeds import digest
from seqpost._ground.types import Floats, Tree
from seqpost._native.hardware import cpu

from .abilities import FilterTuning, Noisy, repeatable
from .compiled import Compiled
from .hindsight import HasHindsight
from .inner import InnerModel

# A log return's last bits differ between NumPy's releases, by an ulp of the log price. Values that
# differ by less than this share of their column's size are the same data.
_ROUNDING = 1e-10
# A sketch has this many weighted sums of each column.
_PROJECTIONS = 8
# A user's code is evaluated at this many draws from the prior.
_PROBE_DRAWS = 16
# Only the draws of highest likelihood are compared. At a poor draw a recursion may be chaotic, and
# amplify the last bits, which differ between machines.
_COMPARED_DRAWS = 8


class Probe(NamedTuple):
    """The log likelihood and log prior at a few draws. They stand for code, which cannot be compared."""

    theta: Floats
    values: Floats
    # The share of a value by which the same code may round otherwise.
    tolerance: float = 1e-9


class Sketch(NamedTuple):
    """A few signed sums of each column. Rounding barely moves them, and any other change does."""

    sums: Floats
    # Each column's Euclidean norm.
    norms: Floats
    # A hash of the dates.
    dates: str
    constants: Floats


class Identity(NamedTuple):
    """What is remembered of a model, so that it can be known again."""

    name: str
    size: int
    # The prior in its stored form.
    prior: Tree
    tuning: FilterTuning | None
    # A hash of the rows, the dates and the constants, or "" if the model does not show them.
    data: str
    # Only a model with code of the user's has a probe.
    probe: Probe | None
    # Without a sketch, the data must match the hash to the last bit.
    sketch: Sketch | None


def identity(model: InnerModel) -> Identity:
    """Returns what is to be remembered of this model."""
    probe = None
    if not model.is_storable():
        theta = model.prior.draw(_PROBE_DRAWS, np.random.default_rng(0))
        probe = Probe(theta, _probe_values(model, theta, model.size))
    return Identity(
        name=model.name,
        size=model.size,
        prior=model.prior.to_tree(),
        tuning=model.tuning() if isinstance(model, Noisy) else None,
        data=_data_hash(model, model.size),
        probe=probe,
        sketch=_sketch(model, model.size),
    )


def difference(model: InnerModel, known: Identity, as_start: bool = False) -> str:
    """Says how the model differs from a remembered one, or returns "" if it does not.

    With `as_start` the model may be longer, and its first observations are compared.
    """
    size = known.size
    if known.name != model.name:
        return f"another model ({known.name}, not {model.name})"
    if size > model.size or (size < model.size and not as_start):
        return f"other data ({size:,} observations, not {model.size:,})"
    if size < model.size and isinstance(model, HasHindsight):
        model = model.through(size)
    is_exact = known.data == _data_hash(model, size)
    if not is_exact and not _sketches_agree(known.sketch, _sketch(model, size)):
        return "other data (the values, dates or constants differ)"
    if not _equal_within_rounding(known.prior, model.prior.to_tree()):
        return "another model (the prior differs)"
    if known.probe is not None and not _matches_probe(model, known.probe, size):
        return "another model or other data (the densities differ)"
    return ""


def sketch_of_data(rows: Floats, microseconds: np.ndarray | None, constants: Floats) -> Sketch:
    """Returns the sketch of these rows, whose dates are given as integers."""
    # The weights come from a hash, so that they are the same in every release of NumPy.
    stream = hashlib.shake_128(b"seqpost").digest(len(rows) * _PROJECTIONS)
    # They lie evenly between -1 and 1, and none is zero.
    weights = np.frombuffer(stream, np.int8).reshape(len(rows), -1) / 128 + 1 / 256
    return Sketch(weights.T @ rows, np.linalg.norm(rows, axis=0), digest(microseconds), constants)


def _sketch(model: InnerModel, size: int) -> Sketch | None:
    """Returns the sketch of the first `size` rows, or None if the model does not show them."""
    if not isinstance(model, Compiled):
        return None
    constants = np.array(model.constants, float)
    return sketch_of_data(model.rows[:size], _integer_dates(model, size), constants)


def _data_hash(model: InnerModel, size: int) -> str:
    """Returns the hash of the first `size` rows, or "" if the model does not show them."""
    if not isinstance(model, Compiled):
        return ""
    constants = np.array(model.constants, np.float32)
    return digest(model.rows[:size], _integer_dates(model, size), constants)


def _integer_dates(model: InnerModel, size: int) -> np.ndarray | None:
    return None if model.dates is None else model.dates.asi8[:size]


def _sketches_agree(known: Sketch | None, other: Sketch | None) -> bool:
    """Returns whether both sketches exist, and are of the same data but for rounding."""
    if known is None or other is None:
        return False
    if known.sums.shape != other.sums.shape or known.constants.shape != other.constants.shape:
        return False
    same_rows = (np.abs(known.sums - other.sums) <= _ROUNDING * known.norms).all()
    same_constants = np.allclose(known.constants, other.constants, rtol=1e-7, atol=0)
    return bool(same_rows and same_constants and known.dates == other.dates)


def _probe_values(model: InnerModel, theta: Floats, size: int) -> Floats:
    """Returns two rows: the log likelihood, and the part of the log prior that Python computes."""
    engine, _ = model.at(theta, cpu(1), "double")
    natural = engine.read(_core.Array.natural, 0, len(model.prior.names))[:, 0]
    log_likelihood = repeatable(model).log_likelihood(theta, size, cpu(1), "double")
    return np.array([log_likelihood, model.prior.host_log_density(natural)])


def _matches_probe(model: InnerModel, probe: Probe, size: int) -> bool:
    """Returns whether the model has the probe's densities at its likeliest draws."""
    values = _probe_values(model, probe.theta, size)
    is_close = np.isclose(values, probe.values, rtol=probe.tolerance, atol=0)
    likeliest = np.argsort(-probe.values[0])[:_COMPARED_DRAWS]
    return bool(is_close[:, likeliest].all())


def _equal_within_rounding(a: Any, b: Any) -> bool:
    """Compares JSON values. Rounding is allowed, since some priors come from factorising a matrix."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_equal_within_rounding(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        is_vector = a and all(isinstance(element, float) for element in a + b)
        if is_vector:
            return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max()))
        return all(map(_equal_within_rounding, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-12, atol=0))
    return bool(a == b)
