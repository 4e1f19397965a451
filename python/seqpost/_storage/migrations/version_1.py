"""Takes a tree from format 1 to format 2."""

import math

from seqpost._ground.estimate import log_of_mean
from seqpost._ground.types import Tree

from .. import netcdf
from .parts import designs_in, results_in


def upgrade(tree: Tree) -> None:
    """Changes the tree in place."""
    for design in designs_in(tree):
        # A replay's checkpoint knows its design by this checksum, so take it before any change.
        design["origin"] = netcdf.checksum(design)
        design["tempering"] = design["settings"]["tempering"]
        design["guide"] = []
    for results in results_in(tree):
        results["estimates"] = _reported_estimates(results)


def _reported_estimates(results: Tree) -> Tree:
    """Returns the estimates that the release reported, which it derived from the groups' numbers.

    Log ML and the log score are the paper's estimator. Where importance sampling disagreed with it,
    the release added the discrepancy to the NSE. The evidence is importance sampling's own estimate,
    or the paper's again if that failed.
    """
    discrepancy = results.get("discrepancy", 0.0)
    log_ml = log_of_mean(results["group_log_ml"])
    log_score = log_of_mean(results["group_log_score"])
    evidence = [log_ml.value, log_ml.nse]
    if results["sampled_evidence"]:
        value, nse = results["sampled_evidence"][:2]
        # The gain is the log predictive likelihood of any observations that came after the sampling.
        gain = log_of_mean(results["group_gain"])
        evidence = [value + gain.value, math.hypot(nse, gain.nse)]
    return {
        "log_ml": [log_ml.value, math.hypot(log_ml.nse, discrepancy), log_ml.groups],
        "log_score": [log_score.value, math.hypot(log_score.nse, discrepancy), log_ml.groups],
        "log_ml_smc": [log_ml.value, log_ml.nse, log_ml.groups],
        "evidence": [*evidence, log_ml.groups],
    }
