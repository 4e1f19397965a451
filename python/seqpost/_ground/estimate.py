"""A simulated number with its numerical standard error."""

import dataclasses
import math

import numpy as np

from .errors import number_between
from .types import Floats


@dataclasses.dataclass(frozen=True)
class Estimate:
    """`value` with its numerical standard error `nse`, from `groups` independent groups."""

    __module__ = "seqpost"

    value: float
    nse: float
    groups: int

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the exact value, from t(groups - 1)."""
        from scipy.special import stdtrit

        level = number_between("level", level, 0, 1)
        reach = float(stdtrit(self.groups - 1, (1 + level) / 2)) * self.nse
        return self.value - reach, self.value + reach

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        known = math.isfinite(self.nse) and self.nse > 0
        digits = min(max(1 - math.floor(math.log10(self.nse)), 0), 12) if known else 4
        return f"{self.value:,.{digits}f} ± {self.nse:.{digits}f}"

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.nse:{spec}}" if spec else str(self)


def standard_error(by_group: Floats) -> Floats:
    """The paper's NSE of the mean over the last axis, which holds the groups."""
    return by_group.std(axis=-1, ddof=1) / math.sqrt(by_group.shape[-1])


def log_of_mean(logs: Floats) -> Estimate:
    """The log of the mean of the groups' estimates, with its NSE by the delta method."""
    largest = logs.max()
    scaled = np.exp(logs - largest)
    mean = scaled.mean()
    return Estimate(float(largest + np.log(mean)), float(standard_error(scaled) / mean), len(logs))
