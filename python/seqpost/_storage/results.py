"""Packs the numbers of a pass, or of the simulator alone, into a tree, and unpacks them."""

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
)


def pack_results(results: Results) -> Tree:
    """Packs a finished pass."""
    tree = pack_simulation(results)
    tree |= {name: getattr(results, name) for name in _PLAIN_FIELDS}
    tree["theta_names"] = results.theta_names
    tree["estimates"] = {
        name: dataclasses.astuple(estimate)
        for name, estimate in results.estimates._asdict().items()
    }
    tree["log_share"] = dataclasses.astuple(results.log_share) if results.log_share else ()
    return tree


def unpack_results(tree: Tree, design: InnerDesign | None = None) -> Results:
    """Reverses `pack_results`. A `design` takes the place of the tree's own."""
    estimates = {name: Estimate(*numbers) for name, numbers in tree["estimates"].items()}
    return Results(
        **vars(unpack_simulation(tree, design)),
        **{name: tree[name] for name in _PLAIN_FIELDS},
        theta_names=tuple(tree["theta_names"]),
        estimates=Estimates(**estimates),
        log_share=Estimate(*tree["log_share"]) if tree["log_share"] else None,
    )


def pack_simulation(simulation: Simulation | Results) -> Tree:
    """Packs the simulator's output, or the fields that a finished pass shares with it."""
    history = simulation.history
    return {
        "plan": pack_design(simulation.design),
        "device": simulation.device,
        "test_functions": history.test_functions,
        "group_log_ml": history.group_log_ml,
        "group_log_score": history.group_log_score,
        "cycles": {"rss": history.rss, "correlation": history.correlation},
        "steps": {"acceptance": history.acceptance, "rne": history.rne},
        "likelihood_seconds": history.likelihood_seconds,
        "predictive": simulation.predictive._asdict(),
        "reports": {str(count): report._asdict() for count, report in simulation.reports.items()},
        "cloud": simulation.cloud,
        "log_weights": simulation.log_weights,
        "checks": pack_checks(simulation.checks),
        "warnings": simulation.warnings,
    }


def unpack_simulation(tree: Tree, design: InnerDesign | None = None) -> Simulation:
    """Reverses `pack_simulation`. A `design` takes the place of the tree's own."""
    history = History(
        test_functions=tuple(tree["test_functions"]),
        group_log_ml=tree["group_log_ml"],
        group_log_score=tree["group_log_score"],
        likelihood_seconds=tree["likelihood_seconds"],
        **tree["cycles"],
        **tree["steps"],
    )
    return Simulation(
        design=design or unpack_design(tree["plan"]),
        device=tree["device"],
        history=history,
        predictive=Predictive(**tree["predictive"]),
        reports={int(count): Report(**report) for count, report in tree["reports"].items()},
        cloud=tree["cloud"],
        log_weights=tree["log_weights"],
        checks=_unpack_checks(tree["checks"]),
        warnings=tuple(tree["warnings"]),
    )


def pack_checks(checks: tuple[Check, ...]) -> Tree:
    """Packs the diagnostics without their warnings, since the fit's own warnings include those."""
    numbers = np.array([(check.at, check.value, check.limit) for check in checks], float)
    return {"names": [check.name for check in checks], "numbers": numbers.reshape(-1, 3)}


def _unpack_checks(tree: Tree) -> tuple[Check, ...]:
    rows = zip(tree["names"], tree["numbers"].tolist(), strict=True)
    return tuple(Check(name, int(at), value, limit, "") for name, (at, value, limit) in rows)
