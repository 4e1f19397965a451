"""The numbers of a finished pass, as plain data."""

import dataclasses
import math

import numpy as np

from .._ground.estimate import Estimate, log_of_mean
from .._ground.types import Floats, Tree
from .evidence import assess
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
    # The value and NSE from importance sampling, if that is the estimate to trust, and what each
    # group's log ML has gained through updates since.
    sampled_evidence: tuple[float, ...]
    group_gain: Floats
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
    # How far importance sampling was from log ML, if that is more than their errors explain.
    discrepancy: float = 0.0

    @property
    def size(self) -> int:
        return int(self.plan.model["size"])

    @property
    def log_ml(self) -> Estimate:
        return self._estimate(self.group_log_ml)

    @property
    def log_ml_pooled(self) -> Estimate:
        return dataclasses.replace(self.log_ml, value=float(self.predictive["log_pl"].sum()))

    @property
    def log_score(self) -> Estimate:
        return self._estimate(self.group_log_score)

    def _estimate(self, by_group: Floats) -> Estimate:
        """A sum of log predictive likelihoods. Its NSE counts an error that all the groups share."""
        found = log_of_mean(by_group)
        return dataclasses.replace(found, nse=math.hypot(found.nse, self.discrepancy))

    @property
    def evidence(self) -> Estimate:
        if not self.sampled_evidence:
            return log_of_mean(self.group_log_ml)
        (value, nse), gain = self.sampled_evidence, log_of_mean(self.group_gain)
        return Estimate(value + gain.value, math.hypot(nse, gain.nse), gain.groups)

    def to_tree(self) -> Tree:
        return vars(self) | {"plan": self.plan.to_tree()}

    @classmethod
    def from_tree(cls, tree: Tree) -> "Results":
        fields: Tree = {name: tuple(v) if isinstance(v, list) else v for name, v in tree.items()}
        fields["plan"] = Plan.from_tree(tree["plan"])
        return cls(**fields)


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
    if (spread := sums["log_ml"].std(ddof=1)) > _GROUP_SPREAD:
        warnings.append(
            f"The groups' log ML estimates have a standard deviation of {spread:.1f}, so log_ml is "
            "probably too low and its NSE too small. Use more particles in each group."
        )
    sampled, k, notes, discrepancy = assess(sums)
    warnings += notes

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
        sampled_evidence=(sampled.value, sampled.nse) if sampled else (),
        group_gain=np.zeros(job.groups),
        pareto_k=k,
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
        discrepancy=discrepancy,
    )
