"""The numbers of a finished pass, as plain data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._ground.check import Check
from .._ground.estimate import Estimate, log_of_mean
from .._ground.types import Floats, Tree
from .._native.hardware import Device
from .job import Job
from .plan import Plan
from .statistics import summarise
from .totals import Totals

# Beyond this spread of the groups' log ML, a few groups carry the mean and the NSE is too small.
_GROUP_SPREAD = 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """The fields' names are those of the stored format."""

    plan: Plan
    seed: int
    pass_number: int
    precision: str
    device: str
    burn_in: int | None
    theta_names: tuple[str, ...]
    test_functions: tuple[str, ...]
    group_log_ml: Floats
    group_log_score: Floats
    # The value, NSE and groups of each of log_ml, log_score, evidence and log_ml_smc.
    estimates: Tree
    pareto_k: float | None
    predictive: Tree
    cycles: Tree
    steps: Tree
    reports: Tree
    cloud: Floats
    log_weights: Floats
    warnings: tuple[str, ...]
    seconds: float
    likelihood_seconds: float
    # The diagnostics: their `names`, and `numbers` with a row of date, value and limit for each.
    checks: Tree
    # Importance sampling's log ML by group, where it was last estimated afresh, and its draws.
    group_evidence: Floats | None = None
    draws: int = 0
    # Where the prior is restricted: the log of its valid share, with that's NSE and groups.
    log_share: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        return int(self.plan.model["size"])

    def estimate(self, name: str) -> Estimate:
        if name == "log_ml_pooled":
            total = float(self.predictive["log_pl"].sum())
            return dataclasses.replace(self.estimate("log_ml"), value=total)
        return Estimate(*self.estimates[name])

    def checked(self, checks: Sequence[Check]) -> "Results":
        """With these diagnostics too, and the warnings of those that failed."""
        rows = np.reshape([check[1:4] for check in checks], (-1, 3))
        table = {
            "names": [*self.checks["names"], *(check.name for check in checks)],
            "numbers": np.vstack([self.checks["numbers"].reshape(-1, 3), rows]),
        }
        warnings = (*self.warnings, *(check.warning for check in checks if not check.passed))
        return dataclasses.replace(self, checks=table, warnings=tuple(dict.fromkeys(warnings)))

    def to_tree(self) -> Tree:
        return vars(self) | {"plan": self.plan.to_tree()}

    @classmethod
    def from_tree(cls, tree: Tree) -> "Results":
        fields: Tree = {name: tuple(v) if isinstance(v, list) else v for name, v in tree.items()}
        fields["plan"] = Plan.from_tree(tree["plan"])
        return cls(**fields)


def as_estimates(log_ml: Estimate, log_score: Estimate, log_ml_smc: Estimate) -> Tree:
    named = {"log_ml": log_ml, "evidence": log_ml, "log_score": log_score, "log_ml_smc": log_ml_smc}
    return {name: list(dataclasses.astuple(estimate)) for name, estimate in named.items()}


def product_estimates(group_log_ml: Floats, group_log_score: Floats) -> Tree:
    """The paper's estimator throughout."""
    log_ml = log_of_mean(group_log_ml)
    return as_estimates(log_ml, log_of_mean(group_log_score), log_ml)


def no_checks() -> Tree:
    return {"names": [], "numbers": np.empty((0, 3))}


def _group_spread(group_log_ml: Floats, size: int) -> Check:
    spread = float(group_log_ml.std(ddof=1))
    warning = (
        f"The groups' log ML estimates have a standard deviation of {spread:.1f}, so log_ml is "
        "probably too low and its NSE too small. Use more particles in each group."
    )
    return Check("group_spread", size, spread, _GROUP_SPREAD, warning)


def build_results(
    job: Job,
    plan: Plan,
    totals: Totals,
    pass_number: int,
    endings: list[list[float]] | None,
    seconds: float,
) -> Results:
    """`endings` is the adaptive policy's account of its cycles; a replay has none."""
    model, sums = job.model, totals.sums
    warning = (
        f"The log density was NaN in {sums['nan_count']:,} evaluations, which counted as minus "
        "infinity. If that is not overflow, the prior allows values that the model does not."
    )
    checks = [Check("nan_densities", model.size, sums["nan_count"], 0, warning)]
    if not plan.settings.evidence:
        checks.append(_group_spread(sums["log_ml"], model.size))

    acceptance, rne = totals.step_statistics()
    last_stages = sums["cycle_ends"] - 1
    correlation = [np.nan] * len(last_stages) if endings is None else [left for left, _ in endings]
    return Results(
        plan=plan,
        seed=job.seed,
        pass_number=pass_number,
        precision=job.precision,
        device=", ".join(sums["device"]),
        burn_in=job.burn_in,
        theta_names=model.prior.theta_names,
        test_functions=model.test_functions(plan.settings),
        group_log_ml=sums["log_ml"],
        group_log_score=sums["log_score"],
        estimates=product_estimates(sums["log_ml"], sums["log_score"]),
        pareto_k=None,
        predictive=totals.predictive(),
        cycles={"rss": totals.stage_rss()[last_stages], "correlation": np.array(correlation)},
        steps={"acceptance": acceptance, "rne": rne},
        reports={
            key: {
                "names": report["names"],
                "table": summarise(report["moments"][:, 0], report["moments"][:, 1], job.particles),
            }
            for key, report in sums["reports"].items()
        },
        cloud=sums["cloud"],
        log_weights=sums["log_weights"],
        warnings=(*model.warnings, *sums["note"], *plan.warnings),
        seconds=seconds,
        likelihood_seconds=sums["likelihood_seconds"],
        checks=no_checks(),
    ).checked(checks)


def without_simulator(
    job: Job, plan: Plan, stops: list[int], pass_number: int, device: Device
) -> Results:
    """What importance sampling then fills in."""
    model, unknown, nothing = job.model, np.full(job.groups, np.nan), np.empty(0)
    blank = dict.fromkeys(("log_pl", "nse", "pit", "rss"), np.full(len(stops), np.nan))
    return Results(
        plan=plan,
        seed=job.seed,
        pass_number=pass_number,
        precision=job.precision,
        device=str(device),
        burn_in=job.burn_in,
        theta_names=model.prior.theta_names,
        test_functions=(),
        group_log_ml=unknown,
        group_log_score=unknown,
        estimates={},
        pareto_k=None,
        predictive={"observations": np.array(stops)} | blank,
        cycles={"rss": nothing, "correlation": nothing},
        steps={"acceptance": nothing, "rne": np.empty((0, 0))},
        reports={},
        cloud=nothing,
        log_weights=nothing,
        warnings=(*model.warnings, *filter(None, [device.note]), *plan.warnings),
        seconds=0.0,
        likelihood_seconds=0.0,
        checks=no_checks(),
    )
