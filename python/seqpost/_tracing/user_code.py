"""Helps in calling a user's function: rows that names can index, and errors that name its line."""

import contextlib
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .nodes import BranchOnParticle, Untraceable

# A frame whose file has one of these in its path is not the user's.
_LIBRARY_FOLDERS = ("/seqpost/_", "/numpy/", "/scipy/")


class NamedRow(np.ndarray):
    """A row of a DataFrame, as an array that the names of its columns can also index."""

    columns: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self.columns.index(key) if isinstance(key, str) else key]


def named_row(values: Floats, columns: tuple[str, ...]) -> Floats:
    """Returns the values as a `NamedRow`, or as they are if the columns have no names."""
    if not columns:
        return values
    row = values.view(NamedRow)
    row.columns = columns
    return row


def users_line(error: BaseException) -> str:
    """Returns the place and the text of the last line of the user's own code in a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    users_frames = [
        frame for frame in frames if not any(part in frame.filename for part in _LIBRARY_FOLDERS)
    ]
    frame = (users_frames or frames)[-1]
    place = f"{frame.filename}, line {frame.lineno}"
    return f"{place}: {frame.line}" if frame.line else place


def as_input_error(error: Exception) -> InputError:
    """Returns the error to show for an exception in a user's function."""
    if isinstance(error, BranchOnParticle) or "truth value of an array" in str(error):
        return InputError(
            f"{users_line(error)}\nA parameter, and all that comes from it, differs between particles, "
            "so it cannot steer if, while, and, or, min or max. Use np.where(condition, a, b), "
            "np.minimum or np.maximum"
        )
    return InputError(f"{users_line(error)}\nraised {type(error).__name__}: {error}")


@contextlib.contextmanager
def explain_failures(what: str) -> Iterator[None]:
    """Turns any failure of a function that must be compiled into an error that names its line."""
    try:
        yield
    except InputError:
        raise
    except Untraceable as error:
        raise InputError(
            f"{what} cannot be compiled, because {error} ({users_line(error)})"
        ) from None
    except Exception as error:
        raise as_input_error(error) from error
