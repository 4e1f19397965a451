"""Gives a fit's prior and its posterior one form: draws in independent groups, and a density."""

import dataclasses
from typing import Any

import numpy as np

from seqpost import _core
from seqpost._core import Array, CloudRow
from seqpost._ground.check import any_withholds
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate
from seqpost._ground.seeds import host_generator, stream_key
from seqpost._ground.types import Floats
from seqpost._model.abilities import Noisy, Restricted
from seqpost._model.inner import CHUNK, LONG_ARRAY, InnerModel, Likelihood
from seqpost._native.hardware import Device
from seqpost._sampler.particles.job import USUAL_GROUPS, Job
from seqpost._sampler.particles.ordering import Ordering
from seqpost._sampler.run.edge import undo_edge
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.restriction import undo_restriction

from ..tables import equally_weighted
from .tilting import Tilt, run_tilted, tilted_model

# The prior's draws are enough to give the log of this probability the NSE that was asked for.
_LEAST_COUNTED = 0.02
# Each draw of a restricted prior solves the model, so there it is this probability.
_LEAST_COUNTED_IF_RESTRICTED = 0.08
# However loose that NSE, there are this many draws.
_FEWEST_DRAWS = 1 << 13
# A tilted run aims for this share of that NSE, since counting its draws adds to it.
_RUN_SHARE = 1 / 3
# The draws hold at most this many values, which is 64 MB.
_MOST_VALUES = 1 << 23


@dataclasses.dataclass(frozen=True)
class Sample:
    """Draws of a distribution, perhaps tilted, as (dims, groups, draws).

    The mean of a function over a group's draws, times the exponential of its `log_scale`, estimates
    the integral of that function and the tilt under the untilted distribution.
    """

    model: InnerModel
    theta: Floats
    log_scale: Floats
    # A mask of the draws that count. A restricted prior's invalid draws do not.
    is_valid: np.ndarray
    # The NSE of the total mass by which `log_scale` was divided. All the groups share that error.
    shared_nse: float = 0.0
    # The sampler's own log likelihood at each draw, if that is simulated and so cannot be repeated.
    log_likelihood: Floats | None = None
    # The names of the sampler's checks that put these draws in doubt.
    failed_checks: tuple[str, ...] = ()


@dataclasses.dataclass
class Distribution:
    """The prior or the posterior. `log_total` is the log of the mass of its model's density."""

    name: str
    job: Job
    device: Device
    is_ordered: bool
    sample: Sample
    log_total: Estimate
    # Each use of random numbers has a stream of its own.
    _uses: int = 0

    def new_key(self) -> int:
        """Returns a seed that has not been used before."""
        self._uses += 1
        return stream_key(self.job.seed, "hypothesis", self.name, self._uses) >> 16

    def tilted(self, tilt: Tilt) -> Sample:
        """Returns fresh draws from this distribution under a tilt."""
        model = tilted_model(self.job.model, tilt)
        job = dataclasses.replace(self.job, model=model, seed=self.new_key())
        results = run_tilted(job, self.is_ordered, self.device)
        assert results.group_evidence is not None
        return dataclasses.replace(
            _sample_of_cloud(model, results.cloud),
            log_scale=results.group_evidence - self.log_total.value,
            shared_nse=self.log_total.nse,
            failed_checks=tuple(one.name for one in results.checks if any_withholds([one])),
        )

    def log_density(self, model: InnerModel, theta: Floats) -> Floats:
        """Returns the unnormalised log density of a sample's model, at (dims, n) parameters."""
        if not theta.size:
            return np.empty(0)
        total = model.prior.log_density(theta, False)
        for first in range(0, len(total), CHUNK):
            chunk = slice(first, first + CHUNK)
            engine, likelihood = model.at(theta[:, chunk], self.device, "double", self.new_key())
            likelihood.is_searching = True
            likelihood.evaluate(Array.current, [(0, model.size, CloudRow.log_likelihood)])
            values = engine.read(Array.current, len(theta) + CloudRow.log_likelihood, 1)
            total[chunk] += np.where(values < np.inf, values, -np.inf).ravel()
        return total


def prior_and_posterior(
    fit: InnerFit, job: Job, device: Device, nse: float
) -> tuple[Distribution, Distribution]:
    """Returns a fit's two distributions. Their draws are of this `job`'s seed, and suit this NSE."""
    results, log_share = undo_restriction(undo_edge(fit.results))
    is_ordered = results.design.settings.exchangeable
    groups = min(job.groups, USUAL_GROUPS)
    job = dataclasses.replace(
        job, groups=groups, burn_in=None, functions={}, sized=False, nse=_RUN_SHARE * nse
    )

    # A replay may have thousands of groups, and then neighbours are joined.
    cloud = equally_weighted(fit, results.cloud)
    cloud = cloud[:, : cloud.shape[1] // groups * groups].reshape(len(cloud), groups, -1)
    sample = _sample_of_cloud(job.model, cloud)
    posterior = Distribution("posterior", job, device, is_ordered, sample, results.estimates.log_ml)

    alone = _PriorAlone(job.model)
    least_counted = _LEAST_COUNTED_IF_RESTRICTED if log_share else _LEAST_COUNTED
    wanted = max(1 / (least_counted * nse**2), _FEWEST_DRAWS)
    count = int(min(wanted, _MOST_VALUES / alone.prior.dims))
    theta = alone.prior.draw(count // groups * groups, host_generator(job.seed, "hypothesis"))
    is_valid = alone.are_valid(theta).reshape(groups, -1)
    theta = Ordering.of(alone, is_ordered).sort(theta.reshape(len(theta), groups, -1))
    prior_job = dataclasses.replace(job, model=alone, precision="double")
    log_total = log_share or Estimate(0.0, 0.0, groups)
    sample = Sample(alone, theta, np.full(groups, -log_total.value), is_valid, log_total.nse)
    return Distribution("prior", prior_job, device, is_ordered, sample, log_total), posterior


def _sample_of_cloud(model: InnerModel, cloud: Floats) -> Sample:
    """Returns the sampler's equally weighted particles as a sample."""
    dims, (groups, particles) = model.prior.dims, cloud.shape[1:]
    simulated = cloud[dims + CloudRow.log_likelihood] if isinstance(model, Noisy) else None
    is_valid = np.ones((groups, particles), bool)
    return Sample(model, cloud[:dims], np.zeros(groups), is_valid, log_likelihood=simulated)


class _PriorAlone(InnerModel):
    """A model without its data. Its likelihood is one, or zero where the parameters are invalid."""

    size = 1

    def __init__(self, model: InnerModel) -> None:
        self._model = model
        self.name = f"the prior of {model.name}"
        self.prior, self.exchangeable = model.prior, model.exchangeable
        self._restricted = model if isinstance(model, Restricted) and model.restriction else None
        if self._restricted:
            # A test of validity costs about what one observation of a costly model does.
            self.most_evaluations = model.most_evaluations // model.size

    def are_valid(self, theta: Floats) -> np.ndarray:
        """Returns a mask of the (dims, n) draws that the prior keeps."""
        if self._restricted:
            return self._restricted.are_valid(theta)
        return np.ones(theta.shape[1], bool)

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        return _NoData(self, engine)

    def bind_gradient(self, engine: _core.Engine, device: Device) -> None:
        """Gives it none, so that the engine takes the gradient to be zero."""

    def local_rows(self, shortest: int = LONG_ARRAY) -> np.ndarray:
        return self._model.local_rows(shortest)

    def outcome_names(self) -> tuple[str, ...]:
        raise InputError(f"{self.name} has no outcomes")

    def paths(self, *_: Any) -> Floats:
        raise InputError(f"{self.name} has no outcomes")


class _NoData:
    """The `Likelihood` of a `_PriorAlone`."""

    on_host = True
    nan_count = 0
    is_searching = False
    cdf_particles = 0

    def __init__(self, model: _PriorAlone, engine: _core.Engine) -> None:
        self._model, self._engine = model, engine

    def evaluate(self, cloud: Array, spans: list[tuple[int, int, CloudRow]]) -> None:
        for begin, end, row in spans:
            self._engine.write(cloud, self._model.prior.dims + row, self._of(cloud, end - begin))

    def view(self, begin: int, end: int) -> None:
        self._engine.write(Array.densities, 0, self._of(Array.current, end - begin))

    def advance(self, begin: int, end: int) -> None:
        """Does nothing, since there is no state."""

    def _of(self, cloud: Array, observations: int) -> Floats:
        """Returns the log likelihood of no observation or of the one, as (1, groups, particles)."""
        theta = self._engine.read(cloud, 0, self._model.prior.dims)
        if not observations:
            return np.zeros_like(theta[:1])
        is_valid = self._model.are_valid(theta.reshape(len(theta), -1))
        return np.where(is_valid, 0.0, -np.inf).reshape(1, *theta.shape[1:])
