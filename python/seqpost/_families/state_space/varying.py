"""The registration of models/varying.cu."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands
from seqpost._model.compiled import CompiledModel, Variants
from seqpost._model.scaling import (
    regressor_size,
    scaling_rows,
    slope_terms,
    typical_level,
    typical_size,
)
from seqpost._priors.prior import Prior
from seqpost._priors.reading import overridden
from seqpost._priors.terms import scalar

from . import smoother
from .components import SeriesWithGaps
from .linear_gaussian import MOST_STATES

# Over a hundred rows, a coefficient's effect is expected to drift by about half an SD of y.
_DRIFT = 0.05


class _Varying(SeriesWithGaps):
    source: Variants = Variants("varying")

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        names = ["Intercept", *self.options["regressors"][0]]
        found = smoother.moments(self, smoother.Recorded(f"{self.entry}_1", len(names)), theta)
        return found.bands({name: i for i, name in enumerate(names)})


class TimeVaryingRegression(CompiledModel):
    """A regression whose intercept and coefficients are random walks, by the Kalman filter.

    Their first values have a weak normal prior, so log ML compares with that of any other model.

    Args:
        y: the series, in which NaN is a missing value.
        exog: the regressors.
        varying: the names of the coefficients that move, which may include "Intercept"; by default all.
        prior: changes to the prior: "sigma", or a step's SD, such as "sigma[Intercept]".
    """

    __module__ = "seqpost"
    _kind = _Varying

    def __init__(
        self,
        y: Any,
        exog: Any,
        varying: Sequence[str] | None = None,
        *,
        prior: Mapping[Any, Any] | None = None,
    ) -> None:
        model = self._inner = _Varying()
        (columns,) = model.read(y, "raise", exog=exog)
        names, values = ["Intercept", *columns], model.first_values()
        if not 1 < len(names) <= MOST_STATES:
            raise InputError(f"exog must have from 1 to {MOST_STATES - 1} columns")
        moving = (
            names if varying is None else [varying] if isinstance(varying, str) else list(varying)
        )
        if unknown := [str(name) for name in moving if name not in names]:
            raise InputError(
                f"varying names {', '.join(unknown)}, but the coefficients are {', '.join(names)}"
            )
        size = typical_size(values)
        slopes, reach = slope_terms(columns, model.rows[:, 2:], max(size, float(values.std())))
        sds = [math.hypot(4 * size, reach), *(term.arguments["scale"] for term in slopes)]
        means = [typical_level(values), *[0.0] * len(columns)]
        reaches = [1.0, *map(regressor_size, model.rows[:, 2:].T)]
        # The first rows may be much calmer than the rest, so these have heavy tails.
        defaults = [scalar("sigma", "halfcauchy", scale=size)]
        defaults += [
            scalar(f"sigma[{name}]", "halfcauchy", scale=_DRIFT * size / x)
            for name, x in zip(names, reaches, strict=True)
            if name in moving
        ]
        model.name, model.entry = "time_varying_regression", model.source.entry(len(names))
        model.constants = tuple(
            np.column_stack([means, sds, np.isin(names, moving)]).ravel().tolist()
        )
        # The coefficients' start has seen the first rows, whatever prior the SDs are given.
        seen = np.flatnonzero(model.rows[:, 1])[scaling_rows(model.known_values())]
        model.options["scaled"] = {"names": ["the first coefficients"], "rows": int(seen[-1]) + 1}
        scaled = [term.names[0] for term in defaults]
        model.set_prior(defaults, Prior(overridden(defaults, prior)), scaled)
        model.warnings += model.gap_warnings(0)
