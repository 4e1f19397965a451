"""Holds and checks the algorithm's choices."""

import dataclasses
import math
from typing import Any

from .errors import InputError, number_between, one_of, whole_number

RESAMPLERS = ("residual", "multinomial", "stratified", "systematic")
# The kernels are quickest with up to sixteen components, and one of those is the wide, defensive one.
MOST_COMPONENTS = 15

# The values that each choice may take.
_CHOICES = {
    "tempering": ("data", "power"),
    "resampler": RESAMPLERS,
    "proposal": ("mixture", "random_walk", "independent"),
    "stopping": ("movement", "rne", "fixed"),
}
# Each of these numbers must lie above zero, and below its limit.
_NUMBER_LIMITS = {
    "rss_threshold": 1,
    "rss_low": 1,
    "rne_target": math.inf,
    "rne_target_at_dates": math.inf,
    "correlation_target": 1,
    "correlation_target_at_dates": 1,
}
# Each of these counts must be at least one, and at most its limit if it has any.
_COUNT_LIMITS = {
    "min_steps": None,
    "max_steps": None,
    "steps": None,
    "steps_multiplier": None,
    "components": MOST_COMPONENTS,
    "tail_dof": 1000,
}
_SWITCHES = ("fractional", "exchangeable", "evidence")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Says how the simulator runs. `Settings()` is the best we know, and most fits need no other.

    The simulator works in cycles. A correction (C) phase reweights the particles by new data, a
    selection (S) phase resamples them, and a mutation (M) phase moves them by Metropolis steps.
    The symbols in brackets are those of Durham and Geweke (2013), whose own settings are
    `Settings.paper()`.

    Args:
        tempering: "data" adds the observations in order, and gives the predictive record. "power"
            raises the whole likelihood to a growing power.
        rss_threshold: A C phase ends when the relative sample size (RSS) falls below this (D1).
        fractional: Whether an observation that would make the RSS collapse comes in over several
            cycles.
        resampler: "residual", "multinomial", "stratified" or "systematic".
        proposal: "mixture", or the paper's "random_walk" or "independent" Gaussian.
        components: The most components that a mixture proposal fits.
        tail_dof: The degrees of freedom of the mixture's Student-t components.
        exchangeable: Whether a model's exchangeable blocks are kept in order, if its prior allows.
        stopping: When an M phase ends. With "rne", the test functions' mean relative numerical
            efficiency (RNE) must reach its target. With "movement", the particles must also have
            lost their correlation with where resampling left them. "fixed" takes a set number of steps.
        rne_target: The mean RNE that ends an M phase (E1).
        rne_target_at_dates: The same at a date of interest, under "rne" (E2).
        correlation_target: The correlation that may remain, under "movement".
        correlation_target_at_dates: The same at a date of interest.
        min_steps: The fewest Metropolis steps in a cycle, except under "fixed". None means 10 with
            data tempering, and 3 with power tempering.
        max_steps: The most Metropolis steps in a cycle, except under "fixed" (Rmax).
        steps: The Metropolis steps in a cycle under "fixed" (R-bar).
        steps_multiplier: Under "fixed", a cycle takes this many times the steps if its RSS was
            low (kappa).
        rss_low: The RSS below which that happens (D2).
        evidence: Whether to search for lost modes, and to take the results from importance
            sampling. If not, they are the simulator's own, as in the paper.

    Examples:
        >>> import seqpost as sp
        >>> settings = sp.Settings(tempering="power")  # This skips the predictive record.
        >>> fit = sp.sample(sp.GARCH(sp.datasets.sp500()[:250]), settings, nse=0.05, seed=1)
        >>> fit.settings.tempering
        'power'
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

    def __post_init__(self) -> None:
        """Checks each value, and makes it plain Python, so that equal settings are stored alike."""
        for name, choices in _CHOICES.items():
            one_of(name, getattr(self, name), choices)
        for name, below in _NUMBER_LIMITS.items():
            object.__setattr__(self, name, number_between(name, getattr(self, name), 0, below))
        for name, most in _COUNT_LIMITS.items():
            if name != "min_steps" or self.min_steps is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, most))
        for name in _SWITCHES:
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
            object.__setattr__(self, name, bool(getattr(self, name)))

    @classmethod
    def paper(cls, **changes: Any) -> "Settings":
        """Returns the settings of Section 3.3 of Durham and Geweke (2013).

        Args:
            **changes: Any arguments of `Settings`, in place of the paper's values.

        Returns:
            Settings under which every result is the simulator's own, with no importance sampling.

        Examples:
            >>> import seqpost as sp
            >>> settings = sp.Settings.paper(resampler="multinomial")
            >>> settings.proposal, settings.stopping, settings.resampler
            ('random_walk', 'rne', 'multinomial')
        """
        # These are spelled out in full, so that no change of a default can reach them.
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
        }
        return cls(**(paper | changes))


def least_steps(settings: Settings) -> int:
    """Returns the fewest Metropolis steps in a cycle."""
    if settings.min_steps:
        return settings.min_steps
    # New data move the posterior into its own tail, which mixes long after the bulk has. A higher
    # power only narrows it.
    return 10 if settings.tempering == "data" else 3
