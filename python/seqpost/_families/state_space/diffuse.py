"""The units of a state space's diffuse states, as the first observations show them.

The diffuse likelihood depends on those units, so two models compare only if they have the same.
"""

from collections.abc import Iterable

import numpy as np

from seqpost._ground.types import Floats

# Loadings that are scaled to unit size count as dependent below this singular value.
_RANK_TOLERANCE = 1e-10


def first_loadings(systems: Iterable[tuple[Floats, Floats]], is_diffuse: np.ndarray) -> Floats:
    """Returns how the first informative values load on the first row's diffuse states.

    A value is informative if it says something new about those states, and has a row in the result.
    `systems` gives each row's transition matrix, and the design of the series that it observes.
    """
    # The effect of each first diffuse state on the present state.
    effects = np.eye(len(is_diffuse))[:, is_diffuse]
    diffuse_count = effects.shape[1]
    independent = np.empty((0, diffuse_count))
    for row, (transition, design) in enumerate(systems):
        if row > 0:
            effects = transition @ effects
        for loadings in design @ effects:
            if not np.isfinite(loadings).all():
                return independent
            trial = np.vstack([independent, loadings])
            if np.linalg.matrix_rank(trial / state_units(trial), _RANK_TOLERANCE) == len(trial):
                independent = trial
            if len(independent) == diffuse_count:
                return independent
    return independent


def state_units(loadings: Floats) -> Floats:
    """Returns how far a unit of each state moves the data, or one for a state that is never seen."""
    sizes = abs(loadings).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, 1)


def log_volume(loadings: Floats) -> float:
    """Returns the sum of the log diffuse variances F_inf, or NaN if some state stays diffuse."""
    if len(loadings) < loadings.shape[1]:
        return np.nan
    return 2 * float(np.linalg.slogdet(loadings)[1])
