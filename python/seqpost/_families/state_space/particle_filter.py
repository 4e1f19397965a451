"""The base of the models whose likelihood a bootstrap particle filter estimates.

Each draw of the parameters has a filter of its own, whose particles are called state particles.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from seqpost import _core
from seqpost._data.calendar import date_text
from seqpost._ground.check import TOO_LOW, Check
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, FilterTuning, Noisy
from seqpost._model.compiled import Compiled
from seqpost._model.inner import InnerModel, Likelihood
from seqpost._native.hardware import Device, cpu

# Counts of state particles are multiples of a CUDA block.
_BLOCK = 64
# A filter has so many until a pilot or the user chooses.
_UNTUNED_PARTICLES = 1024
# The most that a user may ask for.
_MOST_PARTICLES = 1 << 16

# The pilot starts from so many state particles.
_PILOT_FIRST_PARTICLES = 128
# It stops at so many,
_PILOT_MOST_PARTICLES = 8192
# or sooner on a long sample, where the state particles times the rows would exceed this.
_PILOT_MOST_STEPS = 1 << 22
# It aims at this variance of the log likelihood,
_TARGET_VARIANCE = 0.6
# and at so many effective state particles at the worst date.
_TARGET_EFFECTIVE = 16
# It is content when it misses those by less than this factor.
_PILOT_TOLERANCE = 1.15
# It multiplies the state particles by at most this, since a poor filter misjudges what it needs.
_PILOT_LARGEST_GROWTH = 4
# It draws from the posterior again once the state particles have grown by this factor.
_PILOT_REDRAW_GROWTH = 8

# The variance is measured at about so many draws of the parameters,
_QUALITY_DRAWS = 32
# with so many filters at each.
_QUALITY_REPEATS = 6
# A fit warns above this variance,
_LARGEST_VARIANCE = 3.0
# or below so many effective state particles at any date.
_FEWEST_EFFECTIVE = 6

# For the states' bands, each filter gives so many paths.
_PATHS_PER_FILTER = 4
# These two bound the memory for those bands: the values in all the paths,
_MOST_PATH_VALUES = 1 << 24
# and the values in the whole history of one filter's particles.
_MOST_HISTORY_VALUES = 1 << 25
# A requested error may cost so many updates of one value of one state particle.
_BUDGET = 4e10


class _Extras(NamedTuple):
    """What a filter does besides estimating the likelihood. These are fields of abi::Filter."""

    # The number of rows at which it writes out its effective sample size and its paths.
    history: int = 0
    paths: int = 0
    # A probe has fixed random numbers and no resampling, so that it is smooth in the parameters.
    is_probe: bool = False


class ParticleFiltered(Compiled, Noisy):
    """A model whose kernel is a particle filter."""

    cdf_particles = 128
    is_double_only = True
    state_names: tuple[str, ...] = ()
    state_particles = _UNTUNED_PARTICLES
    # Whether the user or a pilot has chosen `state_particles`.
    is_tuned = False
    log_likelihood_variance = _TARGET_VARIANCE
    _extras = _Extras()

    def fix_particles(self, count: int | None) -> None:
        """Takes the user's number of state particles. With None, a pilot will choose."""
        if count is not None:
            count = whole_number("state_particles", count, 1, _MOST_PARTICLES)
            self.state_particles = _whole_blocks(count)
            self.is_tuned = True

    def _with_filter(self, particles: int, extras: _Extras | None = None) -> Self:
        """Returns a copy whose filter has so many state particles and, if given, these extras."""
        other = copy.copy(self)
        other.state_particles = particles
        if extras is not None:
            other._extras = extras
        return other

    @property
    def _state_size(self) -> int:
        """The number of values in one state particle."""
        return self.description().states

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        return int(_BUDGET / self.state_particles / self._state_size)

    def usual_particles(self) -> int:
        return 128 if self.states() < 4096 else 64

    def states(self) -> int:
        """Returns the size of a whole filter: each particle's values and weight, and one more."""
        return self.state_particles * (self._state_size + 1) + 1

    def shape(self, groups: int, first_group: int, particles: int, precision: str) -> _core.Shape:
        # The history is written where another model's functions of interest would be.
        history_size = self._extras.history * self._history_width(self._extras.paths)
        sizes = self.prior.dims, len(self.prior.names), self.states(), history_size
        is_mixed_precision = False
        return _core.Shape(groups, first_group, particles, *sizes, is_mixed_precision)

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        likelihood = super().bind(engine, device, particles, by_group)
        engine.set_filter(self.state_particles, self._state_size, *self._extras)
        return likelihood

    def why_no_gradient(self, with_prior: bool) -> str:
        return "its likelihood is simulated"

    def is_ordered(self) -> bool:
        """Returns False, so that the costly predictive record is left until it is asked for."""
        return False

    def for_probing(self) -> Self:
        return self._with_filter(_BLOCK, _Extras(is_probe=True))

    def tuning(self) -> FilterTuning:
        return FilterTuning(self.state_particles, self.log_likelihood_variance)

    def tuned(self, tuning: FilterTuning) -> Self:
        other = self._with_filter(tuning.state_particles)
        other.is_tuned = True
        other.log_likelihood_variance = tuning.variance
        return other

    def notes(self) -> list[str]:
        return [
            "The likelihood was estimated without bias, by a bootstrap filter of "
            f"{self.state_particles:,} state particles."
        ]

    def _history_width(self, paths: int) -> int:
        return 1 + 2 * paths * self._state_size

    def filter_history(self, theta: Floats, paths: int, device: Device | None = None) -> Floats:
        """Runs a filter at each draw, and returns what it writes out, as (rows, values, draws).

        A row's values are the effective number of state particles, then so many filtered paths'
        states, and then as many smoothed paths' states.
        """
        writing = self._with_filter(self.state_particles, _Extras(self.size, paths))
        engine, _ = writing.at(theta, device or cpu(), "double")
        engine.interest(True)
        width = self._history_width(paths)
        history = engine.read(_core.Array.functions, 0, self.size * width)
        return history.reshape(self.size, width, -1)

    def _effective_particles(self, theta: Floats) -> Floats:
        """Returns the effective number of state particles, as (rows, draws)."""
        return self.filter_history(theta, 0)[:, 0]

    def _measure_quality(self, theta: Floats) -> tuple[float, Floats]:
        """Returns a typical draw's variance of the log likelihood, and its effective particles by row."""
        theta = theta[:, :: max(theta.shape[1] // _QUALITY_DRAWS, 1)]
        repeated = np.repeat(theta, _QUALITY_REPEATS, axis=1)
        log_likelihoods = self.log_likelihood(repeated, self.size, cpu(), "double")
        with np.errstate(all="ignore"):
            variances = log_likelihoods.reshape(-1, _QUALITY_REPEATS).var(axis=1, ddof=1)
            variances = np.sort(np.nan_to_num(variances, nan=np.inf, posinf=np.inf))
        # The largest eighth are left out, since a few may be infinite. The factor makes up for that.
        typical = variances[: max(len(variances) * 7 // 8, 1)].mean() * 1.15
        return float(typical), np.median(self._effective_particles(theta), axis=1)

    def _describe_row(self, row: int) -> str:
        number = f"observation {row + 1:,}"
        return number if self.dates is None else f"{number} ({date_text(self.dates[row])})"

    def require_sound(self) -> tuple[str, ...]:
        """Refuses data with an observation that is impossible at every draw from the prior."""
        theta = self.prior.draw(256, np.random.default_rng(0))
        small = self._with_filter(_PILOT_FIRST_PARTICLES)
        if not np.isfinite(small.log_likelihood(theta, self.size, cpu(), "double")).any():
            large = self._with_filter(_UNTUNED_PARTICLES)
            is_possible = large._effective_particles(theta).any(axis=1)
            if not is_possible.all():
                raise InputError(
                    f"every state particle finds {self._describe_row(int(is_possible.argmin()))} "
                    "impossible, at every draw from the prior. Check that value, or give the "
                    "observation a wider law"
                )
        return super().require_sound()

    def refined(self, posterior: Callable[[InnerModel], Floats]) -> InnerModel:
        """Runs the pilot, which adds state particles until the filter meets its targets.

        Once there are enough, the variance falls in proportion to them, which says how many to add.
        """
        if self.is_tuned:
            return self
        affordable = _PILOT_MOST_STEPS // self.size
        most = int(np.clip(affordable, _UNTUNED_PARTICLES, _PILOT_MOST_PARTICLES))
        particles, particles_when_drawn = _PILOT_FIRST_PARTICLES, 0
        while True:
            model = self._with_filter(particles)
            if particles > _PILOT_REDRAW_GROWTH * particles_when_drawn:
                theta, particles_when_drawn = posterior(model), particles
            variance, effective = model._measure_quality(theta)
            shortfall = max(
                variance / _TARGET_VARIANCE, _TARGET_EFFECTIVE / max(effective.min(), 1e-9)
            )
            if shortfall < _PILOT_TOLERANCE or particles >= most:
                # The variance may be infinite, and the sampler needs a number to plan with.
                return model.tuned(FilterTuning(particles, min(variance, 1e6)))
            particles = _whole_blocks(min(particles * min(shortfall, _PILOT_LARGEST_GROWTH), most))

    def checks(self, theta: Floats) -> list[Check]:
        variance, effective = self._measure_quality(theta)
        worst = int(effective.argmin())
        where = self._describe_row(worst)
        advice = "Give the observation heavier tails, or raise state_particles."
        if effective[worst]:
            failure = f"collapses to {effective[worst]:.1f} effective particles"
        else:
            failure = "finds the data impossible"
        # A check fails above its limit, so this one is of the reciprocal.
        collapse = Check(
            "filter_collapse",
            worst + 1,
            1 / max(effective[worst], 1e-9),
            1 / _FEWEST_EFFECTIVE,
            f"The particle filter {failure} at {where}, {TOO_LOW} {advice}",
            withholds=True,
        )
        noise = Check(
            "filter_variance",
            self.size,
            variance,
            _LARGEST_VARIANCE,
            f"The simulated log likelihood has a variance of {variance:.3g}, {TOO_LOW} The "
            f"filter is weakest at {where}. {advice}",
            withholds=True,
        )
        return [collapse, noise]

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        """Returns a few paths from each draw's filter.

        Paths are nearer the truth the more particles a filter has, so these have more than the fit's.
        """
        size = self._state_size
        names = list(self.state_names[:size])
        names += [f"state_{i}" for i in range(len(names), size)]
        wanted = max(2 * self.state_particles, _UNTUNED_PARTICLES)
        affordable = max(_MOST_HISTORY_VALUES // (self.size * (size + 1)), _BLOCK)
        larger = self._with_filter(_whole_blocks(min(wanted, affordable)))
        draws = max(_MOST_PATH_VALUES // (self.size * 2 * _PATHS_PER_FILTER * size), 64)
        history = larger.filter_history(theta[:, :draws], _PATHS_PER_FILTER)
        paths = history[:, 1:].reshape(self.size, 2, _PATHS_PER_FILTER, size, -1)
        return {
            name + suffix: Bands(paths[:, direction, :, i].reshape(self.size, -1))
            for direction, suffix in enumerate(("", "_smoothed"))
            for i, name in enumerate(names)
        }


def _whole_blocks(count: float) -> int:
    """Rounds a number of state particles up to a multiple of the block."""
    return math.ceil(count / _BLOCK) * _BLOCK
