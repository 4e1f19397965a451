"""Decides when an adaptive M phase has taken enough Metropolis steps."""

import dataclasses
import math

from seqpost._ground.settings import Settings, least_steps
from seqpost._ground.types import Floats

from .population import Population

# Once the particles have moved far enough, a low RNE can make the phase this many times as long.
_PATIENCE = 1.5


def relax_for_guide(settings: Settings, dims: int) -> Settings:
    """Returns looser settings, for particles that only guide importance sampling."""
    correlation = math.sqrt(settings.correlation_target)
    usual_most = 8 if dims < 24 else 12
    return dataclasses.replace(
        settings,
        correlation_target=correlation,
        correlation_target_at_dates=correlation,
        rne_target=1e-9,
        min_steps=settings.min_steps or 3,
        max_steps=min(settings.max_steps, max(usual_most, settings.min_steps or 0)),
    )


class StoppingRule:
    """The stopping rule of one M phase, whose C phase ended with this `rss`.

    The caller takes steps until it has taken `next_review` in all, and then calls `review`.
    """

    def __init__(
        self, settings: Settings, population: Population, rss: float, is_at_date: bool
    ) -> None:
        self._settings, self._is_at_date = settings, is_at_date
        self.watches_movement = settings.stopping == "movement"
        if settings.stopping != "fixed":
            self.next_review = min(least_steps(settings), settings.max_steps)
        elif rss < settings.rss_low:
            self.next_review = settings.steps * settings.steps_multiplier
        else:
            self.next_review = settings.steps
        # Even independent draws show this much correlation, in the worst of the rows watched.
        total = population.batch.groups * population.batch.particles
        self._noise = math.sqrt(math.pi * math.log(population.dims + 3) / total)
        # The steps after which the particles had first moved far enough, or zero until then.
        self._steps_to_move = 0

    def review(self, rne: Floats, correlation: float) -> bool | None:
        """Returns None to go on, True if the rule is met, and False if the steps ran out first.

        `rne` is by test function. `correlation` is the largest that remains with where resampling
        left the particles, and only the movement rule reads it.
        """
        if self._settings.stopping == "fixed":
            return True
        if self.watches_movement:
            return self._review_movement(rne, correlation)
        return self._review_rne(rne)

    def _review_rne(self, rne: Floats) -> bool | None:
        """Applies the paper's rule: the mean RNE must reach E1, or E2 at a date of interest."""
        settings, steps = self._settings, self.next_review
        target = settings.rne_target_at_dates if self._is_at_date else settings.rne_target
        if rne.size and rne.mean() >= target:
            return True
        self.next_review = steps + 1
        return False if steps == settings.max_steps else None

    def _review_movement(self, rne: Floats, correlation: float) -> bool | None:
        """Waits for the correlation to fall to its target, and then a little for the RNE.

        E2 is not used here, since waiting for a noisy RNE to pass 0.9 selects for too small an NSE.
        """
        settings, steps = self._settings, self.next_review
        if self._is_at_date:
            allowed = math.hypot(settings.correlation_target_at_dates, self._noise)
        else:
            allowed = math.hypot(settings.correlation_target, self._noise)
        if not self._steps_to_move and correlation > allowed:
            # Review again halfway to where a geometric decay would reach the target.
            needed_ratio = math.log(min(allowed, 0.98)) / math.log(min(correlation, 0.99))
            halfway = int(steps * min((1 + needed_ratio) / 2, 1.5))
            self.next_review = min(max(halfway, steps + 2), settings.max_steps)
            return False if steps == settings.max_steps else None
        self._steps_to_move = self._steps_to_move or steps
        self.next_review = min(math.ceil(_PATIENCE * self._steps_to_move), settings.max_steps)
        is_efficient = not rne.size or rne.mean() >= settings.rne_target
        return True if is_efficient or steps >= self.next_review else None
