"""The numbers of a finished pass, as plain data."""

import dataclasses

import numpy as np

from .._ground.estimate import Estimate, log_of_mean
from .._ground.types import Floats, Tree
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
    # Whether importance sampling failed a check.
    doubtful: bool = False

    @property
    def size(self) -> int:
        return int(self.plan.model["size"])

    def estimate(self, name: str) -> Estimate:
        if name == "log_ml_pooled":
            total = float(self.predictive["log_pl"].sum())
            return dataclasses.replace(self.estimate("log_ml"), value=total)
        return Estimate(*self.estimates[name])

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


def spread_warnings(group_log_ml: Floats) -> list[str]:
    if (spread := group_log_ml.std(ddof=1)) <= _GROUP_SPREAD:
        return []
    return [
        f"The groups' log ML estimates have a standard deviation of {spread:.1f}, so log_ml is "
        "probably too low and its NSE too small. Use more particles in each group."
    ]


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
    warnings = [*model.warnings, *sums["note"], *plan.warnings]
    if sums["nan_count"]:
        warnings.append(
            f"The log density was NaN in {sums['nan_count']:,} evaluations, which counted as minus "
            "infinity. If that is not overflow, the prior allows values that the model does not."
        )
    if not plan.settings.evidence:
        warnings += spread_warnings(sums["log_ml"])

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
        warnings=tuple(warnings),
        seconds=seconds,
        likelihood_seconds=sums["likelihood_seconds"],
    )
