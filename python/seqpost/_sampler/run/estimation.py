"""The default route, for any number of fits at once: learn proposals, freeze them, and estimate."""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from seqpost._ground.types import Floats
from seqpost._native.hardware import Device

from ..importance.effort import rounds_to_draw
from ..importance.estimating import Drawn, draw_groups, tail_size
from ..importance.learning import learn
from ..particles.job import Job
from ..particles.lockstep import Target
from ..particles.proposal import Proposal
from ..smc.design import InnerDesign
from ..smc.population import Batch
from ..smc.simulator import Snapshot
from .memory import allocate, require_room
from .observers import Observers, Show
from .results import Results, importance_results
from .workers import Watcher, Workers, unwatched


class Fitting(NamedTuple):
    """A fit that is under way."""

    job: Job
    design: InnerDesign
    observers: Observers
    # An update estimates nothing up to this count of observations, where the old fit ended.
    after: int = 0

    @property
    def dates_of_interest(self) -> list[int]:
        """The counts of observations at which log ML is estimated in full."""
        dates = {*self.design.dates, self.job.burn_in or 0, self.job.model.size}
        return sorted(date for date in dates if date > self.after)

    @property
    def unfrozen_dates(self) -> list[int]:
        """The dates of interest that still lack a frozen proposal."""
        frozen = {proposal.count for proposal in self.design.proposals if proposal.rounds}
        return [date for date in self.dates_of_interest if date not in frozen]

    def with_proposals(self, proposals: Sequence[Proposal]) -> "Fitting":
        """Returns the fit with these proposals in its design, in place of any at the same dates."""
        if not proposals:
            return self
        by_date = {proposal.count: proposal for proposal in (*self.design.proposals, *proposals)}
        in_order = tuple(by_date[date] for date in sorted(by_date))
        return self._replace(design=dataclasses.replace(self.design, proposals=in_order))


def nearest_proposals(proposals: Sequence[Proposal], count: int) -> list[Proposal]:
    """Returns the first proposal at or after a date, and the last before it, if there are any."""
    later = [proposal for proposal in proposals if proposal.count >= count]
    earlier = [proposal for proposal in proposals if proposal.count < count]
    return later[:1] + earlier[-1:]


def freeze(fits: Sequence[Fitting], device: Device, show: Show) -> list[Fitting]:
    """Returns the fits with a frozen proposal at each date of interest. They share their settings."""
    fits = [fit.with_proposals(fit.observers.state.proposals) for fit in fits]
    wanted = [(fit, date) for fit in fits for date in fit.unfrozen_dates]
    if not wanted:
        return list(fits)
    targets = [Target(fit.job, date) for fit, date in wanted]
    known = [nearest_proposals(fit.design.proposals, date) for fit, date in wanted]
    ordered = fits[0].design.settings.exchangeable
    learnt = iter(
        learn(targets, known, device, ordered, show=lambda share: show("learning", share, ""))
    )
    fits = [fit.with_proposals([next(learnt) for _ in fit.unfrozen_dates]) for fit in fits]
    for fit in fits:
        fit.observers.state.proposals = fit.design.proposals
        fit.observers.offer()
    show("learning", 1.0, "")
    return list(fits)


class _Order(NamedTuple):
    """What to draw at one date of one fit. Unlike a `Fitting`, it can be sent to a worker."""

    target: Target
    proposal: Proposal
    with_moments: bool


def estimate(
    fits: Sequence[Fitting], pass_number: int, workers: Workers, batch_groups: int, show: Show
) -> list[Results]:
    """Draws from each frozen design, a batch of groups at a time, with a checkpoint after each.

    The fits share their settings, and their numbers of groups and particles.
    """
    orders = [_orders_of(fit) for fit in fits]
    # The draws go on from wherever a checkpoint left them, which may differ from date to date.
    by_first_group = collections.defaultdict(list)
    for fit, own_orders in zip(fits, orders, strict=True):
        for order in own_orders:
            drawn = fit.observers.state.drawn.get(order.target.count)
            by_first_group[len(drawn.log_ml) if drawn else 0].append((fit, order))

    job, design = fits[0].job, fits[0].design
    for first_group, pending in by_first_group.items():
        batches = [
            Batch(
                job.seed, pass_number, first, min(batch_groups, job.groups - first), job.particles
            )
            for first in range(first_group, job.groups, batch_groups)
        ]
        task = functools.partial(_draw_batch, [order for _, order in pending])
        outputs = workers.run_batches(task, job, design, batches, None, unwatched)
        for batch, output in zip(batches, outputs, strict=True):
            for (fit, order), (drawn, cloud) in zip(pending, output, strict=True):
                _keep(fit, order, batch, drawn, cloud)
            for fit in fits:
                fit.observers.offer()
            show("estimating", (batch.first_group + batch.groups) / job.groups, "")

    results = []
    for fit, own_orders in zip(fits, orders, strict=True):
        state, proposals = fit.observers.state, [order.proposal for order in own_orders]
        assert state.cloud is not None
        results.append(
            importance_results(
                fit.job, fit.design, pass_number, proposals, state.drawn, state.cloud
            )
        )
    return results


def _orders_of(fit: Fitting) -> list[_Order]:
    """Returns an order for each date of interest, with the rounds that this job calls for."""
    job, dates = fit.job, fit.dates_of_interest
    return [
        _Order(
            Target(job, proposal.count),
            proposal.replace(rounds=rounds_to_draw(job, proposal)),
            with_moments=proposal.count in (*fit.design.dates, job.model.size),
        )
        for proposal in fit.design.proposals
        if proposal.count in dates
    ]


def _draw_batch(
    orders: list[_Order],
    job: Job,
    design: InnerDesign,
    batch: Batch,
    device: Device,
    saved: Snapshot | None,
    watcher: Watcher,
) -> list[tuple[Drawn, Floats | None]]:
    """Draws one batch of groups for every order. As a `BatchTask` it is neither resumed nor watched."""
    require_room(job, batch.groups, device)
    targets, proposals, with_moments = map(list, zip(*orders, strict=True))
    groups = range(batch.first_group, batch.first_group + batch.groups)
    ordered = design.settings.exchangeable
    return draw_groups(targets, proposals, with_moments, groups, batch.pass_number, device, ordered)


def _keep(fit: Fitting, order: _Order, batch: Batch, drawn: Drawn, cloud: Floats | None) -> None:
    """Adds a batch's draws at one date to the fit's state, with any final particles."""
    job, state, count = fit.job, fit.observers.state, order.target.count
    state.drawn[count] = drawn.appended_to(state.drawn.get(count), tail_size(job, order.proposal))
    if cloud is not None:
        if state.cloud is None:
            state.cloud = allocate((len(cloud), job.groups, job.particles))
        state.cloud[:, batch.first_group : batch.first_group + batch.groups] = cloud
