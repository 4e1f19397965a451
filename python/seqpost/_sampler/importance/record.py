"""The predictive record: log ML after every observation, from proposals at a few dates.

Draws that are made at one date are reweighted by one observation after another, up to the next date.
That span is a "stretch". The dates are targets of one kernel, so they learn and draw in lockstep.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.estimate import Estimate, standard_error
from seqpost._ground.types import Floats
from seqpost._native.hardware import Device

from ..particles.companies import companies
from ..particles.job import Job
from ..particles.lockstep import Lockstep, Target
from ..particles.proposal import Proposal
from ..particles.tallies import Weights
from ..smc.population import Batch, Population
from ..smc.row_errors import in_columns
from ..smc.totals import Predictive
from .effort import power_of_two
from .fitting import GROUPS
from .flow_learning import suits_a_flow
from .learning import learn
from .weights import log_mean

# A record takes a proposal at many dates, which is too dear above this many parameters.
MOST_DIMS = 400
# Each first date is this many times the one before.
_DATE_RATIO = 1.5
# Pilots of this many particles in each group look for dates that the stretches serve badly.
_PILOT_PARTICLES = 256
# They look this many times, so a stretch may be cut into eight.
_PILOT_PASSES = 3
# A stretch has lost mass if it ends this far below the next date's own log ML, beyond both their NSEs.
_LOST_NATS = 0.5
_LOST_NSES = 2
# The record keeps numbers for each group and observation, so it has at most these groups.
_MOST_GROUPS = 32
# They share half as many particles as the fit has, up to this many each.
_MOST_PARTICLES = 4096
# A stretch gets up to this many times those, where it is early and so cheap, or fits poorly.
_MOST_BOOST = 8
# A row is rough if fewer effective draws than this carry it.
_FEWEST_EFFECTIVE_DRAWS = 30

# A proposal, or None for the prior, with the counts of observations at which its stretch begins and ends.
Stretch = tuple[Proposal | None, int, int]


def learn_record(
    job: Job, frozen: Sequence[Proposal], first: int, last: int, device: Device, ordered: bool
) -> tuple[Proposal, ...]:
    """Returns proposals, in order of date, for the observations after `first` and up to `last`.

    It keeps those of the `frozen` ones that lie there. Its bits depend on nothing after `last`.
    """
    job = dataclasses.replace(job, start=None)
    earlier = {one.count: one for one in frozen if one.count <= last and one.variance < math.inf}
    end = max(earlier, default=last)
    by_date = {count: one for count, one in earlier.items() if count >= min(first, end)}
    dates = [end]
    while dates[-1] > max(first, 1):
        dates.append(max(int(dates[-1] / _DATE_RATIO), first, 1))
    dates = [date for date in dates if date not in by_date]

    lockstep = Lockstep([Target(job, end)], device, ordered)

    def learn_dates(dates: list[int], from_neighbours: bool = True) -> None:
        known = [_neighbours(by_date, date) if from_neighbours else [] for date in dates]
        targets = [Target(job, date, for_record=True) for date in dates]
        by_date.update(
            zip(dates, learn(targets, known, device, ordered, spare=lockstep), strict=True)
        )

    # A flow's search is dear, and it learns alone in any case. So each takes after the next one.
    in_lockstep = [date for date in dates if not suits_a_flow(job, date)]
    for date in dates:
        if date not in in_lockstep:
            learn_dates([date])
    # A mode that is minor at its own date may be the one that wins at the next.
    learn_dates(in_lockstep, from_neighbours=False)
    learn_dates(in_lockstep)

    suspects = list(itertools.pairwise(sorted(by_date)))
    for _ in range(_PILOT_PASSES):
        weak = _weak_dates(lockstep, by_date, [(a, b) for a, b in suspects if b - a > 1], ordered)
        learn_dates(list(weak))
        suspects = [pair for date, (a, b) in weak.items() for pair in ((a, date), (date, b))]
    return tuple(by_date[date] for date in sorted(by_date))


def _neighbours(by_date: dict[int, Proposal], date: int) -> list[Proposal]:
    """Returns the proposals at the next later date, at this one and at the next earlier, if any."""
    later = [count for count in sorted(by_date) if count > date]
    earlier = [count for count in sorted(by_date) if count < date]
    return [by_date[count] for count in [*later[:1], date, *earlier[-1:]] if count in by_date]


def _weak_dates(
    lockstep: Lockstep, by_date: dict[int, Proposal], ends: list[tuple[int, int]], ordered: bool
) -> dict[int, tuple[int, int]]:
    """Returns a date in each of these stretches that a pilot finds wanting, with its ends.

    Such a stretch loses most of its draws, or never draws in a mode that takes over before its end.
    """
    job = lockstep.targets[0].job
    # In more dimensions no stretch keeps as many, and asking for it would only cost time.
    least_rss = 2 / np.clip(job.model.prior.dims**2, 16, 250)
    spans = [(by_date[a].until(by_date[b]), a, b) for a, b in ends]
    spans += [(by_date[b], b, b) for _, b in ends if b not in dict(ends)]
    sizes = [min(_PILOT_PARTICLES, 2 * job.particles)] * len(spans)
    followed = _follow(lockstep, spans, GROUPS, sizes, ordered, with_pit=False)
    by_begin = {begin: weights for (_, begin, _), weights in zip(spans, followed, strict=True)}
    dates = {}
    for begin, end in ends:
        rss = by_begin[begin].rss()[:-1]
        weak = np.flatnonzero(rss[1:] < min(least_rss, rss[0] / 5))
        if weak.size:
            dates[begin + 1 + int(weak[len(weak) // 2])] = begin, end
        elif _falls_short(by_begin[begin].log_mean[-1], by_begin[end].log_mean[0]):
            dates[(begin + end) // 2] = begin, end
    return dates


@np.errstate(all="ignore")
def _falls_short(carried: Floats, own: Floats) -> bool:
    """Returns whether some groups' estimates of log ML are clearly below others' of the same."""
    both = np.stack([carried, own])
    log_means = log_mean(both, 1)
    nse = np.hypot(*standard_error(np.exp(both - log_means[:, None])))
    return bool(log_means[1] - log_means[0] > _LOST_NATS + _LOST_NSES * nse)


def stretches(proposals: Sequence[Proposal], first: int, last: int) -> Iterator[Stretch]:
    """Divides the observations up to `last` into stretches. The earliest may begin before `first`."""
    used = [proposal for proposal in proposals if proposal.count <= last]
    if first == 0:
        yield None, 0, used[0].count
    for earlier, later in itertools.pairwise(used):
        if later.count > first:
            yield earlier.until(later), earlier.count, later.count
    if used[-1].count < last:
        yield used[-1], used[-1].count, last


def _draw(lockstep: Lockstep, proposals: list[Proposal], cycles: int = 1) -> None:
    """Gives each slab weighted draws from its proposal, with all the rounds of its cycles in one."""
    first, engine = proposals[0], lockstep.engine
    type(first).send(lockstep, proposals)
    for round_number in range(cycles * first.cycle):
        first.draw(lockstep, round_number)
        engine.keep(round_number, 1)
    engine.take_kept(1)


def start_stretch(
    population: Population, proposal: Proposal | None, number: int, ordered: bool, cycles: int = 1
) -> None:
    """Gives a population the draws that begin a stretch. Each `number` has its own random ones.

    Each particle is chosen among so many `cycles` of rounds, and has the sum of their weights.
    """
    if proposal is None:
        population.draw_prior(number)
        return
    model, batch = population.model, population.batch
    job = Job(model, batch.seed, batch.groups, batch.particles, population.precision, None, {})
    lockstep = Lockstep(
        [Target(job, proposal.count)], population.device, ordered, batch.pass_number
    )
    lockstep.arrange([0], batch.groups, batch.particles, f"stretch{batch.use}{number}/")
    _draw(lockstep, [proposal], cycles)
    cloud = lockstep.engine.read(Array.current, 0, lockstep.dims + len(CloudRow) + model.states())
    population.restore(cloud, lockstep.engine.read(Array.log_weights, 0, 1)[0])


def _follow(
    lockstep: Lockstep,
    spans: Sequence[tuple[Proposal, int, int]],
    groups: int,
    sizes: list[int],
    ordered: bool,
    with_pit: bool = True,
) -> list[Weights]:
    """Returns each stretch's weights before each observation and at its end, from so many particles."""
    job, device = lockstep.targets[0].job, lockstep.device
    targets = [Target(job, begin) for _, begin, _ in spans]
    plans = [proposal.way(size) for (proposal, _, _), size in zip(spans, sizes, strict=True)]
    followed: dict[int, Weights] = {}
    for numbers in companies(targets, plans, [groups * size for size in sizes], device, ordered):
        # The longest come first, so that the slabs whose stretch has ended are always the last.
        numbers.sort(key=lambda number: spans[number][1] - spans[number][2])
        lengths = [spans[number][2] - spans[number][1] for number in numbers]
        proposals, particles = [spans[number][0] for number in numbers], sizes[numbers[0]]
        lockstep.turn_to([targets[number] for number in numbers])
        lockstep.arrange(range(len(numbers)), groups, particles, "record" if with_pit else "weak")
        _draw(lockstep, proposals)
        # Each slot has the sum of a cycle's weights, and stands for all the labellings of its blocks.
        shift = lockstep.ordering.log_labellings - math.log(proposals[0].cycle)
        for number, sums in zip(numbers, lockstep.follow(lengths, with_pit), strict=True):
            log_means, log_squares, pit = Weights.from_sums(sums, particles)
            followed[number] = Weights(log_means + shift, log_squares + 2 * shift, pit)
    return [followed[number] for number in range(len(spans))]


def estimate_record(
    job: Job,
    proposals: Sequence[Proposal],
    first: int,
    last: int,
    log_ml_first: Estimate,
    log_ml_last: Estimate,
    pass_number: int,
    device: Device,
    ordered: bool,
) -> Predictive:
    """Returns the record of the observations after `first` and up to `last`, given log ML at both."""
    groups = min(job.groups, _MOST_GROUPS)
    usual = max(job.groups * job.particles // groups // 2, min(job.particles, 256))
    usual = min(usual, _MOST_PARTICLES)
    every = list(stretches(proposals, first, last))
    spans = [(proposal, begin, end) for proposal, begin, end in every if proposal]
    sizes = [usual * _boost(proposal, end, last) for proposal, _, end in spans]
    lockstep = Lockstep([Target(job, last)], device, ordered, pass_number)
    parts = _follow(lockstep, spans, groups, sizes, ordered)
    if first == 0:
        sizes.insert(0, usual * _MOST_BOOST)
        batch = Batch(job.seed, pass_number, 0, groups, sizes[0], ("record",))
        population = Population(job.model, batch, device, job.precision, ordered)
        population.draw_prior()
        parts.insert(0, population.follow(0, every[0][2]))

    # A stretch's last weights are those at which the next one begins afresh.
    skipped = first - every[0][1]
    before = Weights(*np.hstack([np.array(part)[:, :-1] for part in parts])[:, skipped:])
    rss = np.concatenate([part.rss()[1:] for part in parts])[skipped:]
    draws = groups * np.repeat(sizes, [end - begin for _, begin, end in every])[skipped:]
    counts, log_pl, nse, pit, errors = _by_observation(before, first, log_ml_first, log_ml_last)
    # A stretch's last row rests on the next one's first draws too.
    at_start = before.rss() * draws
    fewest = np.minimum.reduce([rss * draws, at_start, np.append(at_start[1:], np.inf)])
    is_rough = ~(fewest >= _FEWEST_EFFECTIVE_DRAWS)
    return Predictive(counts, log_pl, nse, pit, np.minimum(rss, 1), is_rough, errors)


def _boost(proposal: Proposal, end: int, last: int) -> int:
    """Returns the factor on a stretch's particles, so that it costs about half a round at `last`."""
    cost = (end + (proposal.cost() - 1) * proposal.count) / last
    return power_of_two(min(max(proposal.variance / 4, 0.5 / cost), 1 / cost, _MOST_BOOST))


@np.errstate(all="ignore")
def _by_observation(
    weights: Weights, first: int, log_ml_first: Estimate, log_ml_last: Estimate
) -> tuple[np.ndarray, Floats, Floats, Floats, Floats]:
    """Returns each observation's count, log predictive likelihood, NSE, PIT and errors by group.

    A group's mean weight before an observation estimates the marginal likelihood of those before it.
    So each log predictive likelihood is a difference of successive logs, and they sum to the whole.
    """
    log_means = log_mean(weights.log_mean, 1)
    relative = np.exp(weights.log_mean - log_means[:, None])
    log_mls = np.r_[log_ml_first.value, log_means[1:], log_ml_last.value]
    counts = first + 1 + np.arange(len(log_means))

    # Within a stretch both estimates come from the same draws, and most of their error cancels.
    deviations = np.diff(relative[1:] - 1, axis=0, prepend=0, append=0)
    nse = standard_error(deviations)
    errors = in_columns(deviations, nse)
    # Log ML at the two ends comes from other draws.
    nse[0] = np.hypot(nse[0], log_ml_first.nse)
    nse[-1] = np.hypot(nse[-1], log_ml_last.nse)
    shares = np.where(np.isfinite(weights.pit), relative, 0)
    pit = (shares * np.nan_to_num(weights.pit)).sum(axis=1) / shares.sum(axis=1)
    return counts, np.diff(log_mls), nse, pit.clip(0, 1), errors
