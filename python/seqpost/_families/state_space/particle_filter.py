"""Models whose likelihood a particle filter estimates."""

import copy
import math
from collections.abc import Callable
from typing import Self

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
_BLOCK, _FIRST_TRY, _UNTUNED, _MOST = 64, 128, 1024, 1 << 16
# The pilot's most, unless the sample is so long that this many state particles and rows come first.
_MOST_PILOTED, _MOST_STEPS = 8192, 1 << 22
# Of the log likelihood's variance, and of the effective state particles at the worst date.
_AIM, _VARIANCE_LIMIT, _AMPLE, _COLLAPSED = 0.6, 3.0, 16, 6
_PILOT_DRAWS, _REPEATS, _PATHS = 32, 6, 4
_MOST_WRITTEN, _MOST_HISTORY, _BUDGET = 1 << 24, 1 << 25, 4e10


class Filtered(Compiled, Noisy):
    cdf_particles = 128
    state_names: tuple[str, ...] = ()
    state_particles, is_settled, variance = _UNTUNED, False, _AIM
    # As in abi::Filter: the rows of history, the paths, and whether it is a probe.
    _extras = (0, 0, False)

    def fix_particles(self, count: int | None) -> None:
        if count is not None:
            self.state_particles, self.is_settled = (
                _rounded(whole_number("state_particles", count, 1, _MOST)),
                True,
            )

    def _with(self, particles: int, *extras: int) -> Self:
        other = copy.copy(self)
        other.state_particles, other._extras = particles, extras or self._extras  # type: ignore[assignment]
        return other

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        return int(_BUDGET / self.state_particles / self._values)

    @property
    def _values(self) -> int:
        return self.description().states

    def usual_particles(self) -> int:
        return 128 if self.states() < 4096 else 64

    def states(self) -> int:
        return self.state_particles * (self._values + 1) + 1

    def shape(self, groups: int, first_group: int, particles: int, precision: str) -> _core.Shape:
        written = self._extras[0] * (1 + 2 * self._extras[1] * self._values)
        return _core.Shape(
            groups,
            first_group,
            particles,
            self.prior.dims,
            len(self.prior.names),
            self.states(),
            written,
            False,
        )

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        likelihood = super().bind(engine, device, particles, by_group)
        engine.set_filter(self.state_particles, self._values, *self._extras)
        return likelihood

    def resolve_precision(self, precision: str | None) -> str:
        super().resolve_precision(precision)
        return "double"

    def why_no_gradient(self, with_prior: bool) -> str:
        return "its likelihood is simulated"

    def is_ordered(self) -> bool:
        """Each filter is dear, so the record is left until it is asked for."""
        return False

    def for_probing(self) -> Self:
        return self._with(_BLOCK, 0, 0, True)

    def tuning(self) -> FilterTuning:
        return FilterTuning(self.state_particles, self.variance)

    def tuned(self, tuning: FilterTuning) -> Self:
        other = self._with(tuning.state_particles)
        other.is_settled, other.variance = True, tuning.variance
        return other

    def notes(self) -> list[str]:
        return [
            "The likelihood was estimated without bias, by a bootstrap filter of "
            f"{self.state_particles:,} state particles."
        ]

    def _history(self, theta: Floats, paths: int, device: Device | None = None) -> Floats:
        """By row: the effective state particles, and the filtered and the smoothed paths."""
        engine, _ = self._with(self.state_particles, self.size, paths, False).at(
            theta, device or cpu(), "double"
        )
        engine.interest(True)
        each = 1 + 2 * paths * self._values
        return engine.read(_core.Array.functions, 0, self.size * each).reshape(self.size, each, -1)

    def _quality(self, theta: Floats) -> tuple[float, Floats]:
        """The log likelihood's variance at a typical draw, and each row's typical effective sample."""
        theta = theta[:, :: max(theta.shape[1] // _PILOT_DRAWS, 1)]
        logs = self.log_likelihood(
            np.repeat(theta, _REPEATS, axis=1), self.size, cpu(), "double"
        ).reshape(-1, _REPEATS)
        with np.errstate(all="ignore"):
            variances = np.sort(np.nan_to_num(logs.var(axis=1, ddof=1), nan=np.inf, posinf=np.inf))
        typical = variances[: max(len(variances) * 7 // 8, 1)].mean() * 1.15
        return float(typical), np.median(self._history(theta, 0)[:, 0], axis=1)

    def _when(self, row: int) -> str:
        return f"observation {row + 1:,}" + (
            "" if self.dates is None else f" ({date_text(self.dates[row])})"
        )

    def require_sound(self) -> tuple[str, ...]:
        draws = self.prior.draw(256, np.random.default_rng(0))
        if np.isfinite(
            self._with(_FIRST_TRY).log_likelihood(draws, self.size, cpu(), "double")
        ).any():
            return super().require_sound()
        if not (is_possible := self._with(_UNTUNED)._history(draws, 0)[:, 0].any(axis=1)).all():
            raise InputError(
                f"every state particle finds {self._when(int(is_possible.argmin()))} impossible, at every "
                "draw from the prior. Check that value, or give the observation a wider law"
            )
        return super().require_sound()

    def refined(self, posterior: Callable[[InnerModel], Floats]) -> InnerModel:
        """The variance falls in proportion to the state particles, once there are enough."""
        if self.is_settled:
            return self
        most = int(np.clip(_MOST_STEPS // self.size, _UNTUNED, _MOST_PILOTED))
        model, drawn_at = self._with(_FIRST_TRY), 0
        while True:
            if model.state_particles > 8 * drawn_at:
                theta, drawn_at = posterior(model), model.state_particles
            variance, effective = model._quality(theta)
            factor = max(variance / _AIM, _AMPLE / max(effective.min(), 1e-9))
            if factor < 1.15 or model.state_particles >= most:
                return model.tuned(FilterTuning(model.state_particles, min(variance, 1e6)))
            model = self._with(_rounded(min(model.state_particles * min(factor, 4), most)))

    def checks(self, theta: Floats) -> list[Check]:
        variance, effective = self._quality(theta)
        worst, advice = (
            int(effective.argmin()),
            "Give the observation heavier tails, or raise state_particles.",
        )
        what = (
            f"collapses to {effective[worst]:.1f} effective particles"
            if effective[worst]
            else "finds the data impossible"
        )
        return [
            Check(
                "filter_collapse",
                worst + 1,
                1 / max(effective[worst], 1e-9),
                1 / _COLLAPSED,
                f"The particle filter {what} at {self._when(worst)}, {TOO_LOW} {advice}",
            ),
            Check(
                "filter_variance",
                self.size,
                variance,
                _VARIANCE_LIMIT,
                f"The simulated log likelihood has a variance of {variance:.3g}, {TOO_LOW} The "
                f"filter is weakest at {self._when(worst)}. {advice}",
            ),
        ]

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        """A filter's paths are nearer the truth the more particles it has, so these have more."""
        count = self._values
        names = [*self.state_names, *(f"state_{i}" for i in range(len(self.state_names), count))][
            :count
        ]
        particles = min(
            max(2 * self.state_particles, _UNTUNED),
            max(_MOST_HISTORY // (self.size * (count + 1)), _BLOCK),
        )
        theta = theta[:, : max(_MOST_WRITTEN // (self.size * 2 * _PATHS * count), 64)]
        found = (
            self._with(_rounded(particles))
            ._history(theta, _PATHS)[:, 1:]
            .reshape(self.size, 2, _PATHS, count, -1)
        )
        return {
            name + kind: Bands(found[:, side, :, i].reshape(self.size, -1))
            for side, kind in enumerate(("", "_smoothed"))
            for i, name in enumerate(names)
        }


def _rounded(count: float) -> int:
    return math.ceil(count / _BLOCK) * _BLOCK
