"""Tells a VAR's structural shocks apart, by an order of the series or by sign restrictions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._results.abilities import Identification

from .draws import Draws
from .shocks import FEWEST_DRAWS

# In each round every draw tries this many rotations, so that no draw is favoured by trying more.
_ROTATIONS_IN_A_ROUND = 16
# If too few rotations have passed after this many rounds, the data all but rule the signs out.
_MOST_ROUNDS = 64


class Identified(NamedTuple):
    """Draws of a VAR with its shocks' names, and their effects at step 0: (draws, series, shocks)."""

    draws: Draws
    impacts: Floats
    shocks: list[str]


def series_indices(names: Sequence[str], wanted: Iterable[Any], argument: str) -> list[int]:
    """Returns the index of each series that the user named in this argument."""
    wanted = [str(name) for name in wanted]
    unknown = [name for name in wanted if name not in names]
    if unknown:
        raise InputError(
            f"{argument} names {', '.join(unknown)}, but the series are {', '.join(names)}"
        )
    for name in wanted:
        if wanted.count(name) > 1:
            raise InputError(f"{argument} names {name} twice")
    return [names.index(name) for name in wanted]


def values_to_identify(identification: Identification, series_count: int) -> int:
    """Returns about how many values one draw holds while it tries its rotations."""
    if identification.signs is None:
        return 0
    return _ROTATIONS_IN_A_ROUND * identification.periods * series_count**2 // 2


def identify(draws: Draws, identification: Identification, rng: np.random.Generator) -> Identified:
    """Identifies the shocks. Under sign restrictions, some draws are dropped and others repeated."""
    names, signs = draws.system.names, identification.signs
    if signs is None:
        return _by_order(draws, names if identification.order is None else identification.order)
    if identification.order is not None or not _are_signs(signs) or len(signs) > len(names):
        raise InputError(
            'signs goes without order, and looks like {"monetary": {"rate": 1, "prices": -1}}, '
            "with no more shocks than series"
        )
    return _by_signs(draws, signs, identification.periods, rng)


def _are_signs(signs: Any) -> bool:
    """Whether this maps one or more shocks, each to a sign for one or more series."""
    if not isinstance(signs, Mapping) or not signs:
        return False
    return all(
        isinstance(of_shock, Mapping) and of_shock and set(of_shock.values()) <= {1, -1}
        for of_shock in signs.values()
    )


def _by_order(draws: Draws, ordered_names: Sequence[str]) -> Identified:
    """Takes the Cholesky factor in this order, so no shock moves an earlier series on impact."""
    names = draws.system.names
    order = series_indices(names, ordered_names, "order")
    if len(order) != len(names):
        raise InputError(f"order must name each of {', '.join(names)} once")
    upper = np.linalg.qr(draws.roots[:, order].swapaxes(1, 2), mode="r")
    lower = (upper * np.sign(np.diagonal(upper, 0, 1, 2))[..., None]).swapaxes(1, 2)
    return Identified(draws, lower[:, np.argsort(order)], [names[index] for index in order])


def _by_signs(
    draws: Draws, signs: Mapping[str, Mapping[str, int]], periods: int, rng: np.random.Generator
) -> Identified:
    """Rotates the Cholesky shocks at random, and keeps the rotations whose responses have the signs."""
    names = draws.system.names
    wanted = np.zeros((len(signs), len(names)))
    for shock, of_shock in enumerate(signs.values()):
        wanted[shock, series_indices(names, of_shock, "signs")] = list(of_shock.values())
    cholesky_responses = draws.responses(draws.roots, periods - 1)

    passed_draws: list[int] = []
    passed_rotations = []
    for _ in range(_MOST_ROUNDS):
        indices, rotations = _try_rotations(cholesky_responses, wanted, rng)
        passed_draws += indices.tolist()
        passed_rotations.append(rotations)
        if len(passed_draws) >= len(draws):
            break
    if len(passed_draws) < FEWEST_DRAWS:
        tried = len(draws) * _ROTATIONS_IN_A_ROUND * _MOST_ROUNDS
        raise InputError(
            f"only {len(passed_draws)} of {tried:,} rotations meet these signs, so the data all "
            "but rule them out"
        )

    kept = rng.permutation(len(passed_draws))[: len(draws)]
    kept_draws = draws.take(np.array(passed_draws)[kept])
    impacts = kept_draws.roots @ np.concatenate(passed_rotations)[kept]
    return Identified(kept_draws, impacts, [str(shock) for shock in signs])


def _try_rotations(
    cholesky_responses: Floats, wanted: Floats, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    """Runs one round, and returns the index of the draw and the rotation for each one that passes.

    `wanted` is (shocks, series), with 0 for a free response. Rotations are uniform over matrices
    with orthonormal columns (Rubio-Ramirez, Waggoner and Zha, 2010).
    """
    shocks, series = wanted.shape
    normals = rng.standard_normal((len(cholesky_responses), _ROTATIONS_IN_A_ROUND, series, shocks))
    rotations = np.linalg.qr(normals).Q
    # The axes are d for draw, r for rotation, j for Cholesky shock, s for named shock, t for step
    # and i for series.
    responses = np.einsum("drjs,dtji->drsti", rotations, cholesky_responses, optimize=True)
    agreement = responses * wanted[:, None]
    has_signs = (agreement >= 0).all(axis=(3, 4))
    # A column is as likely as its negative, so a shock with every sign wrong is turned round.
    has_opposite_signs = (agreement <= 0).all(axis=(3, 4))
    passed = np.nonzero((has_signs | has_opposite_signs).all(axis=2))
    rotations = rotations * np.where(has_signs, 1, -1)[:, :, None]
    return passed[0], rotations[passed]
