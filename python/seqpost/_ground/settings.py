"""The algorithm's choices."""

import dataclasses
import math
from typing import Any

from .errors import InputError, number_between, one_of, whole_number

RESAMPLERS = ("residual", "multinomial", "stratified", "systematic")
# The kernels are quickest with up to sixteen, and one is the wide guard.
MOST_COMPONENTS = 15
_CHOICES = {
    "tempering": ("data", "power"),
    "resampler": RESAMPLERS,
    "proposal": ("mixture", "random_walk", "independent"),
    "stopping": ("movement", "rne", "fixed"),
}
_UPPER_LIMITS = {
    "rss_threshold": 1,
    "rss_low": 1,
    "rne_target": math.inf,
    "rne_target_at_dates": math.inf,
    "correlation_target": 1,
    "correlation_target_at_dates": 1,
}
_COUNTS = {
    "min_steps": None,
    "max_steps": None,
    "steps": None,
    "steps_multiplier": None,
    "components": MOST_COMPONENTS,
    "tail_dof": 1000,
}
_SWITCHES = ("fractional", "exchangeable", "evidence", "retry")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """How the simulator runs. `Settings()` is the best we know; `Settings.paper()` is the paper's.

    Attributes:
        tempering: "data" adds observations in order and gives the predictive record; "power"
            raises the whole likelihood to a growing power.
        rss_threshold: a C phase ends when the relative sample size falls below this (D1).
        fractional: bring in over several cycles an observation that would crash the RSS.
        resampler: "residual", "multinomial", "stratified" or "systematic".
        proposal: "mixture", or the paper's "random_walk" or "independent" Gaussian.
        components: the most components that a mixture proposal fits.
        tail_dof: the degrees of freedom of the mixture's Student-t components.
        exchangeable: keep a model's exchangeable blocks in order, where its prior allows.
        stopping: when an M phase ends. "rne": the test functions' mean RNE reaches its target.
            "movement": the particles have also lost their correlation with where resampling left
            them. "fixed": after a set number of steps.
        rne_target, rne_target_at_dates: E1, and E2 for dates of interest under "rne".
        correlation_target, correlation_target_at_dates: the correlation that may remain.
        min_steps, max_steps: limits on a cycle's Metropolis steps, except under "fixed". The upper
            one is Rmax. A lower one of None is 10 with data tempering, and 3 with power tempering.
        steps, steps_multiplier, rss_low: "fixed" takes `steps` (R-bar), times `steps_multiplier`
            (kappa) where the RSS was below `rss_low` (D2).
        evidence: search for lost modes, and take the results from importance sampling. Without it,
            they are the simulator's own, as in the paper.
        retry: has no effect, since no run is repeated on the strength of its own result.
    """

    __module__ = "seqpost"

    tempering: str = "data"
    rss_threshold: float = 0.5
    fractional: bool = True
    resampler: str = "residual"
    proposal: str = "mixture"
    components: int = 8
    tail_dof: int = 10
    exchangeable: bool = True
    stopping: str = "movement"
    rne_target: float = 0.35
    rne_target_at_dates: float = 0.9
    correlation_target: float = 0.3
    correlation_target_at_dates: float = 0.1
    min_steps: int | None = None
    max_steps: int = 300
    steps: int = 7
    steps_multiplier: int = 3
    rss_low: float = 0.2
    evidence: bool = True
    retry: bool = True

    def __post_init__(self) -> None:
        # Plain Python values, so that equal settings compare and store alike.
        for name, choices in _CHOICES.items():
            one_of(name, getattr(self, name), choices)
        for name, below in _UPPER_LIMITS.items():
            object.__setattr__(self, name, number_between(name, getattr(self, name), 0, below))
        for name, most in _COUNTS.items():
            if name != "min_steps" or self.min_steps is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, most))
        for name in _SWITCHES:
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
            object.__setattr__(self, name, bool(getattr(self, name)))

    @classmethod
    def paper(cls, **changes: Any) -> "Settings":
        """Section 3.3 of Durham and Geweke (2013), with any `changes`."""
        # Spelled out in full, so that no change of a default can reach it.
        paper: dict[str, Any] = {
            "tempering": "data",
            "rss_threshold": 0.5,
            "fractional": False,
            "resampler": "residual",
            "proposal": "random_walk",
            "exchangeable": False,
            "stopping": "rne",
            "rne_target": 0.35,
            "rne_target_at_dates": 0.9,
            "min_steps": 1,
            "max_steps": 100,
            "steps": 7,
            "steps_multiplier": 3,
            "rss_low": 0.2,
            "evidence": False,
            "retry": False,
        }
        return cls(**(paper | changes))


def least_steps(settings: Settings) -> int:
    # New data move the posterior into its own tail, which mixes long after the bulk has.
    # A higher power only narrows it.
    return settings.min_steps or (10 if settings.tempering == "data" else 3)
