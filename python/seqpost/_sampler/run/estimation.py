"""Estimates once from a frozen design, a batch of groups at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from seqpost._ground.check import Check, warnings_of
from seqpost._ground.estimate import Estimate
from seqpost._native.hardware import Device

from ..importance import annealing, estimates, estimating, freezing
from ..importance.checks import check_requested_nse, checks_at_date
from ..importance.estimates import Sampled
from ..importance.estimating import Drawn
from ..importance.weights import pareto_k, tail_length
from ..smc.design import Frozen, InnerDesign
from ..smc.job import Job
from ..smc.population import Batch, Population, Weights
from ..smc.simulation import Report, Simulation
from ..smc.simulator import Snapshot
from ..smc.totals import Predictive
from .memory import population_for, room_for
from .observers import Observers
from .workers import Watcher, Workers

# The record keeps a number for each group and observation, so its size has limits.
_RECORD_GROUPS, _RECORD_PARTICLES = 32, 4096

Found = TypeVar("Found")


def _task(
    work: Callable[[Population], Found],
    job: Job,
    design: InnerDesign,
    batch: Batch,
    device: Device,
    saved: Snapshot | None,
    watcher: Watcher,
) -> Found:
    return work(population_for(job, design, batch, device))


@dataclasses.dataclass
class Estimation:
    """Shares the draws among workers. A checkpoint holds each batch."""

    job: Job
    design: InnerDesign
    pass_number: int
    workers: Workers
    observers: Observers
    batch_groups: int | None = None
    # The work that is done and all that there is, for the progress bar.
    _done: float = 0.0
    _whole: float = math.inf

    def sampled(
        self, simulated: Simulation | None, first: int = 0, start: Estimate | None = None
    ) -> Sampled:
        """An update estimates only what follows observation `first`, where log ML was `start`."""
        job, design, size = self.job, self.design, self.job.model.size
        dates = freezing.dates_of_interest(job, design)
        proposals = [
            one._replace(rounds=freezing.rounds_to_draw(job, one))
            for one in design.frozen
            if one.count in dates and one.count > first
        ]
        costs = [one.count * one.rounds * (one.steps + 1) for one in proposals]
        self._done, self._whole = 0.0, sum(costs) + 2.0 * size * (design.tempering == "data")
        known = {first: start or Estimate(0.0, 0.0, job.groups)}
        checks, reports = list[Check](), {}
        for proposal, cost in zip(proposals, costs, strict=True):
            drawn, draws = self._at(proposal, cost), proposal.rounds * job.groups * job.particles
            known[count := proposal.count] = estimates.log_ml(drawn)
            smc = simulated.log_ml if simulated and count == size else None
            if smc and start:
                smc = estimates.total(start, smc)
            checks += checks_at_date(proposal, drawn, draws, known[count], smc)
            if drawn.names:
                reports[count] = Report(drawn.names, estimates.moments_table(drawn, job.particles))
        if simulated and design.tempering == "data":
            predictive, check = self.record(first, known)
            predictive, checks = predictive._replace(rss=simulated.predictive.rss), [*checks, check]
        else:
            predictive = estimates.record_by_block(
                known, simulated.predictive if simulated else None
            )
        if job.nse is not None:
            checks.append(check_requested_nse(known[size], job.nse, size, draws))
        self.observers.show("estimating", 1.0, "")
        cloud = self.observers.state.cloud
        assert cloud is not None
        return Sampled(
            log_ml=known,
            group_log_ml=drawn.corrected_log_ml(),
            pareto_k=pareto_k(drawn.tail),
            draws=draws,
            device=drawn.device,
            predictive=predictive,
            reports=reports,
            cloud=cloud,
            log_weights=np.zeros(cloud.shape[1:]),
            checks=tuple(checks),
            warnings=(*filter(None, [drawn.note]), *warnings_of(checks)),
        )

    def record(self, first: int, known: dict[int, Estimate]) -> tuple[Predictive, Check]:
        job, proposals, state = self.job, self.design.proposals, self.observers.state
        groups, size = min(job.groups, _RECORD_GROUPS), job.model.size
        particles = max(job.groups * job.particles // groups // 2, min(job.particles, 256))
        small = job.resized(groups, min(particles, _RECORD_PARTICLES))
        work = functools.partial(estimating.draw_along_record, proposals=proposals, first=first)
        added = 0 if state.record is None else state.record.shape[-1]
        for _, found in self._shared(work, small, f"record{size}", added, 2 * size):
            state.record = estimating.append_groups(state.record, found)
        assert state.record is not None
        starts = [begin for _, begin, _ in annealing.stretches(proposals, first, size)]
        return estimates.record_by_observation(Weights(*state.record), first, starts, known)

    def _at(self, proposal: Frozen, cost: float) -> Drawn:
        job, state, count = self.job, self.observers.state, proposal.count
        total = job.groups * job.particles
        # Only each particle's largest weight is kept, so the tail is a small share of those.
        tail = min(tail_length(proposal.rounds * total), total // 5 + 1)
        checked = math.ceil(estimating.draws_to_check(job.model, job.precision) / job.groups)
        work = functools.partial(
            estimating.draw_at_date,
            proposal=proposal,
            functions=job.functions if count in (*self.design.dates, job.model.size) else None,
            tail_length=tail,
            checked_particles=min(checked, job.particles),
        )
        added = len(state.drawn[count].log_ml) if count in state.drawn else 0
        for groups, (drawn, cloud) in self._shared(work, job, f"date{count}", added, cost):
            state.drawn[count] = drawn.appended_to(state.drawn.get(count), tail)
            if cloud is not None:
                if state.cloud is None:
                    state.cloud = room_for((len(cloud), job.groups, job.particles))
                state.cloud[:, groups] = cloud
        return state.drawn[count]

    def _shared(
        self, work: Callable[[Population], Found], job: Job, use: str, added: int, cost: float
    ) -> Iterator[tuple[slice, Found]]:
        """Each batch after the first `added` groups. A checkpoint follows once the caller has kept it."""
        size, number = self.batch_groups or self.workers.batch_size(job), self.pass_number
        batches = [
            Batch(job.seed, number, first, min(size, job.groups - first), job.particles, (use,))
            for first in range(added, job.groups, size)
        ]
        task = functools.partial(_task, work)
        outputs = self.workers.share(task, job, self.design, batches, None, lambda run: None)
        for batch, found in zip(batches, outputs, strict=True):
            yield slice(batch.first_group, stop := batch.first_group + batch.groups), found
            done = self._done + cost * stop / job.groups
            self.observers.show("estimating", 0.99 * done / self._whole, "")
            self.observers.offer()
        self._done += cost
