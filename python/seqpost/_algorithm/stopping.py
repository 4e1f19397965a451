"""When an M phase ends."""

import dataclasses
import math
from collections.abc import Callable

from .._ground.settings import Settings, least_steps
from .._ground.types import Floats
from .population import Population

# From the steps so far, the RNE of each test function that varies, and a way to get the correlation
# left: None to go on, or to stop, whether the rule was met.
Rule = Callable[[int, Floats, Callable[[], float]], bool | None]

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


def make_rule(settings: Settings, population: Population, rss: float, at_date: bool) -> Rule:
    most, batch = settings.max_steps, population.batch
    least = min(least_steps(settings), most)

    def fixed(steps: int, rne: Floats, correlation: Callable[[], float]) -> bool | None:
        return (
            steps == settings.steps * (settings.steps_multiplier if rss < settings.rss_low else 1)
            or None
        )

    def by_rne(steps: int, rne: Floats, correlation: Callable[[], float]) -> bool | None:
        target = settings.rne_target_at_dates if at_date else settings.rne_target
        met = bool(rne.size and rne.mean() >= target)
        return met if steps == most or (met and steps >= least) else None

    # Even independent draws show this much correlation, in the worst of several coordinates.
    noise = math.sqrt(math.pi * math.log(population.dims + 3) / (batch.groups * batch.particles))
    allowed = math.hypot(
        settings.correlation_target_at_dates if at_date else settings.correlation_target, noise
    )
    moved_at, look_at = 0, least

    # E2 is not used here: waiting for a noisy RNE to pass 0.9 selects for too small an NSE.
    def by_movement(steps: int, rne: Floats, correlation: Callable[[], float]) -> bool | None:
        nonlocal moved_at, look_at
        if not moved_at and steps >= look_at:
            if (left := correlation()) <= allowed:
                moved_at = steps
            else:
                # Looks again halfway to where a geometric decay would reach the target.
                stretch = math.log(allowed) / math.log(min(left, 0.99))
                look_at = min(int(steps * min((1 + stretch) / 2, 1.5)), most)
        efficient = not rne.size or rne.mean() >= settings.rne_target
        if moved_at and (efficient or steps >= _PATIENCE * moved_at):
            return True
        return bool(moved_at) if steps == most else None

    return {"fixed": fixed, "rne": by_rne, "movement": by_movement}[settings.stopping]
