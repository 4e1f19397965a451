"""A diagnostic. It warns, and never changes a number."""

from collections.abc import Iterable
from typing import NamedTuple

TOO_LOW = "so log ML may be too low, and its NSE too small."


class Check(NamedTuple):
    """`at` counts observations. `warning` is what the user reads if it fails."""

    name: str
    at: int
    value: float
    limit: float
    warning: str

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


def warnings_of(checks: Iterable[Check]) -> tuple[str, ...]:
    return tuple(check.warning for check in checks if not check.passed)
