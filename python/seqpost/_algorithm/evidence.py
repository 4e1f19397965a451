"""Log ML by importance sampling, from a mixture fitted to the final particles."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._ground.estimate import Estimate, log_of_mean
from .._ground.seeds import host_generator
from .._ground.types import Floats, Tree
from . import mixtures
from .plan import Mixture, Plan
from .population import Population

_SHARE_OF_WORK = 0.04
_MOST_ROUNDS = 16
# Above this the weights' tail is too heavy for the estimate to settle (Vehtari et al., 2024).
PARETO_LIMIT = 0.7
DISAGREEMENT = 4


def plan_evidence(population: Population, plan: Plan, start: Mixture | None) -> tuple[Mixture, int]:
    """The proposal, and how many draws to make for each particle."""
    settings, batch = plan.settings, population.batch
    fitter = mixtures.MixtureFitter(population, settings.components, settings.tail_dof)
    fitted = fitter.fit(start, 3, host_generator(batch.seed, batch.pass_number, "evidence"))
    # Heavier tails bound the weights along a curved ridge, and in few dimensions waste few draws.
    proposal = dataclasses.replace(fitted, dof=min(fitted.dof, population.dims + 2))
    passes = sum(len(c.steps) * c.position.stop for c in plan.cycles) / population.model.size
    return mixtures.guarded(proposal), int(np.clip(_SHARE_OF_WORK * passes, 1, _MOST_ROUNDS))


def tail_length(draws: int) -> int:
    return int(min(draws / 5, 3 * math.sqrt(draws))) + 1


def largest(values: Floats, count: int) -> Floats:
    """The `count` largest values, in increasing order."""
    values = values.ravel()
    return np.sort(np.partition(values, -count)[-count:] if count < len(values) else values)


def draw_evidence(population: Population, plan: Plan, all_groups: int) -> tuple[Floats, Floats]:
    """Each group's log mean weight, and enough of the largest log weights for the tail check."""
    assert plan.evidence is not None
    draws = plan.evidence_rounds * population.batch.particles
    totals, tail = np.full(population.batch.groups, -np.inf), np.empty(0)
    for number in range(plan.evidence_rounds):
        logs = population.importance_draw(plan.evidence, number)
        shift = np.nan_to_num(logs.max(axis=1), neginf=0)
        with np.errstate(divide="ignore"):
            totals = np.logaddexp(totals, shift + np.log(np.exp(logs - shift[:, None]).sum(axis=1)))
        tail = largest(np.append(tail, logs), tail_length(all_groups * draws))
    return totals - math.log(draws), tail


def pareto_k(tail: Floats) -> float:
    """The shape of a generalised Pareto fit to sorted log weights (Zhang and Stephens, 2009)."""
    if len(tail) < 10 or not np.isfinite(tail[0]):
        return math.inf
    weights = np.exp(tail - tail[-1])
    excess = weights[1:] - weights[0]
    count = len(excess)
    if (quartile := excess[count // 4]) <= 1e-200:
        return math.inf
    points = 30 + int(math.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    with np.errstate(all="ignore"):
        fit = np.nan_to_num(count * (np.log(-rates / shapes) - shapes - 1), nan=-np.inf)
    posterior = np.exp(fit - fit.max())
    return float(np.log1p(-(posterior @ rates / posterior.sum()) * excess).mean())


def disagree(one: Estimate, other: Estimate, errors: float) -> bool:
    # The margin is for rounding, where the likelihood is so flat that both NSEs vanish.
    return abs(one.value - other.value) > errors * math.hypot(one.nse, other.nse) + 1e-9


class Assessment(NamedTuple):
    """`sampled` is the importance-sampling estimate, if it is the one to trust.

    `discrepancy` is its distance from `log_ml`, if that is more than their errors explain.
    """

    sampled: Estimate | None
    pareto_k: float | None
    warnings: list[str]
    discrepancy: float = 0.0


def assess(sums: Tree) -> Assessment:
    """Checks importance sampling's tail, and then its agreement with `log_ml`."""
    if not sums["evidence"].size:
        return Assessment(None, None, [])
    if (k := pareto_k(sums["tail"])) > PARETO_LIMIT:
        warning = (
            f"Importance sampling failed its tail check (Pareto k = {k:.2f}, above {PARETO_LIMIT}), "
            "so evidence falls back to log_ml. The particles may have missed a tail of the "
            "posterior, or a whole mode; confirm with more particles, a higher min_steps or "
            "tempering='power'."
        )
        return Assessment(None, k, [warning])
    log_ml, sampled = log_of_mean(sums["log_ml"]), log_of_mean(sums["evidence"])
    if disagree(log_ml, sampled, DISAGREEMENT):
        gap = abs(sampled.value - log_ml.value)
        warning = (
            f"log_ml ({log_ml}) and importance sampling ({sampled}) differ by more than "
            f"{DISAGREEMENT} combined errors, so one of them is off, and each NSE is "
            "widened to span both. Use more particles, a higher min_steps or tempering='power', "
            "and confirm with hybrid=True."
        )
        widened = Estimate(sampled.value, max(sampled.nse, gap / 2), sampled.groups)
        return Assessment(widened, k, [warning], gap)
    return Assessment(sampled if sampled.nse <= log_ml.nse else None, k, [])
