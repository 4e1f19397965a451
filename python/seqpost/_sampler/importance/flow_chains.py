"""Hamiltonian chains on one posterior, and the flow for one mode that they learn.

The chains run in windows of a few moves, and the flow is refitted after each window. `flow_fitting`
says what hubs and locals are. Every draw made here is thrown away.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.errors import InputError
from seqpost._ground.threads import ONE_BLAS_THREAD
from seqpost._ground.types import Floats
from seqpost._model.inner import SHORT_ARRAY, InnerModel

from ..particles.lockstep import Lockstep
from .flow_fitting import fit_flow
from .flow_proposal import MEAN_JITTER, Flow, FlowProposal

# The most chains in each of the engine's groups.
_GROUP = 64
# The chains are read this many times in a window, after every second move.
READINGS = 4
# The warm-up fits a flow with no hubs, until the log posterior is steady or these windows pass.
_MOST_WARM_UP_WINDOWS = 60
# Its trajectories are short, since the flow is still poor and is refitted often.
_MOST_WARM_UP_LEAPFROG_STEPS = 12
_MOST_LEAPFROG_STEPS = 64
# The leapfrog step size is tuned to accept this share of the trajectories.
_TARGET_ACCEPTANCE = 0.75
# The integration time of a trajectory. For a standard normal target, pi / 2 gives an independent draw.
_SHORTEST_TIME = math.pi / 2
# It grows up to a whole turn while a hub's autocorrelation is high.
_LONGEST_TIME = 2 * math.pi
# Annealing gains more from many short trajectories, which have this time.
_ANNEALING_TIME = 1.2
# A hub mixes slowly if its correlation over two moves is above this.
_SLOW_CORRELATION = 0.4
# The chains have settled when, from one window to the next, no hub's mean moves by this many SDs,
# and the log of no hub's SD by half as much.
_SETTLED_CHANGE = 0.3
# Finding which parameters are coupled takes the square of their number, so it stops at this many.
_MOST_COUPLED = 4096
# One is coupled to another if it moves that one's gradient by this share of its SD, or more.
_LEAST_COUPLING = 1e-8


def local_rows(model: InnerModel) -> np.ndarray:
    """Returns a mask of the rows of theta in long arrays or, if there are none, in short ones.

    The effects of a factor with few levels always count, since they may be others' parents.
    """
    in_long, in_short = model.local_rows(), model.local_rows(SHORT_ARRAY)
    return in_long | (in_short & model.effect_rows()) if in_long.any() else in_short


class Readings(NamedTuple):
    """Where some chains were at some times, as (rows, times, chains)."""

    theta: Floats
    gradients: Floats
    # This has no rows. It is minus infinity for a chain with any wild value.
    log_posterior: Floats

    @classmethod
    def joined(cls, parts: "list[Readings]") -> "Readings":
        return cls(*(np.concatenate(part, axis=-2) for part in zip(*parts, strict=True)))

    def of_chains(self, chosen: np.ndarray) -> "Readings":
        return Readings(*(part[..., chosen] for part in self))

    def beside(self, other: "Readings") -> "Readings":
        """Returns these chains and then the other's, which were read as often."""
        return Readings(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def last(self) -> "Readings":
        return Readings(*(part[..., -1:, :] for part in self))


class Chains:
    """Markov chains on the posterior of a Lockstep's one target. Each is one of its particles."""

    def __init__(self, lockstep: Lockstep) -> None:
        (target,) = lockstep.targets
        self.lockstep, self.count = lockstep, target.count
        self.rng = target.generator("chains")
        self.is_local = local_rows(lockstep.model)
        arrays = [name.rpartition("[")[0] for name in lockstep.model.prior.theta_names]
        self._arrays = np.unique(arrays, return_inverse=True)[1]
        self._coupled: np.ndarray | None = None
        self._layouts, self._step_numbers = itertools.count(), itertools.count()

    def arrange(self, chains: int) -> None:
        """Makes room for at least so many chains, with new random streams."""
        groups = math.ceil(chains / _GROUP)
        self.lockstep.arrange([0], groups, min(chains, _GROUP), f"chains{next(self._layouts)} ")

    def place(self, theta: Floats) -> None:
        """Starts a chain at each of these (dims, n) points, and repeats them to fill a group."""
        self.arrange(theta.shape[1])
        places = np.arange(self.lockstep.groups * self.lockstep.particles) % theta.shape[1]
        self.lockstep.place(theta[:, places.reshape(self.lockstep.groups, -1)])

    def draw_from(self, flow: Flow, chains: int) -> Floats:
        """Starts so many chains at draws from a flow, and returns their log weights."""
        self.arrange(chains)
        self._sent(flow).start(self.lockstep, 0, next(self._step_numbers), False)
        row = self.lockstep.dims + CloudRow.log_tail
        return self.lockstep.engine.read(Array.current, row, 1).ravel()

    def read(self) -> Readings:
        """Returns one reading of the chains. It overwrites the engine's gradients."""
        lockstep, dims = self.lockstep, self.lockstep.dims
        lockstep.engine.constrain(Array.current, False)
        lockstep.engine.compute_gradient(
            Array.current, self.count, lockstep.add_host_gradient, True
        )
        cloud = self._read(Array.current, dims + len(CloudRow))
        gradients = self._read(Array.gradient, dims)
        with np.errstate(all="ignore"):
            is_sound = (abs(cloud) < 1e100).all(axis=0) & (abs(gradients) < 1e100).all(axis=0)
            return Readings(
                cloud[:dims], gradients, np.where(is_sound, cloud[dims:].sum(0), -np.inf)
            )

    def log_weights(self, flow: Flow, readings: Readings) -> Floats:
        """Returns the log of the posterior over a flow's density, in the log posterior's shape.

        The chains lose their places.
        """
        theta, engine = readings.theta.reshape(self.lockstep.dims, -1), self.lockstep.engine
        self.place(theta)
        self._sent(flow)
        engine.mix_flows(Array.current)
        log_densities = self._read(Array.log_proposals, 1)[0, 0, : theta.shape[1]]
        with np.errstate(invalid="ignore"):
            return readings.log_posterior - log_densities.reshape(readings.log_posterior.shape)

    def run_window(self, flow: Flow, time: float, most_steps: int) -> tuple[Flow, Readings]:
        """Runs a window of trajectories of this time. Returns the flow with its move tuned."""
        self._sent(flow)
        readings, size = [], flow.step_size
        for number in range(2 * READINGS):
            steps = min(math.ceil(time / (size * MEAN_JITTER)), most_steps)
            step_size = min(size, time / MEAN_JITTER / steps)
            flow = dataclasses.replace(flow, step_size=step_size, leapfrog_steps=steps)
            proposal = FlowProposal(count=self.count, flows=(flow,))
            proposal.move(self.lockstep, 1.0, 0, next(self._step_numbers))
            surplus = self.lockstep.acceptance()[0] - _TARGET_ACCEPTANCE
            size = min(step_size * math.exp(1.5 * surplus), 1.5 * size)
            if number % 2:
                readings.append(self.restart_stragglers(self.read()))
        return flow, Readings.joined(readings)

    def restart_stragglers(self, reading: Readings) -> Readings:
        """Restarts from other chains those far below the rest, and returns the reading to match."""
        log_posterior = reading.log_posterior[0]
        lower, upper = np.quantile(log_posterior[self.alive(log_posterior)], [0.25, 0.75])
        is_lost = ~(log_posterior >= lower - 5 * (upper - lower))
        if is_lost.any():
            chosen = np.arange(len(is_lost))
            chosen[is_lost] = self.rng.choice(chosen[~is_lost], is_lost.sum())
            reading = reading.of_chains(chosen)
            self.lockstep.place(reading.theta.reshape(self.lockstep.dims, self.lockstep.groups, -1))
        return reading

    def alive(self, logs: Floats) -> np.ndarray:
        """Returns which chains have a log above minus infinity, and raises if none has."""
        if not (logs > -np.inf).any():
            raise InputError(
                f"the posterior of {self.lockstep.model.name} is zero, or has no gradient, "
                "wherever a chain started. Try sp.check_model, a narrower prior or start="
            )
        return logs > -np.inf

    def refit(self, flow: Flow, readings: Readings, with_hubs: bool) -> Flow:
        """Returns a flow that is fitted to these readings, with this one's move."""
        theta, gradients = (part.reshape(len(part), -1) for part in readings[:2])
        if self._coupled is None and len(theta) <= _MOST_COUPLED:
            self._coupled = self._find_couplings(readings)
        # The same quarter of the chains is held out at each reading.
        is_held_out = np.arange(theta.shape[1]) % 4 == 0 if with_hubs else None
        layout, threads = (self.is_local, self._arrays, self._coupled), self.lockstep.device.threads
        with ONE_BLAS_THREAD:
            fitted = fit_flow(theta, gradients, *layout, is_held_out, threads)
        return dataclasses.replace(
            fitted, step_size=flow.step_size, leapfrog_steps=flow.leapfrog_steps
        )

    def _find_couplings(self, readings: Readings) -> np.ndarray:
        """Returns which rows' gradients change when each row moves, and puts the chains back."""
        lockstep, now = self.lockstep, readings.theta[:, -1]
        dims, chains = now.shape
        steps, least = now.std(axis=1), _LEAST_COUPLING * readings.gradients[:, -1].std(axis=1)
        coupled = np.empty((dims, dims), bool)
        # The last chain stays where the others start from.
        for rows in np.array_split(np.arange(dims), math.ceil(dims / (chains - 1))):
            moved = np.repeat(now[:, :1], chains, axis=1)
            moved[rows, np.arange(len(rows))] += steps[rows]
            lockstep.place(moved.reshape(dims, lockstep.groups, -1))
            gradients = self.read().gradients[:, 0]
            with np.errstate(invalid="ignore"):
                changes = abs(gradients[:, : len(rows)] - gradients[:, -1:])
            coupled[:, rows] = ~(changes <= least[:, None])
        lockstep.place(now.reshape(dims, lockstep.groups, -1))
        return coupled

    def _sent(self, flow: Flow) -> FlowProposal:
        proposal = FlowProposal(count=self.count, flows=(flow,))
        proposal.send(self.lockstep, [proposal])
        return proposal

    def _read(self, array: Array, rows: int) -> Floats:
        return self.lockstep.engine.read(array, 0, rows).reshape(rows, 1, -1)


def warm_up(chains: Chains, flow: Flow) -> tuple[Flow, Readings]:
    """Runs at least two windows, and more until the median log posterior is steady."""
    before = -np.inf
    for _ in range(_MOST_WARM_UP_WINDOWS):
        flow, readings = chains.run_window(flow, _SHORTEST_TIME, _MOST_WARM_UP_LEAPFROG_STEPS)
        flow = chains.refit(flow, readings, with_hubs=False)
        last = readings.log_posterior[-1]
        if abs(np.median(last) - before) < _SETTLED_CHANGE * last.std():
            break
        before = np.median(last)
    return flow, readings


def settle(chains: Chains, flow: Flow) -> tuple[Flow, Readings, Readings]:
    """Refits the whole flow after each window, until the hubs settle.

    Returns it, with its move for annealing, and the readings of one more window and of the window
    two before that.
    """

    def watched(readings: Readings) -> Floats:
        """The global parameters and the log posterior mix slowest."""
        return np.concatenate([readings.theta[~chains.is_local], readings.log_posterior[None]])

    rules, (target,), time = chains.lockstep.rules, chains.lockstep.targets, _SHORTEST_TIME
    flow, readings = chains.run_window(flow, time, _MOST_LEAPFROG_STEPS)
    flow = chains.refit(flow, readings, with_hubs=True)
    for _ in range(1, rules.record_windows if target.for_record else rules.most_windows):
        previous = readings
        flow, readings = chains.run_window(flow, time, _MOST_LEAPFROG_STEPS)
        rows = watched(readings)
        has_settled = _largest_change(watched(previous), rows) < _SETTLED_CHANGE
        usable = Readings.joined([previous, readings]) if has_settled else readings
        flow = chains.refit(flow, usable, with_hubs=True)
        if _largest_correlation(rows[:, -2], rows[:, -1]) > _SLOW_CORRELATION:
            time = min(time * 1.5, _LONGEST_TIME)
        if has_settled:
            break
    flow, readings = chains.run_window(flow, time, _MOST_LEAPFROG_STEPS)
    steps = min(math.ceil(_ANNEALING_TIME / (flow.step_size * MEAN_JITTER)), _MOST_LEAPFROG_STEPS)
    return dataclasses.replace(flow, leapfrog_steps=steps), readings, previous


def memory(earlier: Readings, later: Readings) -> float:
    """Returns the largest correlation that the chains kept from one window's start to another's end."""
    before = np.vstack([earlier.theta[:, 0], earlier.log_posterior[0]])
    return _largest_correlation(before, np.vstack([later.theta[:, -1], later.log_posterior[-1]]))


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
