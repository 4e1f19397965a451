"""Takes a tree from format 2 to format 3.

Every result stays as it was. But the proposals and the unfinished draws belonged to another
estimator, so a replay, an update or a resumed run learns its proposals anew. It starts from the
old proposal at each date of interest, which knows of any modes that were found then.
"""

import numpy as np

from seqpost._ground.types import Tree
from seqpost._sampler.smc.design import Mixture

from .. import netcdf
from ..designs import pack_mixtures, unpack_mixtures
from .parts import designs_in, is_checkpoint, results_in

# A proposal keeps this many components, which is few enough for two proposals to be pooled.
_KEPT_COMPONENTS = 16


def upgrade(tree: Tree) -> None:
    """Changes the tree in place."""
    if is_checkpoint(tree):
        _drop_unfinished_draws(tree["state"])
    for design in designs_in(tree):
        # A replay's checkpoint knows its design by this checksum, so take it before any change.
        design["origin"] = design["origin"] or netcdf.checksum(design)
        design["importance"] = _unfrozen_proposals(_mixtures_by_date(design))
        design.update(shortcut=False, by_flow=False, transports={}, from_draws=False)
    for results in results_in(tree):
        no_checks = {"names": [], "numbers": np.empty((0, 3))}
        results.update(checks=no_checks, group_evidence=None, draws=0, log_share=())


def _drop_unfinished_draws(state: Tree) -> None:
    """Leaves only the simulator's progress in a checkpoint's state."""
    state.pop("survey", None)
    state.pop("weighed", None)
    totals = state.get("totals", {})
    totals.pop("evidence", None)
    totals.pop("tail", None)


def _mixtures_by_date(design: Tree) -> dict[int, Mixture]:
    """Returns the mixture at each date of interest. Format 2 kept those among its "stations"."""
    rows = design["stations"]["numbers"].tolist() if "stations" in design else []
    if not rows:
        return {}
    by_date = {}
    for row, mixture in zip(rows, unpack_mixtures(design["stations"]["proposals"]), strict=True):
        count, is_date_of_interest = int(row[0]), row[3]
        if is_date_of_interest:
            by_date[count] = _heaviest_components(mixture)
    return by_date


def _unfrozen_proposals(mixtures: dict[int, Mixture]) -> Tree:
    """Packs them as format 3 did, with no annealing steps, no known variance and no rounds."""
    rows = [[count, 0, 0.5, np.inf, 0, 0.0] for count in mixtures]
    return {"numbers": np.array(rows, float), "mixtures": pack_mixtures(list(mixtures.values()))}


def _heaviest_components(mixture: Mixture) -> Mixture:
    """Returns the mixture's first fold, cut down to its components of greatest weight."""
    by_weight = np.argsort(-mixture.weights[0], kind="stable")
    kept = np.sort(by_weight[:_KEPT_COMPONENTS])
    weights = mixture.weights[:1, kept]
    return Mixture(
        weights / weights.sum(), mixture.means[:1, kept], mixture.factors[:1, kept], mixture.dof
    )
