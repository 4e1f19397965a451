"""What a user may ask of a forecast, and the checks on it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError, number_between, whole_number
from seqpost._model.inner import InnerModel

from ..abilities import ForecastsConditionally
from ..given import checked_names
from ..scenarios import variable_names

# These limits are far above any real need. They turn a slip of the finger into an error.
LONGEST_HORIZON = 100_000
MOST_DRAWS = 10**7
_MOST_PATHS = 10_000
_MOST_QUANTILES = 1000


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `Fit.forecast`."""

    horizon: int = 1
    level: float = 0.01
    quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    cumulative: bool = False
    paths: int = 8
    exog: Any = None
    seed: int | None = None
    device: str = "auto"
    weights: Any = None
    percent: bool | None = None
    given: Any = None
    shocks: Any = None
    variables: Any = None
    transform: Any = None
    levels: Any = None
    dates: bool = False

    @property
    def scenario_argument(self) -> str | None:
        """The first argument in use that only a model which can condition takes."""
        names = ("given", "shocks", "variables")
        return next((f"{name}=" for name in names if getattr(self, name) is not None), None)

    @property
    def is_of_the_series(self) -> bool:
        """Whether the forecast is of the model's own series, as they are."""
        return self.transform is None and self.variables is None

    def require_valid(self) -> None:
        """Raises at a bad argument, before anything is simulated."""
        tail_level(self.level)
        whole_number("paths", self.paths, 1, _MOST_PATHS)
        count = np.size(self.quantiles)
        if count > _MOST_QUANTILES:
            raise InputError(f"there are {count:,} quantiles, and the limit is {_MOST_QUANTILES:,}")
        if self.levels is not None and self.transform is None:
            raise InputError("levels= is for a transform=, such as 'level' or 'yoy'")
        if self.transform is not None and self.cumulative:
            raise InputError("give either transform= or cumulative=, and not both")
        if self.weights is not None and not self.is_of_the_series:
            raise InputError("a portfolio's forecast takes no transform= or variables=")


def tail_level(level: float) -> float:
    """Returns the probability of a value at risk's tail, and refuses 0.99 where 0.01 is meant."""
    if number_between("level", level, 0, 1) > 0.5:
        raise InputError(f"level is the tail's probability, so use {1 - level:.3g}, not {level}")
    return float(level)


def forecast_names(model: InnerModel, request: Request) -> list[str]:
    """Returns the variables that a forecast is of."""
    if request.variables is None or not isinstance(model, ForecastsConditionally):
        return list(model.outcome_names())
    known = variable_names(model)
    if isinstance(request.variables, str) and request.variables == "all":
        return known
    names = checked_names(request.variables, known, "variables", "model's variables")
    if not names:
        raise InputError("variables= is empty; name at least one, or leave it out for the series")
    return names
