"""A simulated number with its numerical standard error."""

import dataclasses
import math

import numpy as np

from .errors import number_between
from .types import Floats

# An estimate prints with this many decimals where its NSE is zero or not finite, and so is no guide.
_USUAL_DECIMALS = 4
# Beyond this many decimals there is only rounding to show.
_MOST_DECIMALS = 12


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A simulated number with its numerical standard error (NSE).

    The NSE says how far the value may be from what an endless run would give. It measures the
    simulation's error alone, and not the uncertainty that the data leave. `float` gives the value.

    Args:
        value: the estimate.
        nse: its numerical standard error.
        groups: the number of independent groups of particles whose spread gave the NSE.

    Examples:
        >>> import seqpost as sp
        >>> log_ml = sp.Estimate(value=-1234.5678, nse=0.0123, groups=16)
        >>> print(log_ml)
        -1,234.568 ± 0.012
        >>> f"{log_ml:.2f}"
        '-1234.57 ± 0.01'
    """

    __module__ = "seqpost"

    value: float
    nse: float
    groups: int

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Gives a confidence interval for the exact value, from Student's t distribution.

        Args:
            level: the share of runs whose interval would cover the exact value.

        Returns:
            The lower end and the upper end.

        Examples:
            >>> import seqpost as sp
            >>> lower, upper = sp.Estimate(value=10.0, nse=0.1, groups=16).interval()
            >>> round(lower, 2), round(upper, 2)
            (9.79, 10.21)
        """
        from scipy.special import stdtrit

        level = number_between("level", level, 0, 1)
        half_width = float(stdtrit(self.groups - 1, (1 + level) / 2)) * self.nse
        return self.value - half_width, self.value + half_width

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        decimals = _USUAL_DECIMALS
        if math.isfinite(self.nse) and self.nse > 0:
            # Show two significant digits of the NSE.
            decimals = 1 - math.floor(math.log10(self.nse))
            decimals = min(max(decimals, 0), _MOST_DECIMALS)
        return f"{self.value:,.{decimals}f} ± {self.nse:.{decimals}f}"

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.nse:{spec}}" if spec else str(self)


def withheld(estimate: Estimate) -> Estimate:
    """Returns the same value with an infinite NSE, which says that its error is unknown."""
    return dataclasses.replace(estimate, nse=math.inf)


def with_term(estimate: Estimate, term: Estimate, sign: int) -> Estimate:
    """Adds an independent term and its error to an estimate, or with a `sign` of -1 takes both out."""
    nse = math.sqrt(max(estimate.nse**2 + sign * term.nse**2, 0))
    return Estimate(estimate.value + sign * term.value, nse, estimate.groups)


def standard_error(by_group: Floats) -> Floats:
    """Returns the paper's NSE of the mean over the last axis, which holds the groups."""
    return by_group.std(axis=-1, ddof=1) / math.sqrt(by_group.shape[-1])


def log_of_mean(logs: Floats) -> Estimate:
    """Returns the log of the mean of the groups' estimates, which are given as logs.

    Its NSE is by the delta method.
    """
    largest = logs.max()
    scaled = np.exp(logs - largest)
    mean = scaled.mean()
    return Estimate(float(largest + np.log(mean)), float(standard_error(scaled) / mean), len(logs))
