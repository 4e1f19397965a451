"""Brings what an earlier format holds up to the present one."""

import math
import re

import numpy as np

from seqpost._ground.estimate import log_of_mean
from seqpost._ground.types import PathLike, Tree
from seqpost._sampler.smc.design import Mixture, Proposal

from . import netcdf
from .designs import pack_proposals, unpack_mixtures
from .results import pack_checks


def read(path: PathLike, kinds: tuple[str, ...]) -> tuple[str, Tree]:
    kind, version, tree = netcdf.read(path, kinds)
    with netcdf.parsing(path):
        tree = _from_version_1(tree) if version == 1 else tree
        tree = _from_version_2(tree) if version <= 2 else tree
        return kind, _from_version_3(tree) if version <= 3 else tree


def _from_version_3(tree: Tree) -> Tree:
    """An update reads its file as the fit's own was read, though the defaults have changed since.

    Overnight returns were kept then, and a FRED-MD code was only a part of the column's name.
    """
    options = tree.get("model", {}).get("options", {})
    if "before" in options:
        options["held"] = options["before"]
    origin = options.get("origin", {})
    if "file" in origin and "kind" in origin:
        reading = options.setdefault("reading", {})
        reading.setdefault("overnight", "keep")
        if re.search(r" \| [1-7]$", str(origin.get("column"))):
            reading.setdefault("kind", origin["kind"])
    return tree


def _from_version_2(node: Tree) -> Tree:
    """Every result stays. Its proposals and unfinished draws were another estimator's.

    So a replay, an update or a checkpoint learns anew, from the simulator's cycles and the old
    proposal at each date of interest, which knows the modes that they lost.
    """
    if "step_proposals" in node:
        stations = node.get("stations", {"numbers": np.empty(0)})
        rows = stations["numbers"].tolist()
        mixtures = unpack_mixtures(stations["proposals"]) if rows else []
        kept = [
            Proposal(int(r[0]), _heaviest(m)) for r, m in zip(rows, mixtures, strict=True) if r[3]
        ]
        origin = node["origin"] or netcdf.checksum(node)
        return node | {"importance": pack_proposals(kept), "shortcut": False, "origin": origin}
    node = {k: _from_version_2(v) if isinstance(v, dict) else v for k, v in node.items()}
    if "group_log_ml" in node:
        node.pop("doubtful", None)
        return node | {"checks": pack_checks(())}
    if "call" in node and "state" in node:
        node["state"] = {k: v for k, v in node["state"].items() if k not in ("survey", "weighed")}
        for name in ("evidence", "tail"):
            node["state"].get("totals", {}).pop(name, None)
    return node


def _heaviest(mixture: Mixture) -> Mixture:
    """Few enough components for two proposals to be pooled."""
    kept = np.sort(np.argsort(-mixture.weights[0], kind="stable")[:16])
    weights, means, factors = (
        x[:1, kept] for x in (mixture.weights, mixture.means, mixture.factors)
    )
    return Mixture(weights / weights.sum(), means, factors, mixture.dof)


def _from_version_1(node: Tree) -> Tree:
    """Plans and results may lie anywhere in a fit or a checkpoint."""
    if "step_proposals" in node:
        return _plan(node)
    node = {k: _from_version_1(v) if isinstance(v, dict) else v for k, v in node.items()}
    return _results(node) if "sampled_evidence" in node else node


def _plan(old: Tree) -> Tree:
    return old | {
        "origin": netcdf.checksum(old),
        "tempering": old["settings"]["tempering"],
        "guide": [],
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
