"""The record of a diagnostic. It may warn and withhold an NSE, but never changes an estimate."""

from collections.abc import Iterable
from typing import NamedTuple

from .estimate import Estimate, withheld

# Several warnings end with these words.
TOO_LOW = "so log ML may be too low, and its NSE is withheld."


class Check(NamedTuple):
    """A diagnostic's value, which passes if it is at most the limit. A NaN fails."""

    name: str
    # The number of observations in the posterior that was checked.
    at: int
    value: float
    limit: float
    # What the user reads if it fails.
    warning: str
    # Whether failing it means that log ML may be wrong, so that its NSE is not to be believed.
    withholds: bool = False

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


def warnings_of(checks: Iterable[Check]) -> tuple[str, ...]:
    """Returns the warnings of the checks that failed."""
    return tuple(check.warning for check in checks if not check.passed)


def any_withholds(checks: Iterable[Check]) -> bool:
    """Returns whether any of these checks failed and so withholds the NSE of log ML."""
    return any(check.withholds and not check.passed for check in checks)


def as_believed(log_ml: Estimate, checks: Iterable[Check]) -> Estimate:
    """Returns log ML as it is, or with an infinite NSE if one of its checks withholds that."""
    return withheld(log_ml) if any_withholds(checks) else log_ml
