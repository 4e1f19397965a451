"""Mixed precision errs alike in every group, by more than the smaller NSEs. Double shows how much."""

import numpy as np

from .._algorithm.plan import Position, Station
from .._algorithm.population import Population
from .._core import Array, CloudRow
from .weights import log_mean

UNSTABLE = (
    "Rounding changes the log likelihood by over a nat in much of the posterior, so these results "
    "are not to be trusted. Either the model's recursion is chaotic there, as an EGARCH's can be "
    "when one return is too extreme for its errors (use heavier tails, or more components), or the "
    'likelihood needs precision="double".'
)
# The share of the posterior in which that may happen.
_TOLERATED = 0.02


def rounding_at(station: Station, mixed: Population) -> tuple[float, bool]:
    """What to add to log ML, and whether rounding does more harm than that can mend."""
    mixed.adopt(logs := mixed.importance_draw(station.proposal, Position.whole(station.count), 0))
    if not (alive := logs[0] > -np.inf).any():
        return 0.0, False
    logs, dims = logs[0, alive], mixed.dims
    cloud = mixed.engine.read(Array.current, 0, dims + len(CloudRow))[:, 0, alive]
    double = mixed.model.log_likelihood(cloud[:dims], station.count, mixed.device, "double")
    errors = double - cloud[dims + CloudRow.log_likelihood]
    # A chaotic draw says nothing of its neighbours, and one of them could swamp the correction.
    is_stable = abs(errors) < 1
    level = log_mean(np.where(is_stable, logs, -np.inf))
    if np.exp(level - log_mean(logs)) < 1 - _TOLERATED:
        return 0.0, True
    return float(log_mean(np.where(is_stable, logs + errors, -np.inf)) - level), False
