"""What is kept of each kind of site in a NumPyro model."""

import dataclasses
import math

import numpy as np
import pandas as pd

from seqpost._ground.types import Floats

# The names of an array's axes, and their lengths.
Dims = dict[str, int]


@dataclasses.dataclass
class Free:
    """A continuous site that is not observed. `shape` is that of its coordinates in `columns` of theta."""

    distribution: str
    shape: tuple[int, ...]
    columns: slice
    is_bounded: bool
    is_standardised: bool = False
    # Whether its prior depends on labels, and so is a mixture once they are summed out.
    is_mixed: bool = False


@dataclasses.dataclass
class Observed:
    """An observed site. A row is an element of its batch, and a masked or imputed value is NaN."""

    values: Floats
    dims: Dims
    row_dims: Dims
    # True for counts and False for densities. It is None where some values may have probabilities.
    is_discrete: bool | None
    # The label of each row, if the values were given as a pandas object.
    index: pd.Index | None

    @property
    def seen_rows(self) -> np.ndarray:
        """The flat places of the rows that are not wholly masked."""
        by_row = self.values.reshape(math.prod(self.row_dims.values()), -1)
        return np.flatnonzero(~np.isnan(by_row).all(axis=1))


@dataclasses.dataclass
class Gaps:
    """The flat places in an observed site, the host, that a free site's elements fill in turn."""

    host: str
    places: np.ndarray


@dataclasses.dataclass
class Filler:
    """A free site with no density of its own, which is allowed only if it fills the gaps in some data."""

    # Why it has no density, in words.
    cause: str
    possible_hosts: list[str]
