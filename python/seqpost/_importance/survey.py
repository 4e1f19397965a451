"""Places stations along the sample, so that their proposals cover every posterior on the way.

The simulator's own proposals are the first draft. Scouts then look for mass that it lost. Last,
each station is checked against its neighbours, which carries a find to the dates around it.
"""

import collections
import functools
import math
from collections.abc import Callable

import numpy as np

from .._algorithm.job import Job
from .._algorithm.plan import Mixture, Plan, Station, pack_stations, unpack_stations
from .._algorithm.population import Population
from .._ground.settings import MOST_COMPONENTS
from .._ground.types import Tree
from .basins import rovers, start_in_hiding, tribes
from .ladders import with_ladders
from .proposals import FINELY, ROUGHLY, Bench, pooled
from .refining import refined
from .rounding import UNSTABLE, rounding_at
from .scouts import Scout
from .stations import Stations, drafts

# Opens a job's particles for a named use.
Opener = Callable[[Job, str], Population]

# The share of the mass that may go unseen at a date of interest.
_AT_DATES = 0.001
# Weights with more variance than this, after a thorough fit, mean a curved posterior.
_CURVED = 0.25
# How many more scouts follow a find, and how many other stations are tried at a date of interest.
_CLOSER, _RECALLED = 12, 12
_HALVINGS, _FEWEST_OBSERVATIONS = 5, 16
# An observation that took this many cycles to bring in gets a scout, and the worst few only.
_SHOCK_CYCLES, _SHOCKS = 4, 3


class Counter:
    """Numbers the random steps. Unlike `itertools.count`, it can be saved."""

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
        self._job, self._plan, self._open = job, plan, open_groups
        self._first = first = plan.stations[-1].count if plan.stations else 0
        self._dates = dates = [date for date in dates_of_interest(job, plan) if date > first]
        state = saved or {"done": 0, "number": 0, "usual": 0.0, "warnings": []}
        self._done, self._numbers = state["done"], Counter(state["number"])
        self.warnings: list[str] = state["warnings"]
        # What the scouts found at the dates of interest.
        self._finds = list(unpack_stations(saved["finds"])) if saved else []
        known = unpack_stations(saved["stations"]) if saved else drafts(plan, first, dates)
        self._stations = Stations(known, first, dates, self._benches(), plan.settings.tail_dof)
        self._stations.usual = state["usual"]

        # Particles for the scouts at each date of interest. A mode far out in the prior's tail takes
        # thousands, so there are more where the likelihood is cheap. One observation's cost is unknown.
        model, total = job.model, job.groups * job.particles
        budget = model.most_evaluations // (1000 * model.size * model.prior.dims)
        budget = budget if model.size > 1 else 1024
        half = min(total // 2, max(budget // 4, 512), 2048)
        self._scout_size, self._affordable = 2 * half, budget / (2 * half)
        self._scout = Scout(
            open_groups(job.resized(2, half), "scout"), plan.settings, self._numbers
        )

    def _benches(self) -> list[Bench]:
        job, components, dims = (
            self._job,
            self._plan.settings.components,
            self._job.model.prior.dims,
        )
        sizes = {
            "probe": (1024, 1),
            "small": (max(4096, dims**2), components),
            "large": (
                max(16384 if dims < 10 else 32768, 2 * dims**2),
                min(2 * components, MOST_COMPONENTS),
            ),
        }
        total = job.groups * job.particles
        return [
            Bench(self._open(job.resized(1, min(total, size)), use), most, self._numbers)
            for use, (size, most) in sizes.items()
        ]

    def go(self, after_task: Callable[[float, Callable[[], Tree]], None]) -> tuple[Station, ...]:
        later, dates = functools.partial, self._dates
        tasks: list[Callable[[], None]] = [self._stations.try_drafts]
        if not self._job.model.has_one_peak():
            tasks += [later(self._search, count) for count in self._search_dates()]
            tasks += [later(self._scatter, c) for c in dates for _ in range(self._scatterings())]
            tasks += [later(self._climb, count) for count in dates]
            tasks += [later(self._rove, count) for count in dates]
        tasks += [self._reconcile, self._search_closer] * (self._plan.tempering == "data")
        tasks += [later(self._polish, count) for count in dates]
        for task in tasks[self._done :]:
            task()
            self._done += 1
            after_task(self._done / len(tasks), self._to_tree)
        return self._stations.in_order()

    def _to_tree(self) -> Tree:
        stations = pack_stations(self._stations.in_order())
        place = {"done": self._done, "number": self._numbers.last, "usual": self._stations.usual}
        return place | {
            "stations": stations,
            "finds": pack_stations(self._finds),
            "warnings": self.warnings,
        }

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
        counts = [count for count in self._stations.at if count > self._first]
        nearest = [min(counts, key=lambda count: abs(count - half)) for half in wanted]
        return sorted({*self._dates, *self._shocks(), *nearest})

    def _scatterings(self) -> int:
        """How many times to send out the tribes: more after a shock."""
        times, total = int(self._affordable), self._job.groups * self._job.particles
        return min(max(2 * times, 2) if self._shocks() else min(times, 1), max(total // 4096, 1), 4)

    def _search(self, count: int) -> None:
        self._take(count, self._scout.search(count), 1)

    def _small_groups(self, total: int, use: str) -> Population:
        size = 64 * math.ceil(self._job.model.prior.dims / 8)
        return self._open(self._job.resized(max(total // size, 2), min(size, total)), use)

    def _scatter(self, count: int) -> None:
        population = self._small_groups(self._scout_size, "tribes")
        self._take(count, tribes(population, count, self._stations.at[count], self._numbers))

    def _rove(self, count: int) -> None:
        points = self._open(self._job.resized(1, max(self._scout_size // 8, 32)), "rovers")
        camps, stations = self._small_groups(min(self._scout_size, 1024), "camps"), self._stations
        points.draw_prior(next(self._numbers))
        self._take(count, rovers(points, camps, stations.at[count], self._numbers))
        if start_in_hiding(points, stations.small.population, stations.at[count], self._numbers):
            self._take(count, rovers(points, camps, stations.at[count], self._numbers))

    def _climb(self, count: int) -> None:
        self._take(count, self._scout.climb(count, self._stations.at[count].proposal))

    def _take(self, count: int, found: list[Mixture], offered: int | None = None) -> None:
        if count in self._dates:
            self._finds += [Station(count, pooled([one], one.dof), 0, 0) for one in found]
        for one in found[:offered]:
            self._stations.offer(count, one)

    def _reconcile(self) -> None:
        if not self._stations.reconcile():
            self.warnings.append(
                "Modes trade places more often than the search could follow, so the predictive "
                "record is in doubt between the dates of interest. Name those that matter in report_at."
            )

    def _search_closer(self) -> None:
        """After one mode was lost, there may be more, some of which rule only between scouts."""
        stations = [s for s in self._stations.in_order() if s.count > self._first]
        if not (mended := [station.count for station in stations if station.mended]):
            return
        start = min([mended[0], *self._shocks()])
        later = np.array([station.count for station in stations if station.count >= start])
        wanted = np.linspace(start, later[-1], min(3 + int(2 * self._affordable), _CLOSER))
        nearest = later[np.abs(later - wanted[:, None]).argmin(axis=1)].tolist()
        for count in sorted(set(nearest) - set(self._dates)):
            self._search(count)
        for count in self._dates:
            for _ in range(2 * self._scatterings() * (self._affordable >= 1)):
                self._scatter(count)
        self._reconcile()

    def _polish(self, count: int) -> None:
        job, stations = self._job, self._stations
        # A modest request is met sooner by more draws than by a better fit.
        good = min(max((job.nse or 0) ** 2 * job.groups * job.particles, FINELY), 0.9 * ROUGHLY)
        stations.settle(count, [], good)
        if not job.model.has_one_peak():
            self._recall(count, good)
            if stations.at[count].variance > max(good, _CURVED):
                stations.at[count] = refined(stations.large, stations.at[count])
            station = stations.at[count]
            proposal = with_ladders(stations.large, stations.small, station)
            if proposal is not station.proposal:
                tried = stations.large.try_out(count, proposal)
                stations.at[count] = tried._replace(mended=station.mended)
        stations.at[count] = stations.at[count]._replace(
            rounding=self._rounding(stations.at[count])
        )

    def _recall(self, count: int, good: float) -> None:
        """Minor modes, from the scouts or from other dates, that only a polished fit shows missing."""
        stations = self._stations
        others = [station for station in stations.in_order() if station.count != count]
        others = others[:: -max(len(others) // _RECALLED, 1)]
        known = [s.proposal for s in [*(s for s in self._finds if s.count == count), *others]]
        for _ in range(3):
            missed = (one for one in known if stations.misses(stations.at[count], one, _AT_DATES))
            if (one := next(missed, None)) is None:
                return
            known.remove(one)
            stations.settle(count, [one], good)

    def _rounding(self, station: Station) -> float:
        if self._job.precision == "double" or not math.isfinite(station.level):
            return 0.0
        job = self._job.resized(1, min(self._job.particles, 512))
        gap, is_unstable = rounding_at(station, self._open(job, "rounding"))
        if is_unstable and UNSTABLE not in self.warnings:
            self.warnings.append(UNSTABLE)
        return gap


def dates_of_interest(job: Job, plan: Plan) -> list[int]:
    """The dates whose log ML a user reads."""
    return sorted({*plan.dates, job.model.size, job.burn_in or 0} - {0})
