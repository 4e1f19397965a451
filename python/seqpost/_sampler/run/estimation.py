"""Estimates by importance sampling from a frozen design, a batch of groups at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from seqpost._ground.check import Check, warnings_of
from seqpost._ground.estimate import Estimate
from seqpost._native.hardware import Device

from ..importance import annealing, estimates, estimating, freezing
from ..importance.checks import check_requested_nse, checks_at_date
from ..importance.estimates import Sampled
from ..importance.estimating import Drawn
from ..importance.weights import pareto_k, tail_length
from ..particles.job import Job
from ..particles.tallies import Weights
from ..smc.design import Frozen, InnerDesign
from ..smc.population import Batch, Population
from ..smc.simulation import Report, Simulation
from ..smc.simulator import Snapshot
from ..smc.totals import Predictive
from .memory import allocate, population_for
from .observers import Observers
from .workers import LocalWorkers, Output, Watcher, Workers, unwatched

# The predictive record keeps numbers for each group and observation, so it has at most these groups.
_MOST_RECORD_GROUPS = 32
# They share half as many particles as the fit has, up to this many each.
_MOST_RECORD_PARTICLES = 4096
# The record costs about as much as this many rounds of draws at the end of the sample.
_RECORD_COST = 2
# On a single CPU, a batch has about this many particles, since a checkpoint comes only between two.
_CPU_BATCH_PARTICLES = 1 << 13


@dataclasses.dataclass
class Estimation:
    """Shares the importance draws among workers, and offers a checkpoint after each batch."""

    job: Job
    design: InnerDesign
    pass_number: int
    workers: Workers
    observers: Observers
    batch_groups: int | None = None
    # The progress bar counts the observations that each particle evaluates.
    _work_done: float = 0.0
    _work_in_all: float = math.inf

    @classmethod
    def on_device(
        cls, job: Job, design: InnerDesign, pass_number: int, device: Device, observers: Observers
    ) -> "Estimation":
        """Returns an estimation that runs on one device."""
        workers = LocalWorkers([device])
        groups = job.groups if device.is_gpu else max(_CPU_BATCH_PARTICLES // job.particles, 1)
        batch_groups = min(groups, workers.batch_size(job))
        return cls(job, design, pass_number, workers, observers, batch_groups)

    def estimate(
        self, simulated: Simulation | None, first: int = 0, first_log_ml: Estimate | None = None
    ) -> Sampled:
        """Estimates log ML and the moments at each date of interest, and the predictive record.

        An update estimates only what follows observation `first`, where log ML was `first_log_ml`.
        """
        job, design, size = self.job, self.design, self.job.model.size
        dates = freezing.dates_of_interest(job, design)
        proposals = [
            proposal._replace(rounds=freezing.rounds_to_draw(job, proposal))
            for proposal in design.frozen
            if proposal.count in dates and proposal.count > first
        ]
        self._work_done, self._work_in_all = 0.0, sum(map(_cost, proposals))
        if design.tempering == "data":
            self._work_in_all += _RECORD_COST * size
        simulated_log_ml = simulated.log_ml if simulated else None
        if simulated_log_ml and first_log_ml:
            simulated_log_ml = estimates.total(first_log_ml, simulated_log_ml)

        log_mls = {first: first_log_ml or Estimate(0.0, 0.0, job.groups)}
        checks: list[Check] = []
        reports = {}
        for proposal in proposals:
            count, draws = proposal.count, proposal.rounds * job.groups * job.particles
            drawn = self._draw_at_date(proposal)
            log_mls[count] = estimates.log_ml(drawn)
            to_compare = simulated_log_ml if count == size else None
            checks += checks_at_date(proposal, drawn, draws, log_mls[count], to_compare)
            if drawn.names:
                reports[count] = Report(drawn.names, estimates.moments_table(drawn, job.particles))
        # The last proposal was at the end of the sample, so `drawn` and `draws` are now of that.

        if simulated and design.tempering == "data":
            predictive, record_check = self.estimate_record(first, log_mls)
            predictive = predictive._replace(rss=simulated.predictive.rss)
            checks.append(record_check)
        else:
            blocks = simulated.predictive if simulated else None
            predictive = estimates.record_by_block(log_mls, blocks)
        if job.nse is not None:
            checks.append(check_requested_nse(log_mls[size], job.nse, size, draws))
        self.observers.show("estimating", 1.0, "")
        cloud = self.observers.state.cloud
        assert cloud is not None
        notes = (drawn.note,) if drawn.note else ()
        return Sampled(
            log_ml=log_mls,
            group_log_ml=drawn.corrected_log_ml(),
            pareto_k=pareto_k(drawn.tail),
            draws=draws,
            device=drawn.device,
            predictive=predictive,
            reports=reports,
            cloud=cloud,
            log_weights=np.zeros(cloud.shape[1:]),
            checks=tuple(checks),
            warnings=notes + warnings_of(checks),
        )

    def estimate_record(self, first: int, log_mls: dict[int, Estimate]) -> tuple[Predictive, Check]:
        """Estimates the predictive record after observation `first`, given log ML at some dates."""
        job, proposals, state = self.job, self.design.proposals, self.observers.state
        groups, size = min(job.groups, _MOST_RECORD_GROUPS), job.model.size
        particles = max(job.groups * job.particles // groups // 2, min(job.particles, 256))
        smaller = job.resized(groups, min(particles, _MOST_RECORD_PARTICLES))
        work = functools.partial(estimating.draw_along_record, proposals=proposals, first=first)
        groups_done = 0 if state.record is None else state.record.shape[-1]
        cost = _RECORD_COST * size
        for _, weights in self._run_batches(work, smaller, f"record{size}", groups_done, cost):
            state.record = estimating.append_groups(state.record, weights)
        assert state.record is not None
        starts = [begin for _, begin, _ in annealing.stretches(proposals, first, size)]
        return estimates.record_by_observation(Weights(*state.record), first, starts, log_mls)

    def _draw_at_date(self, proposal: Frozen) -> Drawn:
        """Returns all the groups' draws at one date. Any final particles go into the state."""
        job, state, count = self.job, self.observers.state, proposal.count
        total = job.groups * job.particles
        # Only each particle's largest weight is kept, so the tail must be a small share of those.
        tail = min(tail_length(proposal.rounds * total), total // 5 + 1)
        checked = math.ceil(estimating.draws_to_check(job.model, job.precision) / job.groups)
        has_moments = count in self.design.dates or count == job.model.size
        work = functools.partial(
            estimating.draw_at_date,
            proposal=proposal,
            functions=job.functions if has_moments else None,
            tail_length=tail,
            checked_particles=min(checked, job.particles),
        )
        groups_done = len(state.drawn[count].log_ml) if count in state.drawn else 0
        batches = self._run_batches(work, job, f"date{count}", groups_done, _cost(proposal))
        for groups, (drawn, cloud) in batches:
            state.drawn[count] = drawn.appended_to(state.drawn.get(count), tail)
            if cloud is not None:
                if state.cloud is None:
                    state.cloud = allocate((len(cloud), job.groups, job.particles))
                state.cloud[:, groups] = cloud
        return state.drawn[count]

    def _run_batches(
        self, work: Callable[[Population], Output], job: Job, use: str, groups_done: int, cost: int
    ) -> Iterator[tuple[slice, Output]]:
        """Yields the groups and the output of each batch that remains, on the stream named `use`.

        The checkpoint is offered only once the caller has put that output in the state.
        """
        size = self.batch_groups or self.workers.batch_size(job)
        batches = []
        for first in range(groups_done, job.groups, size):
            groups = min(size, job.groups - first)
            batches.append(Batch(job.seed, self.pass_number, first, groups, job.particles, (use,)))
        task = functools.partial(_work_on_batch, work)
        outputs = self.workers.run_batches(task, job, self.design, batches, None, unwatched)
        for batch, output in zip(batches, outputs, strict=True):
            stop = batch.first_group + batch.groups
            yield slice(batch.first_group, stop), output
            work_done = self._work_done + cost * stop / job.groups
            self.observers.show("estimating", 0.99 * work_done / self._work_in_all, "")
            self.observers.offer()
        self._work_done += cost


def _cost(proposal: Frozen) -> int:
    """Returns how many observations each particle evaluates, in all its draws from this proposal."""
    return proposal.count * proposal.rounds * (proposal.steps + 1)


def _work_on_batch(
    work: Callable[[Population], Output],
    job: Job,
    design: InnerDesign,
    batch: Batch,
    device: Device,
    saved: Snapshot | None,
    watcher: Watcher,
) -> Output:
    """Makes a `BatchTask` of some work on a population, which is neither resumed nor watched."""
    return work(population_for(job, design, batch, device))
