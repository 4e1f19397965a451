"""The numbers of a pass, and of the simulator alone, as a file holds them."""

import dataclasses

import numpy as np

from seqpost._ground.check import Check
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Tree
from seqpost._sampler.run.results import Estimates, Results
from seqpost._sampler.smc.design import InnerDesign
from seqpost._sampler.smc.simulation import History, Report, Simulation
from seqpost._sampler.smc.totals import Predictive

from .designs import pack_design, unpack_design

# The fields that a file holds just as they are.
_PLAIN = (
    *("seed", "pass_number", "precision", "burn_in", "seconds"),
    *("pareto_k", "group_evidence", "draws"),
)


def pack_checks(checks: tuple[Check, ...]) -> Tree:
    """Their warnings are among the fit's."""
    numbers = np.array([(check.at, check.value, check.limit) for check in checks], float)
    return {"names": [check.name for check in checks], "numbers": numbers.reshape(-1, 3)}


def pack_simulation(found: Simulation | Results) -> Tree:
    history = found.history
    return {
        "plan": pack_design(found.design),
        "device": found.device,
        "test_functions": history.test_functions,
        "group_log_ml": history.group_log_ml,
        "group_log_score": history.group_log_score,
        "cycles": {"rss": history.rss, "correlation": history.correlation},
        "steps": {"acceptance": history.acceptance, "rne": history.rne},
        "likelihood_seconds": history.likelihood_seconds,
        "predictive": found.predictive._asdict(),
        "reports": {str(count): report._asdict() for count, report in found.reports.items()},
        "cloud": found.cloud,
        "log_weights": found.log_weights,
        "checks": pack_checks(found.checks),
        "warnings": found.warnings,
    }


def unpack_simulation(tree: Tree, design: InnerDesign | None = None) -> Simulation:
    history = History(
        test_functions=tuple(tree["test_functions"]),
        **{name: tree[name] for name in ("group_log_ml", "group_log_score", "likelihood_seconds")},
        **tree["cycles"],
        **tree["steps"],
    )
    checks = zip(tree["checks"]["names"], tree["checks"]["numbers"].tolist(), strict=True)
    return Simulation(
        design or unpack_design(tree["plan"]),
        tree["device"],
        history,
        Predictive(**tree["predictive"]),
        {int(count): Report(**report) for count, report in tree["reports"].items()},
        tree["cloud"],
        tree["log_weights"],
        tuple(Check(name, int(at), value, limit, "") for name, (at, value, limit) in checks),
        tuple(tree["warnings"]),
    )


def pack_results(results: Results) -> Tree:
    estimates = results.estimates._asdict()
    return pack_simulation(results) | {
        **{name: getattr(results, name) for name in _PLAIN},
        "theta_names": results.theta_names,
        "estimates": {name: dataclasses.astuple(one) for name, one in estimates.items()},
        "log_share": dataclasses.astuple(results.log_share) if results.log_share else (),
    }


def unpack_results(tree: Tree, design: InnerDesign | None = None) -> Results:
    return Results(
        **vars(unpack_simulation(tree, design)),
        **{name: tree[name] for name in _PLAIN if name in tree},
        theta_names=tuple(tree["theta_names"]),
        estimates=Estimates(**{name: Estimate(*one) for name, one in tree["estimates"].items()}),
        log_share=Estimate(*tree["log_share"]) if tree.get("log_share") else None,
    )
