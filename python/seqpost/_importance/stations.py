"""The stations along the sample, and how what one of them finds reaches the others."""

import collections
import itertools
import math
from collections.abc import Iterable

from .._algorithm.plan import Mixture, Plan, Station
from .proposals import ROUGHLY, Bench, pooled

# The share of the mass that may go unseen between the dates of interest.
_BETWEEN = 0.02


def drafts(plan: Plan, first: int, dates: list[int]) -> list[Station]:
    """Each observation's last cycle gives a station, which its recycled draws have tried out."""
    last, stations = {cycle.position.stop: cycle for cycle in plan.cycles}, list(plan.stations)
    for count, (at, steps, level, variance) in last.items():
        if count > first and (plan.tempering == "data" or count in dates):
            used = [step for step in steps if step.move == "independent"] or steps
            found = (level, variance) if at.is_whole else (math.nan, math.inf)
            proposal = pooled([used[-1].proposal], plan.settings.tail_dof)
            stations.append(Station(count, proposal, *found))
    for date in set(dates) - {station.count for station in stations}:
        before = [s for s in stations if s.count < date]
        nearest = max(before, key=lambda s: s.count) if before else stations[0]
        stations.append(Station(date, nearest.proposal, math.nan, math.inf))
    return stations


class Stations:
    """By count of observations. Those up to `first` belong to an earlier fit, and stay as they are."""

    def __init__(
        self, known: Iterable[Station], first: int, dates: list[int], benches: list[Bench], dof: int
    ) -> None:
        self.at = {station.count: station for station in known}
        self.probe, self.small, self.large = benches
        self._first, self._dates, self._dof = first, dates, dof
        # How well a mixture can fit this model: the variance of the weights at a typical station.
        self.usual = 0.0

    def in_order(self) -> tuple[Station, ...]:
        return tuple(self.at[count] for count in sorted(self.at))

    def try_drafts(self) -> None:
        for station in self.in_order():
            if station.count > self._first and not math.isfinite(station.variance):
                self.at[station.count] = self.small.try_out(station.count, station.proposal)
            if station.count in self._dates and self.at[station.count].is_rough:
                self.settle(station.count, [])
        typical = sorted(self.in_order(), key=lambda s: s.variance)[len(self.at) // 2]
        self.usual = typical.variance
        if typical.variance > 1:
            refitted = self.small.settle(typical.count, [typical.proposal], self._dof, ROUGHLY)
            self.usual = min(typical.variance, refitted.variance)

    def offer(self, count: int, other: Mixture) -> bool:
        """Takes `other` into the station there, if it sees mass that the station does not."""
        other = pooled([other], other.dof) if len(other.weights) > 1 else other
        if is_needed := self.misses(self.at[count], other):
            self.settle(count, [other])
        return is_needed

    def misses(self, station: Station, other: Mixture, share: float = _BETWEEN) -> bool:
        # Where no mixture fits well, tails are always missed, and only a rival to the whole counts.
        allowed = min(share * (1 + min(self.usual, station.variance)) ** 2, 2)
        missed = self.probe.missed(station.proposal, station.level, other, station.count)
        return missed > math.log(allowed)

    def settle(self, count: int, others: list[Mixture], good: float = ROUGHLY) -> None:
        own = self.at.get(count)
        bench = self.large if count in self._dates and (good < ROUGHLY or others) else self.small
        found = bench.settle(count, [own.proposal, *others] if own else others, self._dof, good)
        self.at[count] = found._replace(mended=bool(others or (own and own.mended)))

    def reconcile(self) -> bool:
        """Until each station covers what its neighbours see, up to the next. False if it gave up."""
        agreed: set[tuple[Mixture, Mixture]] = set()
        # Where no mixture fits well, as in very many dimensions, repairs would never end.
        tries: collections.Counter[tuple[int, int]] = collections.Counter()
        for _ in range(200 + 4 * len(self.at)):
            stations = [s for s in self.in_order() if s.count >= self._first]
            for left, right in reversed(list(itertools.pairwise(stations))):
                if (left.proposal, right.proposal) in agreed or tries[left.count, right.count] > 3:
                    continue
                tries[left.count, right.count] += 1
                if self._repaired(left, right):
                    break
                agreed.add((left.proposal, right.proposal))
            else:
                return True
        return False

    def _repaired(self, left: Station, right: Station) -> bool:
        if self.offer(right.count, left.proposal):
            return True
        if left.count > self._first:
            if self.offer(left.count, right.proposal):
                return True
            if self.usual < ROUGHLY < left.variance:
                self.settle(left.count, [right.proposal] * right.mended)
                return True
        if (last := right.count - 1) == left.count:
            return False
        # A mode may take over between the two. Halving the stretch finds where.
        level = self.probe.try_out(last, left.proposal).level
        if is_needed := self.misses(left._replace(count=last, level=level), right.proposal):
            self.settle((left.count + right.count) // 2, [left.proposal, right.proposal])
        return is_needed
