"""Learns a flow for many parameters from Hamiltonian chains, and settles its annealing by a pilot.

The chains run in windows of a few moves, and the flow is refitted after each window. `flow_fitting`
says what hubs and locals are. Every draw made here is thrown away.

A "reading" of the chains has a column for each chain. Its rows are theta, then the gradient of the
log posterior, and last the log posterior. A window's readings are (rows, readings, chains).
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

from ..particles.job import ADAPTIVE_PASS, Job
from ..smc.design import Position
from ..smc.flows import Transport
from ..smc.population import Batch, Population
from . import annealing, freezing
from .flow_fitting import fit_flow
from .weights import weight_variance

# The chains are read after every second one of a window's moves.
_MOVES_PER_WINDOW = 8
# The warm-up fits a flow with no hubs, until the log posterior stops rising or these windows pass.
_MOST_WARM_UP_WINDOWS = 60
# Its trajectories are short, since the flow is still poor and is refitted often.
_MOST_WARM_UP_LEAPFROG_STEPS = 12
# At the start, and in the first few windows, this share of the lowest chains restarts from others.
_RESTARTED_SHARE = 0.25
# Then the whole flow is fitted, until the hubs settle or these windows pass.
_MOST_SETTLING_WINDOWS = 12
_MOST_LEAPFROG_STEPS = 64
# The leapfrog step size is tuned to accept this share of the trajectories.
_TARGET_ACCEPTANCE = 0.75
# The integration time of a trajectory. For a standard normal target, pi / 2 gives an independent draw.
_SHORTEST_TIME = math.pi / 2
# It grows up to a whole turn while a hub's autocorrelation is high.
_LONGEST_TIME = 2 * math.pi
# A hub mixes slowly if its correlation over two moves is above this.
_SLOW_CORRELATION = 0.4
# The chains have settled when, from one window to the next, no hub's mean moves by this many SDs,
# and the log of no hub's SD by half as much.
_SETTLED_CHANGE = 0.3
# No annealing is needed if the log weights' variance is below this.
_NO_ANNEALING_VARIANCE = 0.25
# Otherwise annealing aims for this variance of the log weights.
_TARGET_VARIANCE = 0.7


def learn_flow(job: Job, count: int, device: Device, show: Callable[[float], None]) -> Transport:
    """Returns a flow and its annealing, for the posterior after `count` observations.

    `show` is told the share of the work that is done.
    """
    dims = job.model.prior.dims
    groups = 4 if dims <= 256 or device.is_gpu else 2
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, groups, 64, ("chains", count))
    chains = _Chains(Population(job.model, batch, device, job.precision, False), count)
    chains.place(_starting_points(job, batch.groups * batch.particles, chains.rng))
    is_from_prior = job.start is None
    reading = chains.restart_stragglers(chains.read(), _RESTARTED_SHARE if is_from_prior else 0)
    transport = Transport(count, fit_flow(reading[:dims], reading[dims:-1], chains.is_local, None))
    if is_from_prior:
        transport = _warm_up(chains, transport, show)
    transport = _settle(chains, transport, show)
    show(0.75)
    return _add_annealing(job, chains.population, transport)


class _Chains:
    """Hamiltonian chains on the posterior after `count` observations, one for each particle."""

    def __init__(self, population: Population, count: int) -> None:
        self.population = population
        self.rng = host_generator(*population.batch.stream)
        self.is_local = population.model.local_rows()
        self.integration_time = _SHORTEST_TIME
        self._count = count
        self._step_numbers = itertools.count()

    def place(self, theta: Floats) -> None:
        """Puts the chains at these (dims, chains) points."""
        population = self.population
        population.place(theta.reshape(len(theta), population.batch.groups, -1))
        population.likelihood.evaluate(Array.current, [(0, self._count, CloudRow.log_likelihood)])

    def read(self) -> Floats:
        """Returns a reading. A chain with any wild value has a log posterior of minus infinity."""
        population = self.population
        theta = population.engine.read(Array.current, 0, population.dims)
        log_posterior = population.log_target(Position(0, 0, 1))
        reading = np.concatenate([theta, population.gradient(self._count), log_posterior[None]])
        reading = reading.reshape(len(reading), -1)
        is_sound = (abs(reading) < 1e100).all(axis=0)
        reading[-1, ~is_sound] = -np.inf
        return reading

    def restart_stragglers(self, reading: Floats, lowest_share: float) -> Floats:
        """Restarts from other chains those far below the rest, and this share of the lowest.

        Returns the reading, changed to match.
        """
        log_posterior = reading[-1]
        is_alive = log_posterior > -np.inf
        if not is_alive.any():
            raise InputError(
                f"the posterior of {self.population.model.name} is zero, or has no gradient, "
                "wherever a chain started. Try sp.check_model, a narrower prior or start="
            )
        cut, lower, upper = np.quantile(log_posterior[is_alive], [lowest_share, 0.25, 0.75])
        is_lost = ~(log_posterior >= max(cut, lower - 5 * (upper - lower)))
        if is_lost.any():
            donors = self.rng.choice(np.flatnonzero(~is_lost), is_lost.sum())
            reading[:, is_lost] = reading[:, donors]
            self.place(reading[: self.population.dims])
        return reading

    def run_window(
        self, transport: Transport, most_leapfrog_steps: int, lowest_share: float = 0
    ) -> tuple[Transport, Floats]:
        """Runs a window, and returns the transport with its move tuned, and the readings.

        `lowest_share` of the chains are restarted at the first reading.
        """
        time, readings, size = self.integration_time, [], transport.step_size
        for move in range(_MOVES_PER_WINDOW):
            steps = min(math.ceil(time / (size * annealing.MEAN_JITTER)), most_leapfrog_steps)
            step_size = min(size, time / annealing.MEAN_JITTER / steps)
            transport = transport._replace(step_size=step_size, leapfrog_steps=steps)
            annealing.move(self.population, transport, 1.0, 0, next(self._step_numbers))
            surplus = self.population.last_acceptance() - _TARGET_ACCEPTANCE
            size = min(step_size * math.exp(1.5 * surplus), 1.5 * size)
            if move % 2:
                share = lowest_share if move == 1 else 0
                readings.append(self.restart_stragglers(self.read(), share))
        return transport, np.stack(readings, axis=1)

    def refit(self, transport: Transport, readings: Floats, with_hubs: bool) -> Transport:
        """Returns the transport with a flow fitted to these readings."""
        dims, draws = self.population.dims, readings.reshape(len(readings), -1)
        # The same quarter of the chains is held out at each reading.
        is_held_out = np.arange(draws.shape[1]) % 4 == 0 if with_hubs else None
        flow = fit_flow(draws[:dims], draws[dims:-1], self.is_local, is_held_out)
        return transport._replace(flow=flow)

    def watched_rows(self, readings: Floats) -> Floats:
        """Returns the rows that mix slowest: the global parameters and the log posterior."""
        theta = readings[: self.population.dims]
        return np.concatenate([theta[~self.is_local], readings[-1:]])


def _starting_points(job: Job, count: int, rng: np.random.Generator) -> Floats:
    """Returns the user's draws, or else draws from the prior that are shrunk towards its centre.

    They are shrunk, each by another factor, because a vague prior's draws are wild.
    """
    if job.start is not None:
        return job.start[:, np.resize(rng.permutation(job.start.shape[1]), count)]
    draws = job.model.prior.draw(count, rng)
    median = np.median(draws, axis=1, keepdims=True).clip(-1e100, 1e100)
    centre = np.where(abs(median) > draws.std(axis=1, keepdims=True), median, 0)
    return np.asarray(centre + np.geomspace(0.002, 0.7, count) * (draws - centre))


def _warm_up(chains: _Chains, transport: Transport, show: Callable[[float], None]) -> Transport:
    """Runs at least three windows, and more until the median log posterior stops rising."""
    for number in range(_MOST_WARM_UP_WINDOWS):
        show(0.3 * number / (number + 4))
        share = _RESTARTED_SHARE if number < 3 else 0
        transport, readings = chains.run_window(transport, _MOST_WARM_UP_LEAPFROG_STEPS, share)
        transport = chains.refit(transport, readings, with_hubs=False)
        first, last = readings[-1, 0], readings[-1, -1]
        if number >= 2 and abs(np.median(last) - np.median(first)) < _SETTLED_CHANGE * last.std():
            break
    return transport


def _settle(chains: _Chains, transport: Transport, show: Callable[[float], None]) -> Transport:
    """Runs windows until the hubs settle, and then one more, which measures the chains' memory."""
    show(0.3)
    transport, readings = chains.run_window(transport, _MOST_LEAPFROG_STEPS)
    transport = chains.refit(transport, readings, with_hubs=True)
    for number in range(1, _MOST_SETTLING_WINDOWS):
        show(0.3 + 0.4 * number / (number + 2))
        previous = readings
        transport, readings = chains.run_window(transport, _MOST_LEAPFROG_STEPS)
        watched = chains.watched_rows(readings)
        has_settled = _largest_change(chains.watched_rows(previous), watched) < _SETTLED_CHANGE
        usable = np.concatenate([previous, readings], axis=1) if has_settled else readings
        transport = chains.refit(transport, usable, with_hubs=True)
        if _largest_correlation(watched[:, -2], watched[:, -1]) > _SLOW_CORRELATION:
            chains.integration_time = min(chains.integration_time * 1.5, _LONGEST_TIME)
        if has_settled:
            break
    transport, readings = chains.run_window(transport, _MOST_LEAPFROG_STEPS)
    rows = [*range(chains.population.dims), -1]
    return transport._replace(memory=_largest_correlation(previous[rows, 0], readings[rows, -1]))


def _add_annealing(job: Job, population: Population, transport: Transport) -> Transport:
    """Adds annealing steps until a pilot's log weights vary little enough, or the budget is spent."""
    most_steps = freezing.most_annealing_steps(job, transport)
    for round_number in itertools.count(1):
        annealing.draw(population, transport, round_number)
        log_weights = annealing.log_weights(population).ravel()
        log_variance = _winsorised_variance(log_weights)
        enough = 1.4 * _TARGET_VARIANCE if transport.steps else _NO_ANNEALING_VARIANCE
        if log_variance <= enough or transport.steps >= most_steps:
            break
        # The variance of the log weights is inversely proportional to the steps.
        growth = min(log_variance / _TARGET_VARIANCE, 4)
        steps = math.ceil(max(transport.steps, 4) * growth + 1)
        transport = transport._replace(steps=min(steps, most_steps))
    # A small pilot understates the variance, so it is taken as at least that of lognormal weights.
    lognormal_variance = math.expm1(min(log_variance, 10))
    return transport._replace(variance=max(weight_variance(log_weights), lognormal_variance))


def _winsorised_variance(log_weights: Floats) -> float:
    """Returns the log weights' variance, with the lowest raised to four SDs below the median.

    A few draws start where no move is accepted, and they cost only their own weight.
    """
    with np.errstate(all="ignore"):
        robust_sd = float(np.subtract(*np.quantile(log_weights, [0.84, 0.16])) / 2)
    if robust_sd < 1e100:
        return float(np.maximum(log_weights, np.median(log_weights) - 4 * robust_sd).var())
    return math.inf


@np.errstate(all="ignore")
def _largest_correlation(before: Floats, after: Floats) -> float:
    """Returns the largest correlation of any row between two readings, across the chains."""

    def standardise(rows: Floats) -> Floats:
        return (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)

    correlations = (standardise(before) * standardise(after)).mean(axis=1)
    return float(np.nan_to_num(correlations, nan=1).max())


@np.errstate(all="ignore")
def _largest_change(before: Floats, after: Floats) -> float:
    """Returns the most that any row's mean, in SDs, or its log variance moved between windows."""
    sd = after.std(axis=(1, 2))
    mean_changes = abs(after.mean(axis=(1, 2)) - before.mean(axis=(1, 2))) / sd
    log_variance_changes = 2 * abs(np.log(sd / before.std(axis=(1, 2))))
    return float(np.nan_to_num([mean_changes, log_variance_changes]).max())
