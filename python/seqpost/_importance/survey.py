"""Places stations along the sample, so that their proposals cover every posterior on the way.

The simulator's own proposals are the first draft. Scouts then look for mass that it lost. Last,
each station is checked against its neighbours, which carries a find to the dates around it.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from .._algorithm.job import Job
from .._algorithm.plan import Mixture, Plan, Position, Station, pack_stations, unpack_stations
from .._algorithm.population import Population
from .._ground.settings import MOST_COMPONENTS
from .._ground.types import Tree
from .ladders import with_ladders
from .proposals import FINELY, ROUGHLY, Bench, pooled
from .scouts import Scout, tribes
from .weights import log_mean

# Opens a job's particles for a named use.
Opener = Callable[[Job, str], Population]

# The share of the mass that may go unseen, at a date of interest and elsewhere.
_AT_DATES, _BETWEEN = 0.001, 0.02
# How many more scouts follow a find, and how many other stations are tried at a date of interest.
_CLOSER, _RECALLED = 12, 12
_HALVINGS, _FEWEST_OBSERVATIONS = 5, 16
# An observation that took this many cycles to bring in gets a scout, and the worst few only.
_SHOCK_CYCLES, _SHOCKS = 4, 3


class Counter:
    def __init__(self, start: int) -> None:
        self.last = start

    def __iter__(self) -> "Counter":
        return self

    def __next__(self) -> int:
        self.last += 1
        return self.last


class Survey:
    """From the last of the plan's stations, or from the start, to the end of the sample."""

    def __init__(self, job: Job, plan: Plan, open_groups: Opener, saved: Tree | None) -> None:
        self._job, self._plan, self._dof = job, plan, plan.settings.tail_dof
        self._open = open_groups
        self._first = plan.stations[-1].count if plan.stations else 0
        self._dates = [d for d in dates_of_interest(job, plan) if d > self._first]
        # How well a mixture can fit this model: the variance of the weights at a typical station.
        self._usual: float = saved["usual"] if saved else 0.0
        # What the scouts found at the dates of interest.
        self._finds = list(unpack_stations(saved["finds"])) if saved else []
        self.warnings: list[str] = saved["warnings"] if saved else []
        known = unpack_stations(saved["stations"]) if saved else self._draft()
        self._stations = {station.count: station for station in known}
        self._done, self._numbers = (
            saved["done"] if saved else 0,
            Counter(saved["number"] if saved else 0),
        )

        total, dims, components = (
            job.groups * job.particles,
            job.model.prior.dims,
            plan.settings.components,
        )
        small, large = (
            min(total, max(least, share * dims**2))
            for least, share in ((4096, 1), (16384 if dims < 10 else 32768, 2))
        )
        self._probe = Bench(
            open_groups(job.resized(1, min(total, 1024)), "probe"), 1, self._numbers
        )
        self._small = Bench(open_groups(job.resized(1, small), "small"), components, self._numbers)
        self._large = Bench(
            open_groups(job.resized(1, large), "large"),
            min(2 * components, MOST_COMPONENTS),
            self._numbers,
        )
        # Particles for the scouts at each date of interest. A mode far out in the prior's tail takes
        # thousands, so there are more where the likelihood is cheap, and more again after a shock.
        self._budget = job.model.most_evaluations // (1000 * job.model.size * dims)
        if job.model.size == 1:
            self._budget = 1024  # The simulator was such a search itself.
        scouts = min(total // 2, min(max(self._budget // 4, 512), 2048))
        self._most_scouts = min(max(total // 4096, 1), 4)
        self._scout_size = 2 * scouts
        self._scout = Scout(
            open_groups(job.resized(2, scouts), "scout"), plan.settings, self._numbers
        )

    def go(self, after_task: Callable[[float, Callable[[], Tree]], None]) -> tuple[Station, ...]:
        later = functools.partial
        tasks: list[Callable[[], None]] = [self._try_drafts]
        if not self._job.model.has_one_peak():
            tasks += [later(self._search, count) for count in self._search_dates()]
            tasks += [
                later(self._scatter, c) for c in self._dates for _ in range(self._scouts_at(c))
            ]
            tasks += [later(self._climb, count) for count in self._dates]
        tasks += [self._reconcile, self._search_closer] * (self._plan.tempering == "data")
        tasks += [later(self._polish, count) for count in self._dates]
        for task in tasks[self._done :]:
            task()
            self._done += 1
            after_task(self._done / len(tasks), self._to_tree)
        return self._in_order()

    def _in_order(self) -> tuple[Station, ...]:
        return tuple(self._stations[count] for count in sorted(self._stations))

    def _to_tree(self) -> Tree:
        packed = {"stations": pack_stations(self._in_order()), "finds": pack_stations(self._finds)}
        place = {"done": self._done, "number": self._numbers.last}
        return packed | place | {"usual": self._usual, "warnings": self.warnings}

    def _draft(self) -> list[Station]:
        """Each observation's last cycle gives a station, which its recycled draws have tried out."""
        last = {cycle.position.stop: cycle for cycle in self._plan.cycles}
        stations = list(self._plan.stations)
        for count, (at, steps, level, variance) in last.items():
            if count > self._first and (self._plan.tempering == "data" or count in self._dates):
                used = [step for step in steps if step.move == "independent"] or steps
                found = (level, variance) if at.is_whole else (math.nan, math.inf)
                stations.append(Station(count, pooled([used[-1].proposal], self._dof), *found))
        for date in set(self._dates) - {station.count for station in stations}:
            before = [s for s in stations if s.count < date]
            nearest = max(before, key=lambda s: s.count) if before else stations[0]
            stations.append(Station(date, nearest.proposal, math.nan, math.inf))
        return stations

    def _try_drafts(self) -> None:
        for station in self._in_order():
            if station.count > self._first and not math.isfinite(station.variance):
                self._stations[station.count] = self._small.try_out(station.count, station.proposal)
            if station.count in self._dates and self._stations[station.count].is_rough:
                self._settle(station.count, [])
        typical = sorted(self._in_order(), key=lambda s: s.variance)[len(self._stations) // 2]
        self._usual = typical.variance
        if typical.variance > 1:
            refitted = self._small.settle(typical.count, [typical.proposal], self._dof, ROUGHLY)
            self._usual = min(typical.variance, refitted.variance)

    def _shocks(self) -> list[int]:
        by_data = self._plan.cycles if self._plan.tempering == "data" else ()
        stops = (cycle.position.stop for cycle in by_data)
        cycles = collections.Counter(s for s in stops if s > max(self._first, _FEWEST_OBSERVATIONS))
        return [count for count, taken in cycles.most_common(_SHOCKS) if taken >= _SHOCK_CYCLES]

    def _search_dates(self) -> list[int]:
        """The dates of interest, the worst shocks, and the stations nearest to doubling dates."""
        if self._plan.tempering != "data":
            return self._dates
        halves = [self._job.model.size >> k for k in range(1, _HALVINGS + 1)]
        wanted = [half for half in halves if half >= max(_FEWEST_OBSERVATIONS, self._first)]
        counts = [count for count in self._stations if count > self._first]
        nearest = [min(counts, key=lambda count: abs(count - half)) for half in wanted]
        return sorted({*self._dates, *self._shocks(), *nearest})

    def _scouts_at(self, count: int) -> int:
        """How many times to send out the tribes."""
        affordable = self._budget // self._scout_size
        return min(
            max(2 * affordable, 2) if self._shocks() else min(affordable, 1), self._most_scouts
        )

    def _search(self, count: int) -> None:
        found = self._scout.search(count)
        self._keep(count, found)
        for one in found[:1]:
            self._offer(count, one)

    def _scatter(self, count: int) -> None:
        size = 64 * math.ceil(self._job.model.prior.dims / 8)
        population = self._open(
            self._job.resized(max(self._scout_size // size, 2), min(size, self._scout_size)),
            "tribes",
        )
        found = tribes(population, count, self._stations[count], self._numbers)
        self._keep(count, found)
        for one in found:
            self._offer(count, one)

    def _climb(self, count: int) -> None:
        found = self._scout.climb(count, self._stations[count].proposal)
        self._keep(count, found)
        for one in found:
            self._offer(count, one)

    def _keep(self, count: int, found: list[Mixture]) -> None:
        if count in self._dates:
            self._finds += [Station(count, pooled([one], one.dof), 0, 0) for one in found]

    def _search_closer(self) -> None:
        """After one mode was lost, there may be more, some of which rule only between scouts."""
        stations = [station for station in self._in_order() if station.count > self._first]
        if mended := [station.count for station in stations if station.mended]:
            scouts = min(3 + 2 * self._budget // self._scout_size, _CLOSER)
            start = min([mended[0], *self._shocks()])
            later = [station.count for station in stations if station.count >= start]
            for count in sorted(
                {
                    min(later, key=lambda c: abs(c - date))
                    for date in np.linspace(start, later[-1], scouts)
                }
            ):
                if count not in self._dates:
                    self._search(count)
            for count in self._dates:
                for _ in range(2 * self._scouts_at(count) * (self._budget >= self._scout_size)):
                    self._scatter(count)
            self._reconcile()

    def _offer(self, count: int, other: Mixture) -> bool:
        """Takes `other` into the station there, if it sees mass that the station does not."""
        station, other = (
            self._stations[count],
            pooled([other], other.dof) if len(other.weights) > 1 else other,
        )
        if not self._misses(station, other, count, station.level):
            return False
        self._settle(count, [other])
        return True

    def _misses(
        self, station: Station, other: Mixture, count: int, level: float, share: float = _BETWEEN
    ) -> bool:
        # Where no mixture fits well, tails are always missed, and only a rival to the whole counts.
        allowed = min(share * (1 + min(self._usual, station.variance)) ** 2, 2)
        return self._probe.missed(station.proposal, level, other, count) > math.log(allowed)

    def _settle(self, count: int, others: list[Mixture], good: float = ROUGHLY) -> None:
        own = self._stations.get(count)
        bench = self._large if count in self._dates and (good < ROUGHLY or others) else self._small
        found = bench.settle(count, [own.proposal, *others] if own else others, self._dof, good)
        self._stations[count] = found._replace(mended=bool(others or (own and own.mended)))

    def _polish(self, count: int) -> None:
        # A modest request is met sooner by more draws than by a better fit.
        job = self._job
        good = min(max((job.nse or 0) ** 2 * job.groups * job.particles, FINELY), 0.9 * ROUGHLY)
        self._settle(count, [], good)
        if not job.model.has_one_peak():
            # A mode that faded may have come back, if only to a share too small for a scout.
            others = [station for station in self._in_order() if station.count != count]
            others = others[:: -max(len(others) // _RECALLED, 1)]
            known = [s.proposal for s in self._finds if s.count == count] + [
                s.proposal for s in others
            ]
            for _ in range(3):
                station = self._stations[count]
                missed = (
                    one
                    for one in known
                    if self._misses(station, one, count, station.level, _AT_DATES)
                )
                if (one := next(missed, None)) is None:
                    break
                known.remove(one)
                self._settle(count, [one], good)
        station = self._stations[count]
        if not job.model.has_one_peak():
            proposal = with_ladders(self._large, self._small, station)
            if proposal is not station.proposal:
                station = self._large.try_out(count, proposal)._replace(mended=station.mended)
        self._stations[count] = station._replace(rounding=self._rounding(station))

    def _rounding(self, station: Station) -> float:
        """Mixed precision errs alike in every group, by more than the smaller NSEs."""
        if self._job.precision == "double" or not math.isfinite(station.level):
            return 0.0
        job, at = self._job.resized(1, min(self._job.particles, 512)), Position.whole(station.count)
        double, mixed = (
            self._open(dataclasses.replace(job, precision=precision), "rounding").importance_draw(
                station.proposal, at, 0
            )
            for precision in ("double", "mixed")
        )
        # The same draws both times. Far-out ones may be chaotic, but those have no weight.
        gap = float(log_mean(double)) - float(log_mean(mixed))
        return gap if math.isfinite(gap) else 0.0

    def _reconcile(self) -> None:
        """Until each station covers what its neighbours see, up to the next station's date."""
        agreed: set[tuple[Mixture, Mixture]] = set()
        # Where no mixture fits well, as in very many dimensions, repairs would never end.
        tries: collections.Counter[tuple[int, int]] = collections.Counter()
        for _ in range(200 + 4 * len(self._stations)):
            stations = [s for s in self._in_order() if s.count >= self._first]
            for left, right in reversed(list(itertools.pairwise(stations))):
                if (left.proposal, right.proposal) in agreed or tries[left.count, right.count] > 3:
                    continue
                tries[left.count, right.count] += 1
                if self._repaired(left, right):
                    break
                agreed.add((left.proposal, right.proposal))
            else:
                return
        self.warnings.append(
            "Modes trade places more often than the search could follow, so the predictive record "
            "is in doubt between the dates of interest. Name the dates that matter in report_at."
        )

    def _repaired(self, left: Station, right: Station) -> bool:
        if self._offer(right.count, left.proposal):
            return True
        if left.count > self._first:
            if self._offer(left.count, right.proposal):
                return True
            if self._usual < ROUGHLY and left.variance > ROUGHLY:
                self._settle(left.count, [right.proposal] * right.mended)
                return True
        if (last := right.count - 1) == left.count:
            return False
        level = self._probe.try_out(last, left.proposal).level
        if not self._misses(left, right.proposal, last, level):
            return False
        self._settle((left.count + right.count) // 2, [left.proposal, right.proposal])
        return True


def dates_of_interest(job: Job, plan: Plan) -> list[int]:
    """The dates whose log ML a user reads."""
    return sorted({*plan.dates, job.model.size, job.burn_in or 0} - {0})
