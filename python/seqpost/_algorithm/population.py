"""Groups of particles on one device, and the verbs of the algorithm."""

import dataclasses
import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from .. import _core
from .._core import Array, CloudRow
from .._ground.errors import InputError
from .._ground.seeds import host_generator, stream_key
from .._ground.types import Floats, Functions
from .._models.definition import Definition
from .._native.devices import Device
from .plan import Mixture, Position, Step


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


class Population:
    def __init__(
        self, model: Definition, batch: Batch, device: Device, precision: str, ordered: bool
    ) -> None:
        self.model, self.batch, self.device = model, batch, device
        self.dims = model.prior.dims
        self.likelihood_seconds = 0.0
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

    @property
    def log_labellings(self) -> float:
        """The log of how many copies of the ordered region make up the whole space."""
        return sum(math.lgamma(len(rows) + 1) for rows in self._symmetries)

    def draw_prior(self, *labels: int) -> None:
        batch = self.batch
        theta = np.empty((self.dims, batch.groups, batch.particles))
        for j in range(batch.groups):
            rng = host_generator(*batch.stream, "prior", *labels, batch.first_group + j)
            theta[:, j] = self.model.prior.draw(batch.particles, rng)
        # Sorted draws from an exchangeable prior are draws from it restricted to the sorted region.
        for rows in self._symmetries:
            ranks = np.argsort(theta[rows[:, 0]], axis=0)
            theta[rows] = np.take_along_axis(theta[rows], ranks[:, None], axis=0)
        scalars = np.zeros((len(CloudRow), *theta.shape[1:]))
        self.restore(np.concatenate([theta, scalars]), scalars[0])
        self._evaluate_prior(Array.current)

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
            self.engine.set_mixture(mixture.weights, mixture.means, mixture.factors, mixture.dof)
            self._mixture = mixture

    def metropolis(self, step: Step, position: Position, number: int) -> Floats:
        """One step of every particle. Returns each group's acceptance rate."""
        self.use(step.proposal)
        self.engine.propose(_core.Move[step.move], step.size, number)
        self._evaluate_proposed(position)
        self.engine.accept(position.power, number)
        return self.engine.moments(Array.accepted, 1)[0, :, 0]

    def weigh_proposed(self, at: Position) -> Weights:
        """The last independent proposals, as importance draws for this target."""
        weights, copies = self._weights(self.engine.weigh_proposed(at.power)), self.log_labellings
        return Weights(weights.log_mean + copies, weights.log_mean_square + 2 * copies, weights.pit)

    def proposed_log_weights(self, at: Position) -> Floats:
        """The same weights, one by one: (groups, particles)."""
        self.engine.weigh_proposed(at.power)
        logs = self.engine.read(Array.log_importance, 0, 1)[0]
        return np.where(logs < np.inf, logs + self.log_labellings, -np.inf)

    def importance_draw(self, mixture: Mixture, at: Position, number: int) -> Floats:
        """Proposes fresh draws, and returns their log weights."""
        self.use(mixture)
        self.engine.propose(_core.Move.importance, 1.0, number)
        self._evaluate_proposed(at)
        return self.proposed_log_weights(at)

    def adopt(self, log_weights: Floats) -> None:
        """The draws just proposed become the particles."""
        self.engine.adopt()
        self.reweigh(log_weights)
        self._natural_is_current = False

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

    def log_density(self, mixture: Mixture) -> Floats:
        """Of the particles, under a mixture. An independent proposal computes that on its way."""
        self.engine.set_mixture(mixture.weights, mixture.means, mixture.factors, mixture.dof)
        self._mixture = mixture
        self.engine.propose(_core.Move.independent, 1.0, 0)
        return self.engine.read(Array.log_proposals, 0, 1)[0]

    def test_moments(self, names: tuple[str, ...]) -> tuple[Floats, Floats]:
        """Each group's means and variances of the model's functions, or else of theta."""
        of_functions = names == self.model.functions
        if of_functions:
            self.refresh_natural()
            self.engine.interest(False)
        sums = self.engine.moments(Array.functions if of_functions else Array.current, len(names))
        return sums[..., 0], sums[..., 1] / self.batch.particles

    def values(self, functions: Functions) -> dict[str, Floats]:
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
        known = natural | values
        return values | {name: _apply(name, f, known) for name, f in functions.items()}

    def refresh_natural(self) -> None:
        if not self._natural_is_current:
            self.engine.constrain(Array.current, False)
            self._natural_is_current = True

    def _evaluate_prior(self, cloud: Array) -> None:
        self.engine.constrain(cloud, True)
        self._natural_is_current = cloud == Array.current
        if (prior := self.model.prior).on_host:
            natural = self.engine.read(Array.natural, 0, len(prior.names))
            log_prior = self.engine.read(cloud, self.dims + CloudRow.log_prior, 1)
            log_prior += prior.host_log_density(natural)
            self.engine.write(cloud, self.dims + CloudRow.log_prior, log_prior)

    def _evaluate_proposed(self, at: Position) -> None:
        self._evaluate_prior(Array.proposed)
        spans = [(0, at.done, CloudRow.log_likelihood), (at.done, at.stop, CloudRow.log_tail)]
        self._evaluate(Array.proposed, spans)

    def _evaluate(self, cloud: Array, spans: list[tuple[int, int, CloudRow]]) -> None:
        started = time.perf_counter()
        self.likelihood.evaluate(cloud, spans)
        self.likelihood_seconds += time.perf_counter() - started

    def _weights(self, sums: Floats) -> Weights:
        largest, total, squares, cdf_sum, cdf_weight = np.moveaxis(sums, -1, 0)
        size = self.batch.particles
        with np.errstate(all="ignore"):
            log_mean = largest + np.log(total / size)
            return Weights(log_mean, 2 * largest + np.log(squares / size), cdf_sum / cdf_weight)


def _apply(name: str, function: object, known: dict[str, Floats]) -> Floats:
    """A user's function, a group at a time so that batching cannot change its bits."""
    assert callable(function)
    result = np.empty_like(next(iter(known.values())))
    for j, row in enumerate(result):
        try:
            values = np.asarray(function({k: v[j].copy() for k, v in known.items()}), dtype=float)
        except Exception as error:
            raise InputError(
                f"the function {name!r} raised {type(error).__name__}: {error}. "
                f"Its argument maps these names to arrays: {', '.join(known)}"
            ) from error
        if values.shape != row.shape:
            raise InputError(
                f"the function {name!r} returned shape {values.shape}, not {row.shape}"
            )
        row[:] = values
    return result
