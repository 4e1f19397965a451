"""Parameters as users name them, to and from the sampler's rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.names import by_element, element_names
from seqpost._priors.prior import Exchangeable, Prior
from seqpost._priors.terms import DIRICHLET, NORMAL

from .abilities import Reparameterised
from .inner import Arrays, InnerModel


def theta_rows(prior: Prior, theta: Any) -> Floats:
    """(dims, n), from an (n, k) array on the sampler's scale, or from natural values by name."""
    by_name = isinstance(theta, Mapping | pd.DataFrame | pd.Series)
    try:
        if by_name:
            theta = by_element(theta, prior.shapes)
            if missing := [name for name in prior.names if name not in theta]:
                raise InputError(f"theta has no value for {', '.join(missing)}")
            columns = np.broadcast_arrays(*(np.atleast_1d(theta[name]) for name in prior.names))
            values = np.array(columns, dtype=float).T
        else:
            values = np.atleast_2d(np.asarray(theta, dtype=float))
            values = values.reshape(-1, values.shape[-1]) if values.ndim == 3 else values
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"theta must hold numbers: {error}") from None
    names = prior.names if by_name else prior.theta_names
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InputError(
            f"theta must have shape (n, {len(names)}), for {', '.join(names)}, not {values.shape}"
        )
    if (bad := np.argwhere(~np.isfinite(values))).size:
        raise InputError(f"theta is NaN or infinite in row {bad[0, 0]}, at {names[bad[0, 1]]}")
    return prior.unconstrain(values.T) if by_name else values.T


def theta_of_draws(model: InnerModel, draws: dict[str, Floats]) -> Floats:
    """From draws by name, each with any leading axes, such as chain and draw."""
    if isinstance(model, Reparameterised):
        return model.theta_of_draws(draws)
    # Labels may be numbers, so b[1] is a label only if the draws have all of its vector's labels.
    lacking = {
        name.partition("[")[0] for name, label in model.renamed.items() if label not in draws
    }
    labelled = {name: draws[label] for name, label in model.renamed.items() if label in draws}
    whole = {name: v for name, v in labelled.items() if name.partition("[")[0] not in lacking}
    draws = labelled | draws | whole
    used = {
        name: values
        for name, values in draws.items()
        if name in model.prior.shapes or name in model.prior.names
    }
    used = {k: v if k in model.prior.shapes else np.ravel(v) for k, v in used.items()}
    return theta_rows(model.prior, draws | used)


def as_drawn(model: InnerModel, natural: dict[str, Floats]) -> dict[str, Floats]:
    """The parameters as the user's prior names them."""
    return model.as_drawn(natural) if isinstance(model, Reparameterised) else dict(natural)


def checked_blocks(declared: Any, names: tuple[str, ...]) -> Exchangeable:
    """A user's `exchangeable` argument as lists of lists of lists of names."""
    try:
        sets = [[[b] if isinstance(b, str) else list(b) for b in blocks] for blocks in declared]
    except TypeError:
        sets = [[]]
    used = [name for blocks in sets for block in blocks for name in block]
    even = all(len(blocks) > 1 and len({len(b) for b in blocks}) == 1 for blocks in sets)
    if not even or len(set(used)) < len(used) or not set(used) <= set(names):
        raise InputError(
            "exchangeable must list sets of two or more equal blocks of distinct parameters, like "
            f"[[('mu1', 'sd1'), ('mu2', 'sd2')]], not {declared!r}"
        )
    return sets


def arrays_of(model: InnerModel) -> Arrays:
    """A joint normal or a Dirichlet stays spread into scalars, since programs read it so."""
    prior = model.prior
    spread = {name for t in prior.terms if t.family in (NORMAL, DIRICHLET) for name in t.names}
    found: Arrays = {}
    for name, shape in prior.shapes.items():
        if not spread.intersection(names := element_names(name, shape)):
            axes: list[list[Any]] = [list(range(size)) for size in shape]
            if names[0] in model.renamed:
                names = tuple(model.renamed[element] for element in names)
                axes = [[element[len(name) + 1 : -1] for element in names]]
            found[name] = names, {f"{name}_dim_{i}": axis for i, axis in enumerate(axes)}
    return found
