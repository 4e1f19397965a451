"""Groups of particles on one device, and the verbs of the algorithm."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from seqpost import _core
from seqpost._core import Array, CloudRow
from seqpost._ground.errors import InputError
from seqpost._ground.seeds import host_generator, stream_key
from seqpost._ground.types import Floats, Functions
from seqpost._model.abilities import HasRegimes
from seqpost._model.gradients import ready_for_gradients
from seqpost._model.inner import InnerModel, add_host_prior
from seqpost._native.hardware import Device
from seqpost._priors.names import Parameters, Shapes, element_names, listed

from .design import Mixture, Position, Step
from .flows import Flow, Transport


@dataclasses.dataclass(frozen=True)
class Batch:
    """Which particles these are. Their random numbers depend on nothing else."""

    seed: int
    pass_number: int
    first_group: int
    groups: int
    particles: int
    # What they are for, if not the simulator.
    use: tuple[int | str, ...] = ()

    @property
    def stream(self) -> tuple[int | str, ...]:
        return (self.seed, self.pass_number, *self.use)


class Weights(NamedTuple):
    """Logs of each group's mean weight and mean squared weight, and its PIT: (rows, groups)."""

    log_mean: Floats
    log_mean_square: Floats
    pit: Floats

    def rss(self) -> Floats:
        """The relative sample size of all the groups together, by row."""
        largest = np.maximum(self.log_mean.max(axis=-1, keepdims=True), np.finfo(float).min / 4)
        with np.errstate(all="ignore"):
            mean = np.exp(self.log_mean - largest).mean(axis=-1)
            rss = mean**2 / np.exp(self.log_mean_square - 2 * largest).mean(axis=-1)
        return np.fmax(rss, 0)  # NaN where every weight is zero.


class Tallies(NamedTuple):
    """What some Metropolis steps showed, with the step on the first axis and the group on the last."""

    sizes: Floats
    # The acceptance rate, then each test function's mean, and then each one's variance.
    statistics: Floats
    # The engine's sums for `largest_correlation`, after the last step, if bounds were given.
    movement: Floats

    @property
    def acceptance(self) -> Floats:
        return np.asarray(self.statistics[:, 0].mean(axis=1))


# By move: the rate, the target and the limit by which a step's size follows the last one's acceptance.
Tuning = Mapping[str, tuple[float, float, float]]


class Population:
    def __init__(
        self, model: InnerModel, batch: Batch, device: Device, precision: str, ordered: bool
    ) -> None:
        self.model, self.batch, self.device = model, batch, device
        self.dims = model.prior.dims
        self._host_seconds = 0.0
        self.has_dead = False
        self._symmetries = model.prior.symmetries(model.exchangeable) if ordered else []
        keys = [rows[:, 0].tolist() for rows in self._symmetries]
        order = [row for key in keys for pair in itertools.pairwise(key) for row in pair]
        shape = model.shape(batch.groups, batch.first_group, batch.particles, precision)
        self.engine = model.engine(shape, device, stream_key(*batch.stream), order)
        self.likelihood = model.bind(self.engine, device, batch.particles, batch.pass_number > 1)
        self._cloud_rows = self.dims + len(CloudRow) + model.states()
        self._natural_is_current = False
        self._mixture: Mixture | None = None
        self._flow: Flow | None = None

    @property
    def likelihood_seconds(self) -> float:
        return self._host_seconds + self.engine.likelihood_seconds()

    @property
    def log_labellings(self) -> float:
        """The log of how many copies of the ordered region make up the whole space."""
        return sum(math.lgamma(len(rows) + 1) for rows in self._symmetries)

    def sorting(self, point: Floats) -> np.ndarray:
        """The order of its rows that puts one point in the ordered region."""
        order = np.arange(self.dims)
        for rows in self._symmetries:
            order[rows] = rows[np.argsort(point[rows[:, 0]])]
        return order

    def draw_prior(self, *labels: int) -> None:
        batch = self.batch
        theta = np.empty((self.dims, batch.groups, batch.particles))
        for j in range(batch.groups):
            rng = host_generator(*batch.stream, "prior", *labels, batch.first_group + j)
            theta[:, j] = self.model.prior.draw(batch.particles, rng)
        # Sorted draws from an exchangeable prior are draws from it restricted to the sorted region.
        self.place(self.sorted(theta))

    def sorted(self, theta: Floats) -> Floats:
        """With their exchangeable blocks put in order, in place."""
        for rows in self._symmetries:
            ranks = np.argsort(theta[rows[:, 0]], axis=0)
            theta[rows] = np.take_along_axis(theta[rows], ranks[:, None], axis=0)
        return theta

    def place(self, theta: Floats) -> None:
        """Particles of equal weight at these (dims, groups, particles), which have seen no data."""
        scalars = np.zeros((len(CloudRow), *theta.shape[1:]))
        self.restore(np.concatenate([theta, scalars]), scalars[0])
        self.engine.constrain(Array.current, True)
        self._natural_is_current = True
        add_host_prior(self.model.prior, self.engine, Array.current)

    def dump(self) -> tuple[Floats, Floats]:
        """The cloud (theta, log densities and states, by row) and the log weights."""
        cloud = self.engine.read(Array.current, 0, self._cloud_rows)
        return cloud, self.engine.read(Array.log_weights, 0, 1)[0]

    def restore(self, cloud: Floats, log_weights: Floats) -> None:
        self.engine.write(Array.current, 0, cloud)
        self.engine.write(Array.log_weights, 0, log_weights[None])
        self._natural_is_current = False

    def preview(self, begin: int, end: int) -> Weights:
        """The weights now, and as they would be after each of these observations."""
        self.refresh_natural()
        self.likelihood.view(begin, end)
        return self._weights(self.engine.weigh(end - begin, self.likelihood.cdf_particles))

    def absorb(self, begin: int, end: int) -> None:
        """Takes the first of the previewed observations into the weights."""
        self.engine.absorb(end - begin)
        self.likelihood.advance(begin, end)

    def follow(self, begin: int, end: int, with_pit: bool = True) -> Weights:
        """Takes any number of observations into the weights, which it gives before each and at the end."""
        self.refresh_natural()
        likelihood = self.likelihood
        view = likelihood.view if likelihood.on_host else None
        return self._weights(
            self.engine.follow(begin, end, likelihood.cdf_particles * with_pit, view)
        )

    def open_tail(self, begin: int, end: int) -> None:
        self.refresh_natural()
        self._evaluate(Array.current, [(begin, end, CloudRow.log_tail)])

    def preview_tail(self, power: float) -> Weights:
        """The weights now, and with this much more of the tail."""
        return self._weights(self.engine.weigh_tail(power))

    def resample(self, resampler: str, cycle: int) -> None:
        self.engine.resample(_core.Resampler[resampler], cycle)
        self._natural_is_current = False

    def use(self, mixture: Mixture) -> None:
        if mixture is not self._mixture:
            self.engine.set_mixture(mixture.native())
            self._mixture = mixture

    def mutate(
        self,
        steps: Sequence[Step],
        at: Position,
        numbers: Sequence[int],
        tested: tuple[str, ...] = (),
        tuning: Tuning | None = None,
        bounds: Floats | None = None,
    ) -> Tallies:
        """Metropolis steps of every particle, in one call to the engine."""
        places = {m: i for i, m in enumerate(dict.fromkeys(step.proposal for step in steps))}
        native = [
            _core.Step(
                _core.Move[move],
                places[proposal],
                number,
                size,
                *(tuning or {}).get(move, (0, 0, 0)),
            )
            for (move, size, proposal), number in zip(steps, numbers, strict=True)
        ]
        limits = [] if bounds is None else bounds.ravel().tolist()
        of_functions = bool(tested) and tested == self.model.functions
        self._mixture, self._natural_is_current = None, False
        found = self.engine.mutate(
            [mixture.native() for mixture in places],
            native,
            _core.Target(*at),
            _core.Tallies(len(tested), of_functions, limits),
            self._on_host(at),
        )
        groups, rows = self.batch.groups, 1 + len(tested)
        each = 1 + 5 * groups * rows
        by_step = found[: each * len(steps)].reshape(len(steps), each)
        sums = by_step[:, 1:].reshape(len(steps), rows, groups, 5)
        variances = sums[:, 1:rows, :, 1] / self.batch.particles
        return Tallies(
            by_step[:, 0],
            np.concatenate([sums[:, :rows, :, 0], variances], axis=1),
            found[by_step.size :].reshape(-1, groups, 5),
        )

    def metropolis(self, step: Step, at: Position, number: int) -> None:
        self.mutate([step], at, [number])

    def fit_mixture(self, start: Mixture, groups: int, iterations: int) -> tuple[Mixture, Floats]:
        """By EM, on the first `groups`. It also gives the weight of the particles in each component.

        The mixture's own weights have one particle more, so that no component is starved.
        """
        self._mixture = None
        numbers = self.engine.fit_mixture(start.native(), groups, iterations)
        counts, means, factors = np.split(
            numbers, np.cumsum([start.weights.size, start.means.size])
        )
        counts = counts.reshape(start.weights.shape)
        weights = (counts + 1) / (counts + 1).sum(axis=1, keepdims=True)
        means, factors = means.reshape(start.means.shape), factors.reshape(start.factors.shape)
        return Mixture(weights, means, factors, start.dof), counts

    def draw_from(
        self, proposal: Mixture | Flow, count: int, number: int, point: int | None = None
    ) -> None:
        """Fresh particles of equal weight, whose tail is the posterior's density over the proposal's.

        With `point`, they are each group's Sobol' points from that one on.
        """
        if isinstance(proposal, Flow):
            self._use_flow(proposal)
            self.engine.draw_from_flow(number)
        elif point is None:
            self.use(proposal)
            self.engine.propose(_core.Move.importance, 1.0, number)
        else:
            self.use(proposal)
            self.engine.propose_sobol(point, number)
        self._evaluate_on_path(count)
        self.engine.adopt()

    def step_on_path(self, move: str, size: float, count: int, power: float, number: int) -> None:
        """A Metropolis step of such particles, at this power of their tail. The host does not wait."""
        self.engine.propose(_core.Move[move], size, number)
        self._evaluate_on_path(count)
        self.engine.accept(power, number)

    def leap_on_path(self, transport: Transport, jitter: float, power: float, number: int) -> None:
        """The same with a Hamiltonian move."""
        self._use_flow(transport.flow)
        path = _core.Trajectory(power, transport.step_size, jitter, transport.leaps)
        self.engine.propose_hamiltonian(path, transport.count, number, self._host_slopes)
        self._evaluate_on_path(transport.count)
        self.engine.accept(power, number)

    def gradient(self, count: int) -> Floats:
        """Of the log posterior after `count` observations: (dims, groups, particles)."""
        self.refresh_natural()
        self.engine.pull(Array.current, count, self._host_slopes, True)
        self._natural_is_current = False
        return self.engine.read(Array.gradient, 0, self.dims)

    @functools.cached_property
    def _host_slopes(self) -> Callable[[], None] | None:
        """Asking for it readies the engine for gradients, which most runs never need."""
        return ready_for_gradients(self.model, self.engine, self.device, True)

    def _use_flow(self, flow: Flow) -> None:
        if flow is not self._flow:
            self.engine.set_flow(flow.native())
            self._flow = flow

    def _evaluate_on_path(self, count: int) -> None:
        at, self._natural_is_current = Position.whole(count), False
        self.engine.evaluate(_core.Target(*at), self._on_host(at))
        self.engine.rebase()

    def reweigh(self, log_weights: Floats) -> None:
        self.engine.write(Array.log_weights, 0, log_weights[None])

    def set_aside(self, groups: np.ndarray, log_weight: float) -> None:
        """Gives dead groups equal weights to resample by, and a density that any move improves."""
        if groups.any():
            self.has_dead = True
            cloud, log_weights = self.dump()
            cloud[self.dims + CloudRow.log_likelihood, groups] = -np.inf
            cloud[self.dims + CloudRow.log_tail, groups], log_weights[groups] = 0, log_weight
            self.restore(cloud, log_weights)

    def log_target(self, at: Position) -> Floats:
        prior, likelihood, tail = self.engine.read(Array.current, self.dims, len(CloudRow))
        with np.errstate(all="ignore"):
            return prior + likelihood + at.power * tail + self.log_labellings

    def values(self, functions: Functions, weights: Floats | None = None) -> dict[str, Floats]:
        """Every reported quantity of every particle, by name: each (groups, particles)."""
        model = self.model
        self.refresh_natural()
        rows = self.engine.read(Array.natural, 0, len(model.prior.names))
        natural = dict(zip(model.prior.names, rows, strict=True))
        with np.errstate(all="ignore"):
            values = dict(model.reported(natural))
        if model.functions:
            self.engine.interest(False)
            rows = self.engine.read(Array.functions, 0, len(model.functions))
            values |= dict(zip(model.functions, rows, strict=True))
        if taken := values.keys() & functions.keys():
            raise InputError(f"the model already reports {', '.join(sorted(taken))}; rename it")
        values = model.relabelled(values) if isinstance(model, HasRegimes) else values
        known, shapes = natural | values, model.prior.shapes
        if functions and weights is not None:
            # A draw without weight may be so wild that a user's function fails on it.
            stand_in = weights.argmax(axis=1)[:, None]
            used = np.where(weights > 0, np.arange(weights.shape[1]), stand_in)
            known = {name: np.take_along_axis(one, used, 1) for name, one in known.items()}
        for name, function in functions.items():
            values |= _apply(name, function, known, shapes)
        return values

    def refresh_natural(self) -> None:
        if not self._natural_is_current:
            self.engine.constrain(Array.current, False)
            self._natural_is_current = True

    def _on_host(self, at: Position) -> Callable[[], None] | None:
        def evaluate() -> None:
            add_host_prior(self.model.prior, self.engine, Array.proposed)
            if self.likelihood.on_host:
                spans = [
                    (0, at.done, CloudRow.log_likelihood),
                    (at.done, at.stop, CloudRow.log_tail),
                ]
                self._evaluate(Array.proposed, spans)

        return evaluate if self.likelihood.on_host or self.model.prior.on_host else None

    def _evaluate(self, cloud: Array, spans: list[tuple[int, int, CloudRow]]) -> None:
        started = time.perf_counter()
        self.likelihood.evaluate(cloud, spans)
        self._host_seconds += (time.perf_counter() - started) * self.likelihood.on_host

    def _weights(self, sums: Floats) -> Weights:
        largest, total, squares, cdf_sum, cdf_weight = (sums[..., i] for i in range(5))
        size = self.batch.particles
        with np.errstate(all="ignore"):
            log_mean = largest + np.log(total / size)
            return Weights(log_mean, 2 * largest + np.log(squares / size), cdf_sum / cdf_weight)


def _apply(
    name: str, function: object, known: dict[str, Floats], shapes: Shapes
) -> dict[str, Floats]:
    """A user's function by element, a group at a time so that batching cannot change its bits."""
    assert callable(function)
    (groups, particles), found = next(iter(known.values())).shape, list[Floats]()
    for j in range(groups):
        try:
            given = Parameters(((k, v[j].copy()) for k, v in known.items()), shapes)
            values = np.asarray(function(given), dtype=float)
        except Exception as error:
            raise InputError(
                f"the function {name!r} raised {type(error).__name__}: {error}. "
                f"Its argument maps these names to arrays: {listed(list(known), 40)}"
            ) from error
        if values.shape[:1] != (particles,) or (found and values.shape != found[0].shape):
            raise InputError(
                f"the function {name!r} returned shape {values.shape}, not {(particles,)} "
                "or that with further axes"
            )
        found.append(values)
    columns = np.moveaxis(np.array(found).reshape(groups, particles, -1), 2, 0)
    return dict(zip(element_names(name, found[0].shape[1:]), columns, strict=True))
