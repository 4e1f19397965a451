"""Packs the numbers of a pass into a tree, and unpacks them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._ground.check import Check
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Tree
from seqpost._sampler.run.results import Estimates, Results
from seqpost._sampler.smc.design import InnerDesign
from seqpost._sampler.smc.simulation import History, Report
from seqpost._sampler.smc.totals import Predictive

from .designs import pack_design, unpack_design

# The fields of `Results` that a file holds just as they are, under their own names.
_PLAIN_FIELDS = (
    "seed",
    "pass_number",
    "precision",
    "burn_in",
    "seconds",
    "pareto_k",
    "group_evidence",
    "draws",
    "device",
    "cloud",
    "log_weights",
)


def pack_results(results: Results) -> Tree:
    """Packs a finished pass."""
    history = results.history
    return {name: getattr(results, name) for name in _PLAIN_FIELDS} | {
        "plan": pack_design(results.design),
        "theta_names": results.theta_names,
        "estimates": _pack_estimates(results.estimates._asdict()),
        "log_mls": _pack_estimates(results.log_mls),
        "log_share": dataclasses.astuple(results.log_share) if results.log_share else (),
        "log_edge": dataclasses.astuple(results.log_edge) if results.log_edge else (),
        "test_functions": history.test_functions,
        "group_log_ml": history.group_log_ml,
        "group_log_score": history.group_log_score,
        "cycles": {"rss": history.rss, "correlation": history.correlation},
        "steps": {"acceptance": history.acceptance, "rne": history.rne},
        "likelihood_seconds": history.likelihood_seconds,
        "predictive": results.predictive._asdict(),
        "reports": {str(count): report._asdict() for count, report in results.reports.items()},
        "checks": _pack_checks(results.checks),
        "warnings": results.warnings,
    }


def unpack_results(tree: Tree, design: InnerDesign | None = None) -> Results:
    """Reverses `pack_results`. A `design` takes the place of the tree's own."""
    history = History(
        test_functions=tuple(tree["test_functions"]),
        group_log_ml=tree["group_log_ml"],
        group_log_score=tree["group_log_score"],
        likelihood_seconds=tree["likelihood_seconds"],
        **tree["cycles"],
        **tree["steps"],
    )
    return Results(
        **{name: tree[name] for name in _PLAIN_FIELDS},
        design=design or unpack_design(tree["plan"]),
        theta_names=tuple(tree["theta_names"]),
        estimates=Estimates(**{name: Estimate(*one) for name, one in tree["estimates"].items()}),
        log_mls={int(count): Estimate(*one) for count, one in tree["log_mls"].items()},
        log_share=Estimate(*tree["log_share"]) if tree["log_share"] else None,
        log_edge=Estimate(*tree["log_edge"]) if tree["log_edge"] else None,
        history=history,
        predictive=unpack_record(tree["predictive"]),
        reports={int(count): Report(**report) for count, report in tree["reports"].items()},
        checks=_unpack_checks(tree["checks"]),
        warnings=tuple(tree["warnings"]),
    )


def unpack_record(tree: Tree) -> Predictive:
    """Returns a predictive record from its columns. A file holds truth values as integers."""
    return Predictive(**tree)._replace(rough=tree["rough"].astype(bool))


def _pack_estimates(estimates: Mapping[Any, Estimate]) -> Tree:
    return {str(key): dataclasses.astuple(estimate) for key, estimate in estimates.items()}


def _pack_checks(checks: tuple[Check, ...]) -> Tree:
    """Packs the diagnostics without their effects, which the fit's warnings and NSEs already show."""
    numbers = np.array([(check.at, check.value, check.limit) for check in checks], float)
    return {"names": [check.name for check in checks], "numbers": numbers.reshape(-1, 3)}


def _unpack_checks(tree: Tree) -> tuple[Check, ...]:
    rows = zip(tree["names"], tree["numbers"].tolist(), strict=True)
    return tuple(Check(name, int(at), value, limit, "") for name, (at, value, limit) in rows)
