"""Short names for the types that recur."""

import datetime
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
PathLike: TypeAlias = str | os.PathLike[str]
# A count of observations, or a date.
When: TypeAlias = int | str | datetime.date | np.datetime64
# A user's functions of interest, by name. Each takes the parameters by name.
Functions: TypeAlias = Mapping[str, Callable[[Mapping[str, Floats]], Any]]
# What a stored file holds: nested dictionaries of arrays and JSON values.
Tree: TypeAlias = dict[str, Any]
