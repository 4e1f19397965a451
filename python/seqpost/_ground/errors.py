"""The exceptions that seqpost raises, and checks of simple arguments."""

import numbers
from collections.abc import Collection


class SeqpostError(Exception):
    """The base of every error that seqpost raises on purpose."""

    __module__ = "seqpost"


class InputError(SeqpostError, ValueError):
    """The data, a model, a file or an argument cannot be used. The message says why."""

    __module__ = "seqpost"


class DeviceError(SeqpostError):
    """A device, or the compiler for it, is missing or has failed."""

    __module__ = "seqpost"


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Returns the argument called `name` as an int, which must be from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    number = int(value)
    if number < least or (most is not None and number > most):
        limits = f"at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be {limits}, not {number:,}")
    return number


def number_between(name: str, value: object, above: float, below: float) -> float:
    """Returns the argument called `name` as a float, which must lie strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not above < float(value) < below:
        raise InputError(f"{name} must be above {above:g} and below {below:g}, not {value}")
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Returns the argument called `name`, which must be one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
