"""Learns and freezes a proposal for each date that needs one."""

import collections
import dataclasses
import itertools

from seqpost._native.hardware import Device

from ..importance import freezing
from ..importance.effort import effort_along_record, effort_at_date
from ..importance.flow_learning import learn_flow
from ..importance.mixture_learning import MixtureLearner, record_dates
from ..particles.job import Job
from ..smc.design import InnerDesign, Proposal
from .observers import Observers

# Where pilots find the predictive record weak, they may add this many dates for each first one.
_EXTRA_DATES_FACTOR = 2


def learn_proposals(
    job: Job, design: InnerDesign, device: Device, observers: Observers, first: int = 0
) -> InnerDesign:
    """Returns the design with a frozen proposal at each date from `first` on that needs one."""
    if design.by_flow:
        design = _learn_flows(job, design, device, observers)
    else:
        design = _learn_mixtures(job, design, device, observers, first)
    observers.show("learning", 1.0, "")
    return design


def _learn_mixtures(
    job: Job, design: InnerDesign, device: Device, observers: Observers, first: int
) -> InnerDesign:
    """Learns at the dates of interest and along the record, from the last date backwards."""
    learner = MixtureLearner(job, design, device)
    by_date = {proposal.count: proposal for proposal in observers.state.learnt or design.proposals}
    of_interest = [date for date in freezing.dates_of_interest(job, design) if date > first]
    along_record = record_dates(first, job.model.size) if design.tempering == "data" else []
    dates = sorted({*of_interest, *along_record}, reverse=True)

    def learn_unless_known(count: int) -> None:
        is_of_interest = count in of_interest
        if count in by_date and (by_date[count].rounds or not is_of_interest):
            return
        effort = effort_at_date(job, count) if is_of_interest else effort_along_record(job, count)
        proposal = learner.learn(count, effort, _neighbours(by_date, count))
        assert proposal, "the simulator's cycles or a later proposal give every date a start"
        rounds = freezing.mixture_rounds(job, proposal) if is_of_interest else 0
        by_date[count] = proposal._replace(rounds=rounds)
        observers.state.learnt = tuple(by_date.values())
        observers.offer()

    for number, count in enumerate(dates):
        observers.show("learning", 0.9 * sum(dates[:number]) / sum(dates), "")
        learn_unless_known(count)

    # The record's stretches are divided breadth first, until pilots pass them or the dates run out.
    stretches = collections.deque(itertools.pairwise(sorted(dates) if along_record else []))
    spare_dates = _EXTRA_DATES_FACTOR * len(dates)
    while stretches and spare_dates:
        begin, end = stretches.popleft()
        weak_date = learner.weak_date_between(by_date[begin], by_date[end])
        if weak_date:
            learn_unless_known(weak_date)
            stretches += [(begin, weak_date), (weak_date, end)]
            spare_dates -= 1
    observers.state.learnt = ()
    return dataclasses.replace(design, proposals=tuple(by_date[count] for count in sorted(by_date)))


def _neighbours(by_date: dict[int, Proposal], count: int) -> list[Proposal]:
    """Returns the first proposal at or after a date, and then the last before it, if there are any."""
    later = sorted(date for date in by_date if date >= count)
    earlier = sorted(date for date in by_date if date < count)
    return [by_date[date] for date in later[:1] + earlier[-1:]]


def _learn_flows(
    job: Job, design: InnerDesign, device: Device, observers: Observers
) -> InnerDesign:
    """Learns a flow at each date of interest that has none."""
    by_date = {transport.count: transport for transport in design.transports}
    dates = freezing.dates_of_interest(job, design)
    for number, count in enumerate(dates):

        def show(share: float, dates_done: int = number) -> None:
            observers.show("learning", (dates_done + share) / len(dates), "")

        if count not in by_date:
            transport = learn_flow(job, count, device, show)
            by_date[count] = transport._replace(rounds=freezing.flow_rounds(job, transport))
    transports = tuple(by_date[count] for count in sorted(by_date))
    return dataclasses.replace(design, transports=transports)
