"""Learns and freezes a proposal for each date that needs one."""

import dataclasses
import itertools

from seqpost._native.hardware import Device

from ..importance import flow_learning, freezing
from ..importance.effort import effort_along_record, effort_at_date
from ..importance.mixture_learning import MixtureLearner, record_dates
from ..smc.design import InnerDesign
from ..smc.job import Job
from .observers import Observers


def learnt(
    job: Job, design: InnerDesign, device: Device, observers: Observers, first: int = 0
) -> InnerDesign:
    """With a frozen proposal at each date from `first` on that has none and needs one."""
    if design.by_flow:
        return _with_transports(job, design, device, observers)
    learner, size = MixtureLearner(job, design, device), job.model.size
    found = {proposal.count: proposal for proposal in observers.state.learnt or design.proposals}
    wanted = [date for date in freezing.dates_of_interest(job, design) if date > first]
    grid = record_dates(first, size) if design.tempering == "data" else []
    dates = sorted({*wanted, *grid}, reverse=True)

    def learn(count: int) -> None:
        if count in found and (found[count].rounds or count not in wanted):
            return
        later, earlier = [c for c in found if c >= count], [c for c in found if c < count]
        near = [found[c] for c in sorted(later)[:1] + sorted(earlier)[-1:]]
        effort = effort_at_date if count in wanted else effort_along_record
        proposal = learner.learn(count, effort(job, count), near)
        assert proposal, "the simulator's cycles or a later proposal give every date a start"
        rounds = freezing.mixture_rounds(job, proposal) if count in wanted else 0
        found[count] = proposal._replace(rounds=rounds)
        observers.state.learnt = tuple(found.values())
        observers.offer()

    for number, count in enumerate(dates):
        observers.show("learning", 0.9 * sum(dates[:number]) / sum(dates), "")
        learn(count)
    # Stretches are divided breadth first, until pilots pass them or the dates have trebled.
    pending, spare = list(itertools.pairwise(dates[::-1] if grid else [])), 2 * len(dates)
    while pending and spare:
        near, far = pending.pop(0)
        if middle := learner.weak_date_between(found[near], found[far]):
            learn(middle)
            pending, spare = [*pending, (near, middle), (middle, far)], spare - 1
    observers.state.learnt = ()
    observers.show("learning", 1.0, "")
    return dataclasses.replace(design, proposals=tuple(found[count] for count in sorted(found)))


def _with_transports(
    job: Job, design: InnerDesign, device: Device, observers: Observers
) -> InnerDesign:
    found, dates = (
        {one.count: one for one in design.transports},
        freezing.dates_of_interest(job, design),
    )
    for number, count in enumerate(dates):

        def show(share: float, done: int = number) -> None:
            observers.show("learning", (done + share) / len(dates), "")

        if count not in found:
            transport = flow_learning.learn_flow(job, count, device, show)
            found[count] = transport._replace(rounds=freezing.flow_rounds(job, transport))
    observers.show("learning", 1.0, "")
    return dataclasses.replace(design, transports=tuple(found[count] for count in sorted(found)))
