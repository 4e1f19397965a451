"""Brings what an earlier format holds up to the present one."""

import math

import numpy as np

from .._algorithm.plan import pack_stations
from .._ground.estimate import log_of_mean
from .._ground.types import PathLike, Tree
from . import netcdf


def read(path: PathLike, kinds: tuple[str, ...]) -> tuple[str, Tree]:
    kind, version, tree = netcdf.read(path, kinds)
    with netcdf.parsing(path):
        return kind, _from_version_1(tree) if version == 1 else tree


def _from_version_1(node: Tree) -> Tree:
    """Plans and results may lie anywhere in a fit or a checkpoint."""
    if "step_proposals" in node:
        return _plan(node)
    node = {k: _from_version_1(v) if isinstance(v, dict) else v for k, v in node.items()}
    return _results(node) if "sampled_evidence" in node else node


def _plan(old: Tree) -> Tree:
    """It has no stations, so a replay or an update surveys the sample first."""
    return old | {
        "origin": netcdf.checksum(old),
        "tempering": old["settings"]["tempering"],
        "guide": [],
        "recycled": np.tile([math.nan, math.inf], (len(old["positions"]), 1)),
        "stations": pack_stations([]),
    }


def _results(old: Tree) -> Tree:
    """Each estimate stays what that release reported."""
    sampled, gain = old.pop("sampled_evidence"), log_of_mean(old.pop("group_gain"))
    gap = old.pop("discrepancy", 0.0)
    log_ml, score = log_of_mean(old["group_log_ml"]), log_of_mean(old["group_log_score"])
    evidence = (sampled[0] + gain.value, math.hypot(sampled[1], gain.nse)) if sampled else None
    estimates = {
        "log_ml": (log_ml.value, math.hypot(log_ml.nse, gap)),
        "log_score": (score.value, math.hypot(score.nse, gap)),
        "log_ml_smc": (log_ml.value, log_ml.nse),
        "evidence": evidence or (log_ml.value, log_ml.nse),
    }
    return old | {"estimates": {name: [*pair, log_ml.groups] for name, pair in estimates.items()}}
