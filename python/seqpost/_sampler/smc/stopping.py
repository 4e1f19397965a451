"""When an M phase ends."""

import dataclasses
import math
from collections.abc import Callable

from seqpost._ground.settings import Settings, least_steps
from seqpost._ground.types import Floats

from .population import Population

# How much longer a low RNE may keep going particles that have already moved far enough.
_PATIENCE = 1.5


def for_a_guide(settings: Settings, dims: int) -> Settings:
    """Particles that only guide importance sampling need not mix as well."""
    loose = math.sqrt(settings.correlation_target)
    return dataclasses.replace(
        settings,
        correlation_target=loose,
        correlation_target_at_dates=loose,
        rne_target=1e-9,
        min_steps=settings.min_steps or 3,
        max_steps=min(settings.max_steps, max(8 if dims < 24 else 12, settings.min_steps or 0)),
    )


class Rule:
    """`look_at` is the number of steps after which it next wants to be asked."""

    def __init__(
        self, settings: Settings, population: Population, rss: float, at_date: bool
    ) -> None:
        self._settings, self._most, self._at_date = settings, settings.max_steps, at_date
        self.watches_movement = settings.stopping == "movement"
        self.look_at = min(least_steps(settings), self._most)
        if settings.stopping == "fixed":
            self.look_at = settings.steps * (
                settings.steps_multiplier if rss < settings.rss_low else 1
            )
        # Even independent draws show this much correlation, in the worst of several coordinates.
        total = population.batch.groups * population.batch.particles
        self._noise = math.sqrt(math.pi * math.log(population.dims + 3) / total)
        self._moved_at = 0

    def verdict(self, rne: Floats, correlation: Callable[[], float]) -> bool | None:
        """None to go on, or to stop, whether the rule was met. `rne` is by test function."""
        settings, steps = self._settings, self.look_at
        if settings.stopping == "fixed":
            return True
        if self.watches_movement:
            return self._by_movement(steps, rne, correlation)
        target = settings.rne_target_at_dates if self._at_date else settings.rne_target
        met, self.look_at = bool(rne.size and rne.mean() >= target), steps + 1
        return met if met or steps == self._most else None

    # E2 is not used here: waiting for a noisy RNE to pass 0.9 selects for too small an NSE.
    def _by_movement(
        self, steps: int, rne: Floats, correlation: Callable[[], float]
    ) -> bool | None:
        settings = self._settings
        target = (
            settings.correlation_target_at_dates if self._at_date else settings.correlation_target
        )
        if not self._moved_at and (left := correlation()) > (
            allowed := math.hypot(target, self._noise)
        ):
            # Looks again halfway to where a geometric decay would reach the target.
            stretch = math.log(min(allowed, 0.98)) / math.log(min(left, 0.99))
            self.look_at = min(max(int(steps * min((1 + stretch) / 2, 1.5)), steps + 2), self._most)
            return False if steps == self._most else None
        self._moved_at = self._moved_at or steps
        self.look_at = min(math.ceil(_PATIENCE * self._moved_at), self._most)
        efficient = not rne.size or rne.mean() >= settings.rne_target
        return True if efficient or steps >= self.look_at else None
