"""Learns a flow for many parameters from Hamiltonian chains, and settles its annealing by a pilot.

Every draw made here is thrown away.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.errors import InputError
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._native.hardware import Device

from ..smc.design import Position
from ..smc.flows import Transport
from ..smc.job import ADAPTIVE_PASS, Job
from ..smc.population import Batch, Population
from . import annealing, flow_fitting, freezing
from .weights import variance

# A window is so many moves, after every second of which the chains are read.
_MOVES, _MOST_EARLY_WINDOWS, _MOST_LATE_WINDOWS = 8, 60, 12
_ACCEPTANCE, _EARLY_LEAPS, _MOST_LEAPS = 0.75, 12, 64
# A quarter turn makes a new draw of a normal. Where the hubs still mix slowly, it lengthens.
_SHORTEST, _LONGEST, _SLOW = math.pi / 2, 2 * math.pi, 0.4
# Between two windows, the chains have arrived when no hub's mean moves by this many SDs, and
# the log of no hub's SD by half that.
_ARRIVED = 0.3
# Annealing aims for this variance of the log weights, and is not needed below the first.
_NO_ANNEALING, _AIM = 0.25, 0.7


class _Chains:
    def __init__(self, population: Population, count: int) -> None:
        self.population, self.count, self.numbers = population, count, itertools.count()
        self.rng = host_generator(*population.batch.stream)
        self.is_local = population.model.local_rows()
        self.angle = _SHORTEST

    def place(self, theta: Floats) -> None:
        population = self.population
        population.place(theta.reshape(len(theta), population.batch.groups, -1))
        population.likelihood.evaluate(Array.current, [(0, self.count, CloudRow.log_likelihood)])

    def read(self) -> Floats:
        """Rows of theta, then of the gradient, and then the log posterior."""
        population = self.population
        theta, heights = (
            population.engine.read(Array.current, 0, population.dims),
            population.log_target(Position(0, 0, 1)),
        )
        found = np.concatenate([theta, population.gradient(self.count), heights[None]])
        found = found.reshape(len(found), -1)
        found[-1, ~(abs(found) < 1e100).all(axis=0)] = -np.inf
        return found

    def culled(self, found: Floats, lowest: float) -> Floats:
        """Restarts from others the chains that are far below the rest, and this share of the lowest."""
        heights = found[-1]
        if not (alive := heights > -np.inf).any():
            raise InputError(
                f"the posterior of {self.population.model.name} is zero, or has no gradient, "
                "wherever a chain started. Try sp.check_model, a narrower prior or start="
            )
        cut, low, high = np.quantile(heights[alive], [lowest, 0.25, 0.75])
        if (lost := ~(heights >= max(cut, low - 5 * (high - low)))).any():
            found[:, lost] = found[:, self.rng.choice(np.flatnonzero(~lost), lost.sum())]
            self.place(found[: self.population.dims])
        return found

    def window(
        self, transport: Transport, most_leaps: int, lowest: float
    ) -> tuple[Transport, Floats]:
        """The move as it tuned itself, and the chains as read: (rows, readings, chains)."""
        population, readings, size = self.population, [], transport.step_size
        for move in range(_MOVES):
            leaps = min(math.ceil(self.angle / (size * annealing.MEAN_JITTER)), most_leaps)
            transport = transport._replace(
                step_size=min(size, self.angle / annealing.MEAN_JITTER / leaps), leaps=leaps
            )
            annealing.move(population, transport, 1.0, 0, next(self.numbers))
            accepted = population.engine.moments(Array.accepted, 1)[..., 0].mean()
            size = min(transport.step_size * math.exp(1.5 * (accepted - _ACCEPTANCE)), 1.5 * size)
            if move % 2:
                readings.append(self.culled(self.read(), lowest * (move == 1)))
        return transport, np.stack(readings, axis=1)

    def refitted(self, transport: Transport, readings: Floats, is_late: bool) -> Transport:
        dims, flat = self.population.dims, readings.reshape(len(readings), -1)
        held_out = np.arange(flat.shape[1]) % 4 == 0 if is_late else None
        return transport._replace(
            flow=flow_fitting.fitted(flat[:dims], flat[dims:-1], self.is_local, held_out)
        )

    def watched(self, readings: Floats) -> Floats:
        return np.concatenate([readings[: len(self.is_local)][~self.is_local], readings[-1:]])


def _starts(job: Job, count: int, rng: np.random.Generator) -> Floats:
    """The user's draws, or the prior's drawn towards their median, since a vague prior's are wild."""
    if job.start is not None:
        return job.start[:, np.resize(rng.permutation(job.start.shape[1]), count)]
    draws = job.model.prior.draw(count, rng)
    centre = np.median(draws, axis=1, keepdims=True).clip(-1e100, 1e100)
    centre = np.where(abs(centre) > draws.std(axis=1, keepdims=True), centre, 0)
    return np.asarray(centre + np.geomspace(0.002, 0.7, count) * (draws - centre))


@np.errstate(all="ignore")
def _correlation(before: Floats, after: Floats) -> float:
    """The largest of any row, across the chains."""
    a, b = (
        (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True) for x in (before, after)
    )
    return float(np.nan_to_num((a * b).mean(axis=1), nan=1).max())


@np.errstate(all="ignore")
def _change(before: Floats, after: Floats) -> float:
    (mean, sd), (later_mean, later_sd) = (
        (x.mean(axis=(1, 2)), x.std(axis=(1, 2))) for x in (before, after)
    )
    return float(
        np.nan_to_num([abs(later_mean - mean) / later_sd, 2 * abs(np.log(later_sd / sd))]).max()
    )


def transport_at(job: Job, count: int, device: Device, show: Callable[[float], None]) -> Transport:
    dims = job.model.prior.dims
    batch = Batch(
        job.seed, ADAPTIVE_PASS, 0, 4 if dims <= 256 or device.is_gpu else 2, 64, ("chains", count)
    )
    chains = _Chains(Population(job.model, batch, device, job.precision, False), count)
    chains.place(_starts(job, batch.groups * batch.particles, chains.rng))
    readings = chains.culled(chains.read(), 0.25 * (job.start is None))[:, None]
    first = flow_fitting.fitted(readings[:dims, 0], readings[dims:-1, 0], chains.is_local, None)
    transport = Transport(count, first)
    for number in range(_MOST_EARLY_WINDOWS * (job.start is None)):
        show(0.3 * number / (number + 4))
        transport, readings = chains.window(transport, _EARLY_LEAPS, 0.25 * (number < 3))
        transport, heights = chains.refitted(transport, readings, False), readings[-1]
        if (
            number >= 2
            and abs(np.median(heights[-1]) - np.median(heights[0])) < _ARRIVED * heights[-1].std()
        ):
            break
    for number in range(_MOST_LATE_WINDOWS):
        show(0.3 + 0.4 * number / (number + 2))
        before, (transport, readings) = readings, chains.window(transport, _MOST_LEAPS, 0)
        watched = chains.watched(readings)
        has_arrived = number > 0 and _change(chains.watched(before), watched) < _ARRIVED
        pooled = np.concatenate([before, readings], axis=1) if has_arrived else readings
        transport = chains.refitted(transport, pooled, True)
        is_slow = number > 0 and _correlation(watched[:, -2], watched[:, -1]) > _SLOW
        chains.angle = min(chains.angle * 1.5, _LONGEST) if is_slow else chains.angle
        if has_arrived:
            break
    transport, readings = chains.window(transport, _MOST_LEAPS, 0)
    rows = [*range(dims), -1]
    memory = _correlation(before[rows, 0], readings[rows, -1])
    show(0.75)
    return _with_steps(job, chains, transport._replace(memory=memory))


def _with_steps(job: Job, chains: _Chains, transport: Transport) -> Transport:
    """The variance of the log weights falls in proportion to the steps."""
    population, most = chains.population, freezing.most_steps(job, transport)
    for number in itertools.count(1):
        annealing.draw(population, transport, number)
        logs, steps = annealing.log_weights(population).ravel(), transport.steps
        # A few draws that start where no move is accepted cost only their own weight.
        spread = (
            float(np.maximum(logs, np.median(logs) - 4 * _sd(logs)).var())
            if _sd(logs) < 1e100
            else math.inf
        )
        if spread <= (1.4 * _AIM if steps else _NO_ANNEALING) or steps >= most:
            break
        transport = transport._replace(
            steps=min(math.ceil(max(steps, 4) * min(spread / _AIM, 4) + 1), most)
        )
    return transport._replace(variance=max(variance(logs), math.expm1(min(spread, 10))))


@np.errstate(all="ignore")
def _sd(values: Floats) -> float:
    return float(np.subtract(*np.quantile(values, [0.84, 0.16])) / 2)
