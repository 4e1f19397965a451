"""The stages that follow the simulator: the survey, and the weighing of fresh draws."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .._algorithm.job import ADAPTIVE_PASS, Job
from .._algorithm.plan import Plan, Station
from .._algorithm.population import Batch, Population
from .._algorithm.results import Results
from .._ground.estimate import Estimate
from .._ground.types import Tree
from .._importance import effort, weighing
from .._importance.headline import anchor_of, headline
from .._importance.survey import Survey, dates_of_interest
from .._importance.weights import largest, tail_length
from .._native.hardware import Device
from .memory import population_for, room_for
from .workers import Observers, Task, Watcher, Workers

_WALK_GROUPS, _WALK_PARTICLES = 32, 4096


def surveyed(job: Job, plan: Plan, device: Device, observers: Observers) -> Plan:
    """The plan, with stations up to the end of the sample and at each date of interest."""

    def open_groups(part: Job, use: str) -> Population:
        batch = Batch(
            job.seed, ADAPTIVE_PASS, 0, part.groups, part.particles, (use, job.model.size)
        )
        return population_for(part, plan, batch, device)

    def after_task(fraction: float, state: Callable[[], Tree]) -> None:
        observers.show("scouting", fraction, "")
        observers.offer(lambda: observers.state | {"survey": state()})

    survey = Survey(job, plan, open_groups, observers.state.pop("survey", None))
    stations = survey.go(after_task)
    plan = dataclasses.replace(plan, stations=stations, warnings=(*plan.warnings, *survey.warnings))
    simulated = int(np.prod(plan.guide)) if plan.guide else job.groups * job.particles
    stations = effort.with_rounds(job, plan, simulated, dates_of_interest(job, plan))
    return dataclasses.replace(plan, stations=stations)


def is_surveyed(job: Job, plan: Plan) -> bool:
    return set(dates_of_interest(job, plan)) <= {s.count for s in plan.stations if s.rounds}


def _weigh(
    count: int,
    rounds: range,
    job: Job,
    plan: Plan,
    batch: Batch,
    device: Device,
    saved: Tree | None,
    watcher: Watcher,
) -> Tree:
    station = next(station for station in plan.stations if station.count == count)
    reported = rounds.start == 0 and (count in plan.dates or count == job.model.size)
    tail = tail_length(rounds.stop * job.groups * job.particles)
    population = population_for(job, plan, batch, device)
    return weighing.weigh(population, station, rounds, tail, job.functions if reported else None)


def _walk(
    first: int,
    job: Job,
    plan: Plan,
    batch: Batch,
    device: Device,
    saved: Tree | None,
    watcher: Watcher,
) -> Tree:
    population = population_for(job, plan, batch, device)
    return weighing.walk(population, plan.stations, first, job.groups * job.particles)


@dataclasses.dataclass
class Weighing:
    """Shares the draws among workers, a batch of groups at a time. A checkpoint holds each batch."""

    job: Job
    simulated: Results
    workers: Workers
    observers: Observers
    batch_groups: int | None = None

    def results(self, start: Estimate | None = None, first: int = 0) -> Results:
        """An update weighs only what follows observation `first`, where log ML was `start`."""
        job, plan, walked = self.job, self.simulated.plan, None
        dates = [date for date in dates_of_interest(job, plan) if date > first]
        self._parts = self.observers.state.setdefault("weighed", {})
        if plan.tempering == "data" and job.model.size > 1:
            groups = min(job.groups, _WALK_GROUPS)
            particles = min(
                max(job.groups * job.particles // groups // 4, min(job.particles, 256)),
                _WALK_PARTICLES,
            )
            task = functools.partial(_walk, first)
            walked = self._gathered(
                task, job.resized(groups, particles), "walk", f"walk{job.model.size}", 0
            )
            starts = [
                begin for _, begin, _ in weighing.stretches(plan.stations, first, job.model.size)
            ]
            walked = walked | {"starts": starts}
        weighed = {str(s.count): self._at(s) for s in plan.stations if s.count in dates}
        results = headline(self.simulated, weighed, walked, start or Estimate(0.0, 0.0, 0), first)
        self.observers.show("weighing", 1.0, "")
        if job.nse is not None and (reached := results.estimate("log_ml").nse) > job.nse:
            draws = weighed[str(job.model.size)]["rounds"] * job.groups * job.particles
            warning = (
                f"The NSE of log_ml reached {reached:.2g}, not the {job.nse:.2g} that was asked for, "
                f"in {draws:,} importance draws, which is as many as one run makes."
            )
            return dataclasses.replace(results, warnings=(*results.warnings, warning))
        return results

    def _at(self, station: Station) -> Tree:
        job, rounds = self.job, range(effort.rounds_for(self.job, station))
        found: Tree = {}
        while rounds:
            task = functools.partial(_weigh, station.count, rounds)
            tail = tail_length(rounds.stop * job.groups * job.particles)
            more = self._gathered(
                task, job, f"{station.count}-{rounds.start}", f"weigh{station.count}", tail
            )
            if found:
                total = np.logaddexp(found["by_group"]["total"], more["by_group"]["total"])
                top = largest(np.append(found["tail"], more["tail"]), tail)
                more = found | {"by_group": found["by_group"] | {"total": total}, "tail": top}
            found = more | {"rounds": rounds.stop}
            anchor, done = anchor_of(found, job.particles), rounds.stop
            if station.count == job.model.size:
                rounds = range(done, effort.rounds_after(job, done, anchor.estimate.nse))
            else:
                rounds = range(
                    done, effort.rounds_to_dilute(job, station, done, anchor.largest_share)
                )
        return found

    def _gathered(self, task: Task, job: Job, name: str, use: str, tail: int) -> Tree:
        part = self._parts.setdefault(name, {"added": 0, "by_group": {}, "tail": np.empty(0)})
        size, number = self.batch_groups or self.workers.batch_size(job), self.simulated.pass_number
        batches = [
            Batch(job.seed, number, first, min(size, job.groups - first), job.particles, (use,))
            for first in range(part["added"], job.groups, size)
        ]
        outputs = self.workers.share(
            task, job, self.simulated.plan, batches, None, lambda run: None
        )
        for batch, found in zip(batches, outputs, strict=True):
            here = slice(batch.first_group, batch.first_group + batch.groups)
            for key, values in found["by_group"].items():
                whole = part["by_group"].setdefault(key, np.zeros((*values.shape[:-1], job.groups)))
                whole[..., here] = values
            if "cloud" in found:
                if "cloud" not in part:
                    part["cloud"] = room_for((len(found["cloud"]), job.groups, job.particles))
                part["cloud"][:, here] = found["cloud"]
            if tail:
                part["tail"] = largest(np.append(part["tail"], found["tail"]), tail)
            part |= {"added": here.stop, "names": found.get("names", [])}
            self.observers.show("weighing", 0.99 * here.stop / job.groups, "")
            self.observers.offer(lambda: self.observers.state)
        return dict(part)
