"""The record of a diagnostic. A diagnostic may warn, but it never changes a number."""

from collections.abc import Iterable
from typing import NamedTuple

# Several warnings end with these words.
TOO_LOW = "so log ML may be too low, and its NSE too small."


class Check(NamedTuple):
    """A diagnostic's value, which passes if it is at most the limit. A NaN fails."""

    name: str
    # The number of observations in the posterior that was checked.
    at: int
    value: float
    limit: float
    # What the user reads if it fails.
    warning: str

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


def warnings_of(checks: Iterable[Check]) -> tuple[str, ...]:
    """Returns the warnings of the checks that failed."""
    return tuple(check.warning for check in checks if not check.passed)
