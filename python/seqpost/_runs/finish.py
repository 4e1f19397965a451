"""The default's stages after the simulator: learn and freeze the proposals, then estimate once."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from .._algorithm.job import Job
from .._algorithm.plan import Frozen, Plan, pack_proposals, unpack_proposals
from .._algorithm.population import Batch, Population, Weights
from .._algorithm.results import Results, as_estimates
from .._ground.check import Check
from .._ground.estimate import Estimate
from .._ground.types import Tree
from .._importance import annealing, chains, estimates, estimating, freezing
from .._importance.learning import AT_A_DATE_OF_INTEREST, Learner, along_the_record, record_dates
from .._importance.weights import largest, pareto_k, tail_length
from .._native.hardware import Device
from .memory import population_for, room_for
from .workers import Observers, Watcher, Workers

# The record keeps a number for each group and observation, so its size has limits.
_RECORD_GROUPS, _RECORD_PARTICLES = 32, 4096


def learnt(job: Job, plan: Plan, device: Device, observers: Observers, first: int = 0) -> Plan:
    """The plan, with a frozen proposal at each date from `first` on that has none and needs one."""
    if plan.by_flow:
        return _with_transports(job, plan, device, observers)
    learner, size = Learner(job, plan, device), job.model.size
    saved = unpack_proposals(observers.state["learnt"]) if "learnt" in observers.state else ()
    found = {proposal.count: proposal for proposal in saved or plan.proposals}
    wanted = [date for date in freezing.dates_of_interest(job, plan) if date > first]
    grid = record_dates(first, size) if plan.tempering == "data" else []
    dates = sorted({*wanted, *grid}, reverse=True)

    def learn(count: int) -> None:
        if count in found and (found[count].rounds or count not in wanted):
            return
        later, earlier = [c for c in found if c >= count], [c for c in found if c < count]
        near = [found[c] for c in sorted(later)[:1] + sorted(earlier)[-1:]]
        proposal = learner.at(
            count,
            AT_A_DATE_OF_INTEREST if count in wanted else along_the_record(job.model.prior.dims),
            near,
        )
        assert proposal, "the simulator's cycles or a later proposal give every date a start"
        rounds = freezing.usual_rounds(job, proposal) if count in wanted else 0
        found[count] = proposal._replace(rounds=rounds)
        observers.offer(lambda: observers.state | {"learnt": pack_proposals(list(found.values()))})

    for number, count in enumerate(dates):
        observers.show("learning", 0.9 * sum(dates[:number]) / sum(dates), "")
        learn(count)
    # Stretches are divided breadth first, until pilots pass them or the dates have trebled.
    pending, spare = list(itertools.pairwise(dates[::-1] if grid else [])), 2 * len(dates)
    while pending and spare:
        near, far = pending.pop(0)
        if middle := learner.weakest(found[near], found[far]):
            learn(middle)
            pending, spare = [*pending, (near, middle), (middle, far)], spare - 1
    observers.state.pop("learnt", None)
    observers.show("learning", 1.0, "")
    return dataclasses.replace(plan, proposals=tuple(found[count] for count in sorted(found)))


def _with_transports(job: Job, plan: Plan, device: Device, observers: Observers) -> Plan:
    found, dates = (
        {one.count: one for one in plan.transports},
        freezing.dates_of_interest(job, plan),
    )
    for number, count in enumerate(dates):

        def show(share: float, done: int = number) -> None:
            observers.show("learning", (done + share) / len(dates), "")

        if count not in found:
            transport = chains.transport_at(job, count, device, show)
            found[count] = transport._replace(rounds=freezing.transport_rounds(job, transport))
    observers.show("learning", 1.0, "")
    return dataclasses.replace(plan, transports=tuple(found[count] for count in sorted(found)))


def _task(
    work: Callable[[Population], Tree],
    job: Job,
    plan: Plan,
    batch: Batch,
    device: Device,
    saved: Tree | None,
    watcher: Watcher,
) -> Tree:
    return work(population_for(job, plan, batch, device))


@dataclasses.dataclass
class Estimation:
    """Shares the draws among workers, a batch of groups at a time. A checkpoint holds each batch."""

    job: Job
    simulated: Results
    workers: Workers
    observers: Observers
    batch_groups: int | None = None
    # The work that is done and all that there is, for the progress bar.
    _done: float = 0.0
    _whole: float = math.inf

    def results(self, first: int = 0, start: Estimate | None = None) -> Results:
        """An update estimates only what follows observation `first`, where log ML was `start`."""
        job, simulated, plan = self.job, self.simulated, self.simulated.plan
        dates, size = freezing.dates_of_interest(job, plan), job.model.size
        proposals = [
            one._replace(rounds=freezing.rounds_for(job, one))
            for one in plan.frozen
            if one.count in dates and one.count > first
        ]
        costs = [one.count * one.rounds * (one.steps + 1) for one in proposals]
        self._done, self._whole = 0.0, sum(costs) + 2.0 * size * (plan.tempering == "data")
        known, checks = {first: start or Estimate(0.0, 0.0, job.groups)}, list[Check]()
        reports = dict(simulated.reports)
        for proposal, cost in zip(proposals, costs, strict=True):
            drawn, count = self._at(proposal, cost), proposal.count
            known[count], draws = (
                estimates.log_ml(drawn),
                proposal.rounds * job.groups * job.particles,
            )
            smc = simulated.estimate("log_ml_smc") if count == size and plan.has_simulator else None
            checks += estimates.checks_at(proposal, drawn, draws, smc)
            if "moments" in drawn["by_group"]:
                table = estimates.moments_table(drawn, job.particles)
                reports[str(count)] = {"names": drawn["names"], "table": table}
        log_ml, predictive = known[size], _by_block(simulated.predictive, known)
        if plan.tempering == "data":
            predictive, check = self.record(first, known)
            predictive["rss"], checks = simulated.predictive["rss"], [*checks, check]
        if job.nse is not None:
            warning = (
                f"The NSE of log_ml reached {log_ml.nse:.2g}, not the {job.nse:.2g} that was asked "
                f"for, in {draws:,} importance draws, whose number was fixed beforehand."
            )
            checks.append(Check("requested_nse", size, log_ml.nse, job.nse, warning))
        self.observers.show("estimating", 1.0, "")
        early = known.get(job.burn_in) if job.burn_in else None
        score = estimates.difference(log_ml, early) if early else log_ml
        return dataclasses.replace(
            simulated,
            estimates=as_estimates(log_ml, score, smc or log_ml),
            device=simulated.device
            if plan.has_simulator
            else drawn.get("device", simulated.device),
            group_evidence=estimates.group_log_ml(drawn),
            pareto_k=pareto_k(drawn["tail"]),
            draws=draws,
            predictive=predictive,
            reports=reports,
            cloud=drawn["cloud"],
            log_weights=np.zeros((job.groups, job.particles)),
        ).checked(checks)

    def record(self, first: int, known: dict[int, Estimate]) -> tuple[Tree, Check]:
        job, proposals = self.job, self.simulated.plan.proposals
        groups = min(job.groups, _RECORD_GROUPS)
        particles = max(job.groups * job.particles // groups // 2, min(job.particles, 256))
        work = functools.partial(estimating.along_the_record, proposals=proposals, first=first)
        small = job.resized(groups, min(particles, _RECORD_PARTICLES))
        drawn = self._gathered(work, small, f"record{job.model.size}", 0, 2 * job.model.size)
        starts = [begin for _, begin, _ in annealing.stretches(proposals, first, job.model.size)]
        return estimates.record(Weights(*drawn["by_group"]["weights"]), first, starts, known)

    def _at(self, proposal: Frozen, cost: float) -> Tree:
        job, total = self.job, self.job.groups * self.job.particles
        # Only each particle's largest weight is kept, so the tail is a small share of those.
        tail = min(tail_length(proposal.rounds * total), total // 5 + 1)
        is_reported = proposal.count in (*self.simulated.plan.dates, job.model.size)
        checked = math.ceil(job.model.draws_to_check(job.precision) / job.groups)
        work = functools.partial(
            estimating.at_date,
            proposal=proposal,
            functions=job.functions if is_reported else None,
            tail=tail,
            checked=min(checked, job.particles),
        )
        return self._gathered(work, job, f"date{proposal.count}", tail, cost)

    def _gathered(
        self, work: Callable[[Population], Tree], job: Job, use: str, tail: int, cost: float
    ) -> Tree:
        parts = self.observers.state.setdefault("drawn", {})
        part = parts.setdefault(use, {"added": 0, "by_group": {}, "tail": np.empty(0)})
        size, number = self.batch_groups or self.workers.batch_size(job), self.simulated.pass_number
        batches = [
            Batch(job.seed, number, first, min(size, job.groups - first), job.particles, (use,))
            for first in range(part["added"], job.groups, size)
        ]
        task, plan = functools.partial(_task, work), self.simulated.plan
        outputs = self.workers.share(task, job, plan, batches, None, lambda run: None)
        for batch, found in zip(batches, outputs, strict=True):
            here = slice(batch.first_group, batch.first_group + batch.groups)
            for key, values in found["by_group"].items():
                whole = part["by_group"].setdefault(key, np.zeros((*values.shape[:-1], job.groups)))
                whole[..., here] = values
            if "cloud" in found:
                if "cloud" not in part:
                    part["cloud"] = room_for((len(found["cloud"]), job.groups, job.particles))
                part["cloud"][:, here] = found["cloud"]
            if tail:
                part["tail"] = largest(np.append(part["tail"], found["tail"]), tail)
            part |= {"added": here.stop, "names": found.get("names", [])}
            part |= {"device": found["device"]} if "device" in found else {}
            done = self._done + cost * here.stop / job.groups
            self.observers.show("estimating", 0.99 * done / self._whole, "")
            self.observers.offer(lambda: self.observers.state)
        self._done += cost
        return dict(part)


def _by_block(simulated: Tree, known: dict[int, Estimate]) -> Tree:
    """The record of power tempering, which sees only the ends of its blocks."""
    counts = sorted(known)
    gains = [estimates.difference(known[b], known[a]) for a, b in itertools.pairwise(counts)]
    rows = simulated["observations"].searchsorted(counts[1:])
    return {name: column[rows] for name, column in simulated.items()} | {
        "log_pl": np.array([gain.value for gain in gains]),
        "nse": np.array([gain.nse for gain in gains]),
    }
