"""The units of a state space's diffuse states, as the first observations show them."""

from collections.abc import Iterable

import numpy as np

from seqpost._ground.types import Floats


def first_loadings(systems: Iterable[tuple[Floats, Floats]], is_diffuse: np.ndarray) -> Floats:
    """On the first row's diffuse states, of each value that says something new about them.

    `systems` gives each row's transition, and the design of the series that it observes.
    """
    effects = np.eye(len(is_diffuse))[:, is_diffuse]
    independent = np.empty((0, effects.shape[1]))
    for row, (transition, design) in enumerate(systems):
        effects = transition @ effects if row else effects
        for loadings in design @ effects:
            if not np.isfinite(loadings).all():
                return independent
            trial = np.vstack([independent, loadings])
            if np.linalg.matrix_rank(trial / units(trial), 1e-10) == len(trial):
                independent = trial
            if len(independent) == effects.shape[1]:
                return independent
    return independent


def units(loadings: Floats) -> Floats:
    """How far a unit of each state moves the data, or one for a state that is never seen."""
    sizes = abs(loadings).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, 1)


def log_volume(loadings: Floats) -> float:
    """The sum of log F_inf over the diffuse steps, or NaN if some state stays diffuse."""
    if len(loadings) < loadings.shape[1]:
        return np.nan
    return 2 * float(np.linalg.slogdet(loadings)[1])
