"""How many importance draws to make. It is settled before they are, and seldom added to."""

import math

from .._algorithm.job import Job
from .._algorithm.plan import Plan, Station

_FEWEST_ROUNDS, _USUAL_ROUNDS, _MOST_ROUNDS = 4, 48, 128
# Without a request: the error that is worth extra rounds, one that is worth no more, and that of
# a `report_at` date.
_TOLERABLE, _AMPLE, _AT_REPORTS = 0.02, 0.002, 0.01
# A request is planned for with this much to spare, so that a second helping is rare.
_MARGIN = 1.7
_MOST_DRAWS = 1 << 25
# The share of the sum that one weight may have before the end, and the most that is spent to get there.
_LARGEST_SHARE, _MOST_DILUTION = 0.015, 6


def with_rounds(job: Job, plan: Plan, simulated: int, dates: list[int]) -> tuple[Station, ...]:
    """The end gets a few times the likelihood evaluations that the `simulated` particles took."""
    size, total, end = job.model.size, job.groups * job.particles, plan.stations[-1]
    spent = simulated * sum(len(c.steps) * c.position.stop for c in plan.cycles) / size
    budget = min(2.5 * spent / total, _USUAL_ROUNDS)
    usual = min(budget, end.variance / _AMPLE**2 / total)
    at_end = min(max(usual, _FEWEST_ROUNDS, end.variance / _TOLERABLE**2 / total), _MOST_ROUNDS)

    def rounds(station: Station) -> int:
        if station.count == size:
            return math.ceil(at_end)
        if station.rounds or station.count not in dates:
            return station.rounds
        # The log score's error is that of the end and that of the burn-in, where draws are cheaper.
        even = at_end * math.sqrt(station.variance / max(end.variance, 1e-9))
        wanted = even if station.count == job.burn_in else station.variance / _AT_REPORTS**2 / total
        most = max(at_end, budget) * min(math.sqrt(size / station.count), 2)
        return math.ceil(max(min(wanted, most), 2))

    return tuple(station._replace(rounds=rounds(station)) for station in plan.stations)


def most_rounds(job: Job) -> int:
    """What bounds the time of a request that cannot be met."""
    draws = min(_MOST_DRAWS, job.model.most_evaluations // job.model.size)
    return max(draws // (job.groups * job.particles), _FEWEST_ROUNDS)


def rounds_for(job: Job, station: Station) -> int:
    if job.nse is None:
        return max(station.rounds, 2)
    wanted = _MARGIN * station.variance / job.nse**2 / (job.groups * job.particles)
    most = most_rounds(job) if station.count == job.model.size else max(station.rounds, 2)
    return math.ceil(min(max(wanted, 2), most))


def rounds_after(job: Job, done: int, nse: float) -> int:
    """How many rounds in all, now that `done` of them have given this error."""
    if job.nse is None or nse <= job.nse:
        return done
    return max(math.ceil(min(done * _MARGIN * (nse / job.nse) ** 2, most_rounds(job))), done)


def rounds_to_dilute(job: Job, station: Station, done: int, largest_share: float) -> int:
    """An early posterior is diffuse, and now and then one draw from a thin tail swamps the others.

    Trimming that weight would hide a mode that the proposal missed. More draws leave the error of a
    fluke small, and that of a real mode large.
    """
    if largest_share <= _LARGEST_SHARE:
        return done
    most = rounds_for(job, station) * min(job.model.size // station.count, _MOST_DILUTION)
    return max(min(math.ceil(_MARGIN * done * largest_share / _LARGEST_SHARE), most), done)
